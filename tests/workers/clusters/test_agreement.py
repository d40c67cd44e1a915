from collections import Counter

import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, get_task_stream
from scipy import sparse

import lrcore
import workers
from benchmarks.problems import exact, relative_error
from lrcore.vision.scenes import moving_scene
from tests.lrcore.checks import MATRIX_METHODS, warned
from tests.workers.clusters.test_elastic import threaded
from workers.clusters.connecting import local_cluster
from workers.jobs import planning
from workers.storage.zarr_sources import ZarrSource


@pytest.fixture
def run(client, tmp_path):
    def submit(source, kind="decompose", output="out.zarr", **options):
        summary = getattr(workers, kind)(source, tmp_path / output, client=client, **options)
        return summary, xr.open_zarr(tmp_path / output)

    return submit


@pytest.fixture
def streaming(monkeypatch):
    """Plans as if the matrix were far larger than memory."""

    def tight(job, resources, block_rows=None):
        return planning.Plan("streaming", 200_000, 130, 0)

    monkeypatch.setattr("workers.jobs.admission.make_plan", tight)


def assert_agrees(stored, result, data, tolerance=1e-7):
    if result.method in ("arg_a", "arg_ad"):  # Rounding can give one residual a sign, or none.
        tolerance = max(tolerance, 1e-5)
    assert relative_error(stored.low_rank.values, result.low_rank()) < tolerance
    assert relative_error(stored.sparse.values, result.sparse(data)) < tolerance
    np.testing.assert_allclose(stored.row_score, result.row_score, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "shape"),
    [(method, (1300, 200)) for method in MATRIX_METHODS]
    + [(method, (200, 1300)) for method in ("auto", "route")],
)
def test_dask_agrees_with_memory(run, store, method, shape):
    """Every method meets a wide matrix in the test of streaming."""
    data = exact(shape, 3, 0.05, noise=0.05, missing=0.05).data
    summary, stored = run(store(data, chunks=(97, 131)), method=method, max_iter=8)
    result = lrcore.decompose(data, method, max_iter=8)
    assert_agrees(stored, result, data)
    np.testing.assert_allclose(stored.u, result.u, atol=1e-6)
    assert (summary.rank, summary.warnings) == (result.rank, result.warnings)
    if method == "route":
        np.testing.assert_allclose(stored.weights, result.weights(data), atol=1e-3)


@pytest.mark.parametrize("method", MATRIX_METHODS)
@pytest.mark.slow
def test_streaming_agrees_with_memory(run, store, streaming, method):
    data = exact((300, 500), 3, 0.05, noise=0.05).data
    # Stopped sooner, `auto` would end on components that were just added, and found in float32.
    steps = 10 if method == "auto" else 4
    _, stored = run(store(data, chunks=(7, 500)), method=method, max_iter=steps)
    assert_agrees(stored, lrcore.decompose(data, method, max_iter=steps), data)


@pytest.mark.slow
def test_the_inspection_of_outliers_agrees_with_memory(run, store, streaming):
    random = np.random.default_rng(0)
    groups = np.kron(np.eye(4), np.ones(75)) * random.uniform(0.5, 1.5, 300)
    data = random.normal(size=(500, 4)) @ groups + random.normal(0, 0.001, (500, 300))
    data[100:160, 80:110] += np.outer(random.uniform(5, 15, 60), random.uniform(1, 3, 30))
    data[17, :75] = random.uniform(-50, 50, 75)
    summary, stored = run(store(data, chunks=(97, 131)))
    result = lrcore.decompose(data)
    assert warned(result, "In row 17") and (result.rank == 5 or warned(result, "simple pattern"))
    assert (summary.rank, summary.warnings) == (result.rank, result.warnings)
    assert_agrees(stored, result, data)


@pytest.mark.parametrize("limit", ["MANY_TASKS", "LONGEST_SEAMS"])
@pytest.mark.slow
def test_writing_as_for_a_huge_matrix(run, store, monkeypatch, limit):
    """Tiles share tasks, long vectors are stored, and held blocks are passed over."""
    monkeypatch.setattr(f"workers.clusters.dask_backend.{limit}", 1)
    monkeypatch.setattr("workers.storage.workspace.SHORT_VECTOR", 256)
    monkeypatch.setattr("workers.output.tiling.CHUNK_ENTRIES", 40_000)
    monkeypatch.setattr("workers.clusters.partitioning.Plan.tile_bytes", 320_000)
    data = exact((400, 700) if limit == "MANY_TASKS" else (700, 400), 3, 0.05, noise=0.05).data
    data *= np.logspace(0, 3, data.shape[1])
    options = dict(method="route", max_iter=2, scale_columns=limit == "MANY_TASKS")
    _, stored = run(store(data, chunks=(100, 100)), **options)
    result = lrcore.decompose(data, **options)
    assert_agrees(stored, result, data)
    np.testing.assert_allclose(stored.weights, result.weights(data), atol=1e-3)


