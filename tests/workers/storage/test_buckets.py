"""Jobs rest only on what S3 promises: opaque keys, no folders, and deletes that may be refused."""

import hashlib
import io
import itertools
from urllib.parse import unquote

import dask.array
import pytest
import xarray as xr
from werkzeug.wrappers import Request, Response

import workers
from benchmarks.problems import exact, relative_error
from service.api.data_root import DataRoot
from service.settings import Settings
from tests.lrcore.containers.test_answers import grid, table
from tests.workers.jobs.running import run_here
from workers.clusters.connecting import local_client
from workers.clusters.partitioning import Plan
from workers.errors import Conflict, Undeletable
from workers.importing.conversion import opening
from workers.importing.loaded import Options
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.storage import locations
from workers.storage.fingerprints import fingerprint, is_unchanged
from workers.storage.inputs import open_input

SMALL = exact((40, 30), 2, 0).data
DENIED = "<Error><Code>AccessDenied</Code><Message>No.</Message></Error>"


@pytest.fixture
def published(s3, tmp_path):
    """Opens a result from a copy that lrcore had no part in."""
    copies = itertools.count()
    return lambda url: xr.open_zarr(s3.bucket.download(url, tmp_path / f"copy-{next(copies)}"))


@pytest.fixture
def old(s3, store, tmp_path):
    """The input, and an output that holds a result of rank 1."""
    run_here(source := store(SMALL), tmp_path / "old.zarr", rank=1)
    s3.bucket.upload(tmp_path / "old.zarr", output := f"{s3.root}/out.zarr", markers=True)
    return source, output


def contents(s3, url):
    names = [name for name in s3.bucket.names(url) if name and not name.endswith("/")]
    return {name: s3.bucket.get(f"{url}/{name}") for name in names}


def refuse_deletes(s3, touching, status=403):
    """A request for several keys is answered with 200, as S3 answers it."""

    def fault(request):
        if request["REQUEST_METHOD"] == "DELETE" and touching in unquote(request["RAW_URI"]):
            return Response(DENIED, 403) if status == 403 else True
        if request["QUERY_STRING"].startswith("delete"):
            request["wsgi.input"] = io.BytesIO(body := Request(request).get_data())
            if touching.encode() in body:
                return Response(f"<DeleteResult>{DENIED}</DeleteResult>") if status == 403 else True

    s3.fault = fault


@pytest.mark.slow
@pytest.mark.parametrize("name", ["[ab]", "*?", "é +%20#&"])
def test_a_key_is_not_a_pattern(s3, tmp_path, published, name):
    others = {f"{start}.zarr{end}": b"1" for start in ("a", name) for end in ("2", "-old/x")}
    for other in (*others, "a.zarr/zarr.json", ".a.zarr.lrcore-work/alive/x"):
        s3.bucket.put(f"{s3.root}/{other}", b"1")
    before = contents(s3, s3.root)
    grid().rename(lon=name).to_zarr(tmp_path / "in.zarr")
    s3.bucket.upload(tmp_path / "in.zarr", source := f"{s3.root}/in {name}.zarr")
    output = f"{s3.root}/{name}.zarr"
    run_here(source, output, rank=1, outputs=["sparse"])
    run_here(source, output, overwrite=True, outputs=["low_rank"])
    result = published(output)
    assert result.s.size == 2 and result[name].values.tolist() == list(range(8))
    assert not s3.bucket.names(f"{output}/sparse")
    after = contents(s3, s3.root)
    ours = (f"{name}.zarr/", f"in {name}.zarr/")
    assert {key: after[key] for key in after if not key.startswith(ours)} == before


@pytest.mark.slow
def test_a_file_in_a_bucket_is_converted_and_kept(s3):
    s3.bucket.put(source := f"{s3.root}/in [1].csv", table().to_csv().encode())
    s3.bucket.put(f"{s3.root}/out.zarr/")
    result = run_here(source, f"{s3.root}/out.zarr")
    assert result.summary["rank"] == 2 and result.input.shape == (120, 48)
    assert s3.top() == {"in [1].csv", "out.zarr"}


@pytest.mark.slow
def test_a_dask_array_is_stored_and_streamed_in_a_bucket(s3, published, monkeypatch):
    plan = Plan("streaming", 10**6, 10, 0)
    monkeypatch.setattr("workers.jobs.admission.make_plan", lambda *_, **__: plan)
    data, output = dask.array.from_array(SMALL, (40, 5)), f"{s3.root}/out [1].zarr"
    with local_client(1) as client:
        workers.decompose(data, output, client=client, outputs=["low_rank"])
    assert relative_error(published(output).low_rank.values, SMALL) < 1e-9
    assert s3.top() == {"out [1].zarr"}


def test_a_parquet_folder_in_an_allowed_bucket(s3):
    source = f"{s3.root}/in [1].parquet"
    s3.bucket.put(f"{source}/")
    s3.bucket.put(f"{source}2/part-0.parquet", b"beside")
    for number, part in enumerate((table()[:50], table()[50:])):
        s3.bucket.put(f"{source}/part-{number} *.parquet", part.to_parquet())
    with opening(source, Options(), (s3.root,)) as loaded:
        assert sum(map(len, loaded.slabs)) == 120


