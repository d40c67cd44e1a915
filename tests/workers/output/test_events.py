"""Scores and events in jobs and exports: as in memory, however the data is chunked and cut."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lrcore
import workers
from lrcore import InputError
from lrcore.containers.events import event_table
from tests.lrcore.events.sensors import clip, plant, sensors, weather
from tests.workers.jobs.running import run_here
from workers.clusters.partitioning import Plan
from workers.exporting.export import export
from workers.storage.stored_result import StoredResult, Unavailable


def assert_as_in_memory(stored, result, data):
    found, wanted = event_table(stored.events(), stored.layout), result.events(data)
    assert len(wanted) and found.culprits.str[0].tolist() == wanted.culprits.str[0].tolist()
    same = wanted.columns.drop("culprits")
    pd.testing.assert_frame_equal(found[same], wanted[same], rtol=0.02)
    np.testing.assert_allclose(stored.anomaly_score[:], result.anomaly_score, 0.02, 0.05)


@pytest.mark.parametrize(
    "others", [["low_rank"], pytest.param([], marks=pytest.mark.slow)], ids=["shared pass", "own"]
)
@pytest.mark.slow
def test_an_event_that_crosses_tiles_is_one(client, store, tmp_path, monkeypatch, others):
    plan = Plan("streaming", 100_000, 2500, 0)
    monkeypatch.setattr("workers.jobs.admission.make_plan", lambda *_: plan)
    monkeypatch.setattr("workers.output.events.TALLEST_BAND", 2048)
    monkeypatch.setattr("workers.output.tiling.CHUNK_ENTRIES", 20_000)
    table, random = sensors(0, 30_000, 10), np.random.default_rng(0)
    starts = {"level shift": 3980, "stuck": 7990, "noise": 9000, "spike": 12_000}
    planted = [plant(table, kind, random, start)[:2] for kind, start in starts.items()]
    table.data[19_000:23_500, 2] += 10 * table.noise
    source, output = store(table.data, chunks=(1000, 4)), tmp_path / "out"
    workers.decompose(source, output, client=client, outputs=["anomaly_score", "events", *others])
    stored, result = StoredResult(str(output)), lrcore.decompose(table.data)
    assert len(xr.open_zarr(output).anomaly_score.chunks[0]) >= 15
    assert_as_in_memory(stored, result, table.data)
    for name in others:
        np.testing.assert_allclose(stored.array(name), result.low_rank(), atol=1e-2)
    found = sorted(zip(*stored.events()[:2], strict=True))
    np.testing.assert_allclose(found, [*planted, (19_000, 23_499)], atol=4)


def wide():
    table = sensors(1, 300, 300)
    plant(table, "noise", np.random.default_rng(0), 100)
    table.data[40, 7] += 300 * table.noise
    return table.data * np.geomspace(1, 100, 300)


@pytest.mark.parametrize("make", [wide, weather, pytest.param(clip, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_other_shapes_are_stored_or_worked_out_as_in_memory(store, tmp_path, make):
    data, method = make(), "scene" if make is clip else "auto"
    result, source = lrcore.decompose(data, method), store(data)
    for name, outputs in ("all", None), ("few", ["foreground" if make is clip else "factors"]):
        stored = run_here(source, tmp_path / name, method=method, outputs=outputs)
        if make is clip and outputs:  # Without `row_score`, its residuals are measured anew.
            assert stored.events().start.tolist() == result.events(data).start.tolist()
        else:
            assert_as_in_memory(stored, result, data)


def test_a_projection_is_judged_by_its_basis_and_exported(store, tmp_path):
    table = sensors(2, 2000, 8)
    table.data[1200:, 3] += 10 * table.noise
    frame = pd.DataFrame(table.data, pd.date_range("2024", periods=2000, freq="h", name="time"))
    frame = frame.rename(columns=lambda number: f"=s{number}")
    for name, rows in ("good", frame[:1000]), ("new", frame[1000:]):
        rows.to_csv(tmp_path / f"{name}.csv")
    basis = run_here(tmp_path / "good.csv", tmp_path / "basis", outputs=["factors"])
    stored = run_here(tmp_path / "new.csv", tmp_path / "out", kind="project", basis=basis.location)
    for name in "events.csv", "events.xlsx", "events.parquet", "anomaly_score.parquet":
        export(stored, str(tmp_path / name), name.split(".")[0])
    for events in (
        pd.read_parquet(tmp_path / "events.parquet"),
        pd.read_excel(tmp_path / "events.xlsx", engine="openpyxl"),
    ):
        assert events[["start", "end", "culprits"]].to_numpy().tolist() == [
            [frame.index[1200], frame.index[-1], "=s3"]
        ]
    assert pd.read_csv(tmp_path / "events.csv").culprits.tolist() == ["'=s3"]
    scores = pd.read_parquet(tmp_path / "anomaly_score.parquet", columns=["time", "anomaly_score"])
    wanted = lrcore.decompose(frame[:1000]).project(frame[1000:]).anomaly_score
    np.testing.assert_allclose(scores.anomaly_score, wanted, rtol=1e-3)
    assert (scores.time == frame.index[1000:]).all()
    expected = stored.expected(slice(200, 1000), np.array([3]))[:, 0]
    assert np.std(expected - table.signal[1200:, 3]) < 2 * table.noise
    with pytest.raises(InputError, match="End its name with"):
        export(stored, str(tmp_path / "events.npy"), "events")


def test_without_its_input_a_result_says_how_to_get_events(store, tmp_path):
    source = store(sensors(3, 200, 5).data)
    run_here(source, tmp_path / "out", outputs=["anomaly_score"])
    shutil.rmtree(source)
    stored = StoredResult(str(tmp_path / "out"))
    assert stored.anomaly_score.shape == (200,)
    with pytest.raises(Unavailable, match="Run the job again, with `anomaly_score` and `events`"):
        stored.events()
