"""The second stage in jobs and exports: as in memory, however the data is chunked and cut."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy.signal import lfilter

import lrcore
import workers
from lrcore import InputError
from service.cli import main
from tests.workers.jobs.running import run_here
from workers.clusters.partitioning import Plan
from workers.exporting.export import export
from workers.storage.stored_result import StoredResult, Unavailable

PARTS = ["cleaned", "uncertainty", "changes"]


def series(height, width, seed=0, memory=0.95):
    """Three common factors and each column's own drift, with spikes, gaps and empty rows."""
    random = np.random.default_rng(seed)
    factors, own = (
        lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=(height, count)), axis=0)
        for count in (3, width)
    )
    data = 5 + factors @ random.normal(size=(3, width)) + 0.3 * own
    data += 0.03 * random.normal(size=data.shape) + 15 * (random.random(data.shape) < 0.01)
    data[random.random(data.shape) < 0.05] = np.nan
    data[height // 3 : height // 3 + 2] = data[height // 2 : height // 2 + 6] = np.nan
    return data


def wanted(result, data, part, max_gap=0):
    return (
        result.uncertainty(data) if part == "uncertainty" else getattr(result, part)(data, max_gap)
    )


def assert_alike(found, expected, deviations=0):
    """The first stage rounds otherwise on Dask. That can tip an entry that is on the edge, or add
    a step to a solve, which stops within some hundredths of a fill's deviation."""
    assert found.dtype == expected.dtype and (np.isnan(found) == np.isnan(expected)).all()
    reach = np.fmax(0.02, 0.05 * deviations)
    assert np.isclose(found, expected, 1e-3, reach, equal_nan=True).mean() > 0.9995


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((30_000, 9), (777, 4)),
        pytest.param((70_000, 6), (70_000, 1), marks=pytest.mark.slow),
        pytest.param((700, 24, 30), (1, 24, 30), marks=pytest.mark.slow),
        pytest.param((60, 70, 80), (60, 9, 9), marks=pytest.mark.slow),
    ],
    ids=["table", "long table", "grid", "few times"],
)
def test_a_job_cleans_as_in_memory(client, store, tmp_path, monkeypatch, shape, chunks):
    plan = Plan("streaming", 200_000, 2500 if shape[0] > 1000 else 250, 0)
    monkeypatch.setattr("workers.jobs.admission.make_plan", lambda *_: plan)
    data = series(shape[0], np.prod(shape[1:])).reshape(shape)
    job = {"outputs": PARTS, "max_gap": 2}
    summary = workers.decompose(store(data, chunks=chunks), tmp_path / "out", client=client, **job)
    result, stored = lrcore.decompose(data), xr.open_zarr(tmp_path / "out")
    assert summary.notes[-1] == result.notes[-1] and not result._normal.plain
    deviations = result.uncertainty(data)
    for part in PARTS:
        assert_alike(stored[part].values, wanted(result, data, part, 2), deviations)
    empty = np.isnan(stored.cleaned.values).reshape(shape[0], -1).all(axis=1)
    assert np.flatnonzero(empty).tolist() == list(range(shape[0] // 2, shape[0] // 2 + 6))
    listed = next(StoredResult(summary.output).anomalies(50))
    np.testing.assert_allclose(listed.score[:50], result.anomalies(data).score[:50], rtol=1e-2)


@pytest.mark.parametrize("shape", [(3000, 8), (300, 600)], ids=["table", "wide"])
@pytest.mark.slow
def test_what_a_result_works_out_is_what_it_would_have_stored(store, tmp_path, monkeypatch, shape):
    monkeypatch.setattr("workers.storage.stored_result.SLAB_ENTRIES", 20_000)
    source, random = store(series(*shape), chunks=(100, 5)), np.random.default_rng(0)
    kept = run_here(source, tmp_path / "kept", outputs=PARTS, max_gap=6)
    plain = StoredResult(run_here(source, tmp_path / "plain").location, max_gap=6)
    rows, columns = (np.sort(random.choice(side, 5, replace=False)) for side in shape)
    for part in PARTS:
        export(plain, str(tmp_path / f"{part}.npy"), part)
        found = np.load(tmp_path / f"{part}.npy")
        np.testing.assert_allclose(found, kept.array(part), rtol=1e-9)
        np.testing.assert_allclose(plain.read(part, rows, columns), found[rows][:, columns], 1e-9)
    assert not np.isnan(kept.array("cleaned")).any()
    assert np.isnan(
        StoredResult(kept.location, max_gap=0).read("cleaned", *map(slice, (0, 0), shape))
    ).any()
    replaced = np.argwhere(kept.array("changes") == 2).tolist()
    for anomalies in [next(plain.anomalies())], plain.scan():
        assert (
            sorted([i, j] for one in anomalies for i, j in zip(*one[:2], strict=True)) == replaced
        )


def test_kept_columns_pass_through_a_job_and_its_projections(client, tmp_path, monkeypatch):
    table = pd.DataFrame(series(600, 6)).add_prefix("sensor_")
    table.insert(2, "batch", np.arange(600) // 70 * 1000.0)
    table["setting"] = np.where(np.arange(600) % 97, 0.25, 80.5)
    table.loc[5, "setting"] = np.nan
    xr.DataArray(table, dims=("row", "name"), name="x").to_zarr(source := tmp_path / "in.zarr")
    expected = lrcore.decompose(table, keep="setting")
    monkeypatch.setattr("workers.jobs.planning.SINGLE_TASK_ENTRIES", 0)
    out, new = (str(tmp_path / name) for name in ("out.zarr", "new.zarr"))
    summary = workers.decompose(source, out, client=client, keep="setting", outputs=PARTS)
    monkeypatch.undo()
    assert summary.kept == [2, 7] and summary.missing_share == pytest.approx(expected.missing_share)
    assert main(["project", str(source), new, "--basis", out, "--keep", "sensor_0"]) == 0
    projected = StoredResult(new)
    assert projected.kept == (0, 2, 7)
    everything = slice(0, 600), slice(0, 8)
    for part in PARTS:
        found = StoredResult(out).read(part, *everything)
        assert_alike(found, wanted(expected, table, part).to_numpy())
        given = table.to_numpy()[:, [0, 2, 7]] if part == "cleaned" else 0
        np.testing.assert_array_equal(projected.read(part, *everything)[:, [0, 2, 7]], given)
    with pytest.raises(InputError, match="`keep` names 'typo'"):
        workers.decompose(source, tmp_path / "no.zarr", keep=["typo"])


def test_min_score_and_the_account_in_a_job_and_its_exports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.exp(series(300, 8, memory=0) / 3) % 50).add_prefix("metal_").round(4)
    table.iloc[[20, 90], [1, 4]] *= np.array([[100], [10_000]])
    table.to_csv("in.csv", index_label="id")
    expected = lrcore.decompose(table)
    least = float(expected.anomalies(table).score[:3].mean())
    assert main(["decompose", "in.csv", "out.zarr", "--min-score", "inf"]) == 0
    account = StoredResult("out.zarr").summary["changed"]
    assert (account["filled"], account["replaced"]) == (expected.changed["filled"], 0)
    for given, score in ([], np.inf), (["--min-score=0"], 0), ([f"--min-score={least}"], least):
        for part in "changes", "anomalies":
            flags = ["--part", part, "--overwrite", *given]
            assert main(["export", "out.zarr", f"{part}.csv", *flags]) == 0
        changes = pd.read_csv("changes.csv", index_col=0)
        np.testing.assert_array_equal(changes, expected.changes(table, min_score=score))
        assert len(pd.read_csv("anomalies.csv")) == len(expected.anomalies(table, score))


def test_ordered_overrides_the_data(store, tmp_path):
    source = store(data := series(2000, 8))
    errors = []
    for ordered in True, False:
        stored = run_here(source, tmp_path / str(ordered), ordered=ordered, outputs=["uncertainty"])
        assert stored.normal.ordered == ordered
        errors.append(np.median(stored.array("uncertainty")[np.isnan(data)]))
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("update", [False, True])
def test_a_projection_cleans_by_what_was_learned(store, tmp_path, update):
    data = series(4500, 8)
    run_here(store(data[:1500]), tmp_path / "0")
    result = lrcore.decompose(data[:1500])
    for step, rows in enumerate((data[1500:3000], data[3000:])):
        params = {"update": update and not step, "batch_size": 500}
        result = result.project(rows, **params)
        job = {"kind": "project", "basis": str(tmp_path / str(step)), "params": params}
        stored = run_here(
            store(rows, f"{step}.zarr"), tmp_path / str(step + 1), outputs=PARTS, **job
        )
        for part in PARTS:
            assert_alike(stored.array(part), wanted(result, rows, part))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "nc", "tif"])
