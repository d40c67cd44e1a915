"""Object stores and web servers, all on loopback: reading them, and their faults."""

import time

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from werkzeug.serving import make_ssl_devcert
from werkzeug.utils import redirect
from werkzeug.wrappers import Response

import workers
from benchmarks.problems import exact, relative_error
from benchmarks.processes import Process
from benchmarks.stores import Server, files_in
from lrcore import InputError
from tests.lrcore.containers.test_answers import grid, table
from tests.workers.jobs.running import run_here
from workers.clusters.connecting import local_client, local_cluster
from workers.errors import Forbidden, StorageUnavailable
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.storage.fingerprints import fingerprint
from workers.storage.inputs import open_input
from workers.storage.opening import open_node
from workers.storage.patience import patiently
from workers.storage.workspace import Workspace

PROBLEM = exact((700, 400), 3, 0.05)
SMALL = exact((40, 30), 2, 0).data


@pytest.fixture
def web(tmp_path):
    with Server(files_in(tmp_path)).running() as server:
        yield server


def outage(server, seconds, touching=""):
    end = time.monotonic() + seconds
    server.fault = lambda request: time.monotonic() < end and touching in request["PATH_INFO"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_labelled_store_and_a_file_over_http(web, tmp_path, version):
    encoding = {"t": {"chunks": (10, 6, 8), "shards": (60, 6, 8)}} if version == 3 else {}
    grid().to_zarr(tmp_path / "in.zarr", zarr_format=version, encoding=encoding)
    table().to_csv(tmp_path / "in.csv")
    for name in ("in.zarr", "in.csv"):
        result = run_here(f"{web.url}/{name}", tmp_path / f"{name}.out")
        assert result.summary["rank"] == 2 and "2024-01-02" in result.layout.name_row(1)
    with pytest.raises(InputError, match="can only be read"):
        run_here(tmp_path / "in.zarr", f"{web.url}/out.zarr")


def test_https_is_verified(tmp_path, store, monkeypatch):
    store(SMALL)
    keys = make_ssl_devcert(str(tmp_path / "key"), host="localhost")
    with Server(files_in(tmp_path), ssl_context=keys).running() as server:
        url = server.url.replace("127.0.0.1", "localhost") + "/in.zarr"
        with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED"):
            open_input(url)
        command = ["lrcore", "decompose", url, tmp_path / "out.zarr"]
        trusting = Process(command, tmp_path / "log", {"SSL_CERT_FILE": keys[0]})
        assert trusting.popen.wait(100) == 0, trusting.log.read_text()


def test_no_redirect_leaves_the_allowed_prefixes(web, store, tmp_path):
    store(SMALL, "open/in.zarr")
    store(SMALL, "closed/in.zarr")
    roots, asked = (str(tmp_path), f"{web.url}/open"), []

    def detour(request):
        asked.append(path := request["PATH_INFO"])
        for old, new in (("/open/moved", "/open/in"), ("/open/away", "/closed/in")):
            if path.startswith(old):
                return redirect(path.replace(old, new))

    web.fault = detour
    assert inspect(Spec(input=f"{web.url}/open/moved.zarr", output="o"), roots).source.shape == (
        40,
        30,
    )
    for path in (
        "open/away.zarr",
        "closed/in.zarr",
        "open/%2e%2e/closed/in.zarr",
        "open-too/in.zarr",
    ):
        with pytest.raises(Forbidden):
            inspect(Spec(input=f"{web.url}/{path}", output="o"), roots)
    assert not [path for path in asked if "closed" in path]


def test_a_bucket_is_read_anonymously_without_credentials(s3, store, monkeypatch):
    s3.bucket.upload(store(SMALL), f"{s3.root}/in.zarr")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    signed = []
    s3.fault = lambda request: signed.append("HTTP_AUTHORIZATION" in request)
    np.testing.assert_array_equal(
        open_input(f"{s3.root}/in.zarr").read(slice(0, 40), slice(0, 30)), SMALL
    )
    assert signed and not any(signed)


@pytest.mark.slow
def test_a_workers_wait_for_storage_is_shown_and_costs_no_work(web, store, client, tmp_path):
    store(PROBLEM.data, chunks=(175, 400))
    stages = []
    outage(web, 3, "/c/")
    summary = workers.decompose(
        f"{web.url}/in.zarr",
        tmp_path / "out.zarr",
        client=client,
        progress=lambda now: stages.append(now.stage),
    )
    assert "waiting for storage" in stages and "Resumed from a checkpoint." not in summary.notes
    assert relative_error(xr.open_zarr(summary.output).low_rank.values, PROBLEM.truth) < 1e-9


@pytest.mark.slow
def test_a_long_outage_keeps_the_checkpoint(s3, monkeypatch):
    monkeypatch.setenv("LRCORE_STORAGE_SECONDS", "0.5")
    places = f"{s3.root}/in.zarr", f"{s3.root}/out.zarr"
    zarr.create_array(places[0], data=PROBLEM.data)

    def fail_at_writing(now):
        if now.stage == "write":
            outage(s3, 1000, "/scratch/")

    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.raises(StorageUnavailable, match="Nothing is wrong with the data"):
            workers.decompose(*places, client=client, progress=fail_at_writing)
        outage(s3, 0)
        assert "Resumed from a checkpoint." in workers.decompose(*places, client=client).notes
    assert s3.top() == {"in.zarr", "out.zarr"}


@pytest.mark.slow
def test_faults_at_random_requests_change_nothing(s3, monkeypatch):
    monkeypatch.setattr("workers.storage.patience.LONGEST_PAUSE", 0.05)
    zarr.create_array(f"{s3.root}/in.zarr", data=SMALL)
    job = inspect(
        Spec(input=f"{s3.root}/in.zarr", output=f"{s3.root}/out.zarr", outputs=["low_rank"])
    )
    random = np.random.default_rng(0)
    s3.fault = lambda request: random.random() < 0.01
    execute(job, local_client)
    outage(s3, 0)
    assert relative_error(xr.open_zarr(job.output).low_rank.values, SMALL) < 1e-9
    assert s3.top() == {"in.zarr", "out.zarr"}


@pytest.mark.slow
def test_a_crash_while_publishing_is_undone(s3, store, tmp_path):
    source, output = store(SMALL), f"{s3.root}/out.zarr"
    run_here(source, output, rank=1)
    command = Process(["lrcore", "decompose", source, output, "--overwrite"], tmp_path / "log")
    s3.fault = lambda request: (
        request["REQUEST_METHOD"] == "PUT"
        and "/out.zarr/" in request["PATH_INFO"]
        and command.kill()
    )
    assert command.popen.wait(100) == -9
    outage(s3, 0)
    Workspace(output).check_output(overwrite=True)  # As the service does at submission.
    with pytest.raises(InputError, match="already holds a result"):
        run_here(source, output)
    assert xr.open_zarr(output).s.size == 1
    assert run_here(source, output, overwrite=True).summary["rank"] == 2


@pytest.mark.parametrize("status", [400, 403, 405, 500, 200])
def test_a_file_is_read_whatever_its_server_says_of_other_urls(web, tmp_path, status):
    table().to_csv(tmp_path / "in.csv")
    web.fault = lambda request: request["PATH_INFO"] != "/in.csv" and Response("Oh.", status)
    assert run_here(f"{web.url}/in.csv", tmp_path / "out.zarr").summary["rank"] == 2
    before = fingerprint(f"{web.url}/in.csv", None, is_file=True)
    table()[:50].to_csv(tmp_path / "in.csv")
    assert fingerprint(f"{web.url}/in.csv", None, is_file=True) != before


@pytest.mark.parametrize("status", [400, 500])
@pytest.mark.parametrize(("version", "other"), [(2, "/zarr.json"), (3, "/.z")])
def test_a_store_is_read_whatever_is_said_of_the_other_version(web, store, version, other, status):
    store(SMALL, zarr_format=version)
    web.fault = lambda request: other in request["PATH_INFO"] and Response("Oh.", status)
    url = f"{web.url}/in.zarr"
    np.testing.assert_array_equal(open_node(url, None)[...], SMALL)
    assert fingerprint(url, None) != fingerprint(f"{web.url}/absent", None, is_file=True)


def test_a_fault_at_a_stores_own_metadata_is_not_taken_for_absence(web, store):
    store(SMALL)
    outage(web, 1000, "zarr.json")
    for look in (open_node, fingerprint):
        with pytest.raises(StorageUnavailable):
            patiently(look, f"{web.url}/in.zarr", None)