@pytest.mark.slow
def test_one_two_and_three_workers(store, tmp_path):
    problem = exact((1500, 1100), 8, 0.05, noise=0.01)
    source, result = (
        store(problem.data, chunks=(333, 47)),
        lrcore.decompose(problem.data, "l1_filter"),
    )
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        for count in (1, 2, 3):
            cluster.scale(count)
            client.wait_for_workers(count)
            output = tmp_path / f"{count}.zarr"
            with get_task_stream(client) as tasks:
                workers.decompose(source, output, client=client, method="l1_filter")
            assert_agrees(xr.open_zarr(output), result, problem.data)
    job = xr.open_zarr(output).attrs["lrcore"]["job"]
    names = [task["key"][0].removesuffix(f"-{job}") for task in tasks.data]
    assert {"recover-seed", "write-output"} <= set(names)
    assert names.count("filter-strip") == 6  # Of rows and of columns, for each worker.


@pytest.mark.slow
def test_a_streaming_round_is_shared_evenly_without_stealing(
    store, tmp_path, streaming, monkeypatch
):
    monkeypatch.setattr("workers.clusters.dask_backend.partition_count", lambda *_: 4)
    monkeypatch.setattr("workers.clusters.dask_backend.BROADCAST_BYTES", 0)
    source = store(exact((1040, 300), 3, 0.05, noise=0.05).data, chunks=(130, 300))
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        local_cluster(2) as cluster,
        Client(cluster, set_as_default=False) as client,
        get_task_stream(client) as tasks,
    ):
        workers.decompose(source, tmp_path / "out.zarr", client=client)
    sweeps = sorted(
        (task["key"], task["worker"]) for task in tasks.data if "sweep" in task["key"][0]
    )
    assert len(sweeps) >= 8
    for first in range(0, len(sweeps), 4):
        assert list(Counter(worker for _, worker in sweeps[first : first + 4]).values()) == [2, 2]


@pytest.mark.slow
def test_a_video_stored_by_frames_with_a_median_filter(run, store):
    frames = moving_scene(40, 90, 120)[0]
    options = dict(method="route", rank=2, median_filter=3, max_iter=3)
    _, stored = run(store(frames, chunks=(1, 90, 120)), **options)
    result = lrcore.decompose(frames, **options)
    assert stored.low_rank.dtype == np.float32
    assert_agrees(stored, result, frames, 1e-3)
    assert np.abs(stored.weights - result.weights(frames)).mean() < 1e-3


@pytest.mark.parametrize("shape", [(7000, 40), (40, 7000)])
def test_a_mask_and_scaled_columns(run, store, monkeypatch, shape):
    monkeypatch.setattr("workers.storage.workspace.SHORT_VECTOR", 1000)
    data = exact(shape, 2, 0.05, noise=0.05).data * np.logspace(0, 5, shape[1])
    mask = np.random.default_rng(0).random(shape) > 0.1
    _, stored = run(store(data), mask=store(mask, "mask.zarr"), scale_columns=True)
    assert_agrees(stored, lrcore.decompose(data, mask=mask, scale_columns=True), data)


def test_observed_entries(run, tmp_path):
    data = exact((1500, 900), 2, 0.02, missing=0.8).data
    row, col = np.nonzero(~np.isnan(data))
    group = zarr.create_group(tmp_path / "in.zarr", attributes={"shape": [1500, 900]})
    for name, values in dict(row=row, col=col, value=data[row, col]).items():
        group.create_array(name, data=values[::-1])
    _, stored = run(tmp_path / "in.zarr", method="cwm", rank=2, max_iter=3)
    result = lrcore.decompose(sparse.coo_array((data[row, col], (row, col))), "cwm", 2, max_iter=3)
    assert "low_rank" not in stored
    assert relative_error((stored.u * stored.s).values @ stored.vt.values, result.low_rank()) < 1e-6


def test_the_second_start_of_a_band_spans_the_blocks(run, store, streaming):
    data, (i, j) = exact((300, 40), 2, 0.05, noise=0.05).data, np.indices((300, 40))
    data[np.abs(i / 300 - j / 40) > 0.15] = np.nan
    summary, stored = run(store(data), rank=2, max_iter=4)
    assert "refine, jointly 1" in summary.timings
    assert_agrees(stored, lrcore.decompose(data, rank=2, max_iter=4), data, 1e-4)


def test_a_dask_array_and_factors_alone(run, tmp_path):
    problem = exact((600, 500), 3, 0.05)
    array = dask.array.from_array(problem.data, chunks=((100, 400, 100), 200))
    _, stored = run(array, outputs=["factors"])
    assert set(stored) == {"u", "s", "vt", "feature_noise"}
    assert relative_error((stored.u * stored.s).values @ stored.vt.values, problem.truth) < 1e-9
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