def test_markers_are_neither_members_nor_changes(s3, tmp_path):
    grid().to_zarr(tmp_path / "in.zarr")
    s3.bucket.upload(tmp_path / "in.zarr", source := f"{s3.root}/in.zarr")
    before = fingerprint(source, None)
    s3.bucket.upload(tmp_path / "in.zarr", source, markers=True)
    s3.bucket.put(f"{source}/empty/")
    s3.bucket.put(f"{source}2/beside", b"1")
    assert open_input(source).stored.path == "t" and fingerprint(source, None) == before

    listed = sorted(locations.filesystem(source).find(source, detail=True).items())
    lines = "".join(f"{name} {one['size']} {one['ETag']}\n" for name, one in listed)
    stamps = before, hashlib.sha256(lines.encode()).hexdigest()  # The second is a released one.
    assert all(is_unchanged(source, None, stamp) for stamp in stamps)
    s3.bucket.put(f"{source}/t/c/0/0/0", b"other")
    assert not any(is_unchanged(source, None, stamp) for stamp in stamps)


@pytest.mark.parametrize("other", ["out.zarr", "out.zarr/deep/notes.txt"])
def test_what_is_not_a_result_is_never_overwritten(s3, store, other):
    s3.bucket.put(f"{s3.root}/{other}", b"mine")
    with pytest.raises(Conflict, match="never overwritten"):
        run_here(store(SMALL), f"{s3.root}/out.zarr", overwrite=True)
    assert contents(s3, s3.root) == {other: b"mine"}


@pytest.mark.slow
@pytest.mark.parametrize("status", [403, 503])
def test_a_failed_clean_up_neither_fails_nor_undoes_a_result(
    s3, old, published, monkeypatch, status
):
    monkeypatch.setenv("LRCORE_STORAGE_SECONDS", "0.2")
    source, output = old
    refuse_deletes(s3, ".lrcore-work", status)
    summary = run_here(source, output, overwrite=True).summary
    assert summary["rank"] == 2 and relative_error(published(output).low_rank.values, SMALL) < 1e-9

    # What is left brings no old result back, and does not make a later occupant ours.
    s3.fault = lambda request: None
    locations.remove(output)
    s3.bucket.put(f"{output}/notes.txt", b"mine")
    with pytest.raises(Conflict, match="never overwritten"):
        run_here(source, output, overwrite=True)
    assert contents(s3, output) == {"notes.txt": b"mine"}


@pytest.mark.slow
def test_jobs_run_where_nothing_may_be_deleted(s3, store):
    refuse_deletes(s3, "")
    job = inspect(Spec(input=str(store(SMALL)), output=f"{s3.root}/out.zarr"))
    (warning,) = execute(job, local_client)["warnings"]
    assert "The result is whole" in warning and "Check the permissions" in warning
    with pytest.raises(Conflict, match="already holds a result"):
        execute(job, local_client)


@pytest.mark.parametrize("touching", ["/out.zarr/zarr.json", "/out.zarr/low_rank/c"])
@pytest.mark.slow
def test_an_old_result_that_cannot_be_deleted_stays_whole(s3, old, touching):
    before = contents(s3, old[1])
    refuse_deletes(s3, touching)
    with pytest.raises(Undeletable, match="Check the permissions"):
        run_here(*old, overwrite=True, outputs=["factors"])
    assert contents(s3, old[1]) == before and s3.top() == {"out.zarr"}


@pytest.mark.parametrize("at", ["displaced/u/c/0/0", "/out.zarr/u/c/0/0", "/out.zarr/zarr.json"])
@pytest.mark.slow
def test_a_refused_copy_leaves_the_old_result(s3, old, at):
    before, refusals = contents(s3, old[1]), [Response(DENIED, 403)]
    s3.fault = lambda request: (
        request["REQUEST_METHOD"] == "PUT"
        and request["PATH_INFO"].endswith(at)
        and refusals
        and refusals.pop()
    )
    with pytest.raises(PermissionError):
        run_here(*old, overwrite=True, outputs=["cleaned"])
    assert contents(s3, old[1]) == before and s3.top() == {"out.zarr"}


def test_no_array_outlasts_its_chunks(s3, store):
    s3.bucket.upload(store(SMALL, chunks=(10, 30)), url := f"{s3.root}/in.zarr")
    before = contents(s3, url)
    refuse_deletes(s3, "zarr.json")
    with pytest.raises(Undeletable):
        locations.remove(url)
    assert contents(s3, url) == before


def test_listings_and_deletes_go_by_pages(s3, monkeypatch):
    monkeypatch.setattr("workers.storage.buckets.MOST_DELETED", 4)
    for number in range(25):
        s3.bucket.put(f"{s3.root}/a/{number:02}/")
    assert not locations.exists(f"{s3.root}/a")
    s3.bucket.put(f"{s3.root}/a/last", b"1")
    assert locations.exists(f"{s3.root}/a")
    locations.remove(f"{s3.root}/a")
    assert not s3.top()


def test_a_bucket_as_the_data_root(s3, old, tmp_path):
    for name in ("", "empty/", "a [1]?.csv", "a [1]?.csv2", "deep/b.nc"):
        s3.bucket.put(f"{s3.root}/{name}", b"123" * ("." in name))
    root = DataRoot(Settings(data_root=s3.root, state_dir=str(tmp_path / "state")))
    with root.arriving() as file:
        file.write(b"1")
        root.publish(file, root.vacancy("empty/c *.csv", set()))
    assert [(one.name, one.kind, one.size) for one in root.listing("", "", 10)] == [
        ("a [1]?.csv", "table", 3),
        ("a [1]?.csv2", "other", 3),
        ("deep", "folder", None),
        ("empty", "folder", None),
        ("out.zarr", "result", None),
    ]
    assert [one.path for one in root.listing("empty", "", 10)] == ["empty/c *.csv"]
    for taken in ("a [1]?.csv", "out.zarr/c.csv", "deep/b.nc/c.csv"):
        with pytest.raises(Conflict):
            root.vacancy(taken, set())