def test_the_command_exports_changes_and_uncertainty(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2025-01-01", periods=300, freq="h", name="time")
    table = pd.DataFrame(series(300, 6), times, list("abcdef"))
    table.to_parquet("in.parquet")
    assert main(["decompose", "in.parquet", "out.zarr", "--ordered", "--max-gap", "2"]) == 0
    result = lrcore.decompose(table, ordered=True)
    read = {
        "csv": lambda name: pd.read_csv(name, index_col=0),
        "parquet": pd.read_parquet,
        "xlsx": lambda name: pd.read_excel(name, index_col=0, engine="calamine"),
        "nc": lambda name: xr.load_dataarray(name, engine="h5netcdf"),
        "tif": pytest.importorskip("tifffile").imread,
    }[suffix]
    for part, flags, max_gap in (
        ("uncertainty", [], 2),
        ("changes", [], 2),
        ("changes", ["--max-gap=9"], 9),
    ):
        name = f"{part}{max_gap}.{suffix}"
        assert main(["export", "out.zarr", name, "--part", part, *flags]) == 0
        np.testing.assert_allclose(read(name), wanted(result, table, part, max_gap), rtol=1e-5)


def test_what_cannot_be_had_says_how_to_get_it(store, tmp_path):
    stored = run_here(source := store(series(200, 6)), tmp_path / "out", outputs=["sparse"])
    details = zarr.open_group(tmp_path / "out" / "lrcore_details", mode="r+")
    about = details.attrs.pop("normal")
    with pytest.raises(Unavailable, match="Run the job again"):
        StoredResult(stored.location).read("uncertainty", slice(0, 5), slice(0, 5))
    details.attrs["normal"] = about | {"format_version": 2}
    with pytest.raises(InputError, match="Upgrade lrcore"):
        StoredResult(stored.location).read("cleaned", slice(0, 5), slice(0, 5))

    shutil.rmtree(source)
    xr.DataArray(series(200, 6), dims=["time", "changes"], name="x").to_zarr(source)
    with pytest.raises(InputError, match="named `changes`"):
        run_here(source, tmp_path / "clash", outputs=["changes"])
    assert run_here(source, tmp_path / "fine").layout.dims == ("time", "changes")