@pytest.mark.parametrize("update", [False, True])
@pytest.mark.slow
def test_projection_can_be_chained(run, store, tmp_path, update):
    data = exact((1800, 450), 4, 0.05, noise=0.05).data
    result = lrcore.decompose(data[:600])
    run(store(data[:600]), output="0.zarr")
    for n, rows in enumerate((data[600:1200], data[1200:])):
        result, basis = result.project(rows, update=update, batch_size=200), tmp_path / f"{n}.zarr"
        options = dict(basis=basis, update=update, batch_size=200)
        _, stored = run(store(rows, f"new{n}.zarr"), "project", f"{n + 1}.zarr", **options)
        assert_agrees(stored, result, rows, 1e-5)


@pytest.mark.slow
def test_cluster_and_track(run, store):
    random = np.random.default_rng(0)
    points = np.vstack([random.normal(size=(1500, 3)) @ random.normal(size=(3, 60)) for _ in "abc"])
    _, stored = run(
        store(points + 0.01 * random.normal(size=points.shape)), "cluster", n_clusters=3
    )
    np.testing.assert_array_equal(stored.labels, np.repeat([0, 1, 2], 1500))

    frames, box = moving_scene(40, 90, 120)[0], (30, 30, 24, 24)
    _, stored = run(store(frames, "video.zarr"), "track", "boxes.zarr", box=box)
    boxes, confidence = lrcore.track(frames, box, return_confidence=True)
    np.testing.assert_allclose(stored.boxes, boxes)
    np.testing.assert_allclose(stored.confidence, confidence)


@pytest.mark.parametrize(("axis", "outputs"), [(0, None), (3, ["foreground"])])
@pytest.mark.slow
def test_a_scene_has_no_seams(run, store, streaming, monkeypatch, axis, outputs):
    grey = moving_scene(23, 150, 230)[0]
    frames = np.stack([grey, grey // 2, 255 - grey], axis=3)
    result = lrcore.decompose(frames)
    monkeypatch.setattr("lrcore.methods.scene.BATCH_BYTES", 3 * 4 * frames[0].size)
    source = store(np.moveaxis(frames, 0, axis), chunks=(10, 100, 2, 3))
    summary, stored = run(source, sample_axis=axis, outputs=outputs)
    assert (summary.method, stored.foreground.dtype) == ("scene", bool)
    assert summary.outlier_share == pytest.approx(result.outlier_share, rel=1e-3)
    mask = np.moveaxis(stored.foreground.values, min(axis, 2), 0)
    assert mask.any() and np.mean(mask != result.foreground(frames)) < 1e-5
    if not outputs:
        assert_agrees(stored, result, frames, 1e-2)
        assert relative_error(stored.low_rank.values, result.low_rank()) < 1e-4


@pytest.mark.parametrize("shape", [(2100, 1300), (1300, 2100)], ids=["tall", "wide"])
@pytest.mark.slow
def test_past_memory_a_noisy_matrix_is_read_four_times(store, tmp_path, monkeypatch, shape):
    """Scaled down, on workers in this process, which see the same limits."""
    for module in ("lrcore.engine.sampling", "workers.clusters.samples"):
        monkeypatch.setattr(f"{module}.POOL", 160)
    for name in ("filtering.seed.LEAST_SIDE", "search.start.SAMPLE", "model.support.ENTRIES"):
        monkeypatch.setattr(f"lrcore.{name}", 160)
    monkeypatch.setattr("lrcore.search.power_iteration.LEAST_ENTRIES", 0)
    monkeypatch.setattr("workers.clusters.samples.SLAB", 500)
    monkeypatch.setattr("lrcore.normal.learning.WINDOWS", 1)
    monkeypatch.setattr("workers.jobs.computation.SMALL_INPUT", 0)
    plan = planning.Plan("streaming", 2_000_000, 300, 0)
    monkeypatch.setattr("workers.jobs.admission.make_plan", lambda *_: plan)
    data, read, entries = exact(shape, 8, 0.02, noise=0.3, missing=0.05).data, ZarrSource.read, []

    def counted(source, rows, columns):
        entries.append((values := read(source, rows, columns)).size)
        return values

    monkeypatch.setattr(ZarrSource, "read", counted)
    with threaded(2) as (_, client):
        summary = workers.decompose(store(data, chunks=(100, 100)), tmp_path / "out", client=client)
    result = lrcore.decompose(data)
    assert 4 <= sum(entries) / data.size < 4.1
    assert_agrees(xr.open_zarr(tmp_path / "out"), result, data, 1e-6)
    assert summary.outlier_share == pytest.approx(result.outlier_share, rel=1e-3)
    assert summary.missing_share == pytest.approx(result.missing_share)
