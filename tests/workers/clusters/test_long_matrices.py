"""A long matrix on Dask: as in memory, with nothing of its length passing through the driver."""

import os
import pickle
import signal

import numpy as np
import pytest
import xarray as xr
import zarr

import lrcore
import workers
from benchmarks.problems import exact, relative_error
from tests.lrcore.checks import MATRIX_METHODS
from tests.workers.clusters.test_agreement import assert_agrees
from workers.clusters.partitioning import Plan, Resources
from workers.clusters.session import Session
from workers.errors import Paused
from workers.jobs.lifecycle import execute
from workers.jobs.planning import make_plan
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect

LENGTH, WIDTH = 66_000, 12
DATA = exact((LENGTH, WIDTH), 2, 0.02, noise=0.05, missing=0.02, reach=10).data
EVERYTHING = ["low_rank", "sparse", "cleaned", "row_score", "components"]
ON_THE_EDGE = 5  # Entries, of nearly a million.


@pytest.fixture(params=["resident", "streaming"])
def mode(request, monkeypatch):
    plan = Plan(request.param, 2_000_000, 14_000, 0)
    monkeypatch.setattr("workers.jobs.admission.make_plan", lambda *_: plan)
    monkeypatch.setattr("workers.storage.small_arrays.CHUNK_ENTRIES", 50_000)
    monkeypatch.setattr("workers.output.copies.CHUNK_ENTRIES", 50_000)


@pytest.mark.parametrize("wide", [False, True], ids=["tall", "wide"])
@pytest.mark.slow
def test_every_output_agrees_with_memory(client, store, tmp_path, mode, wide):
    data = DATA + 20 * (np.arange(LENGTH) % 2)[:, None]
    data[5000:5300] = data[:, 4] = np.nan
    data = data.T.reshape(WIDTH, 220, 300) if wide else data
    options = {"scale_columns": True, "video": False} if wide else {}
    source = store(data, chunks=(5, 70, 300) if wide else (9000, 5))
    summary = workers.decompose(
        source, tmp_path / "out", client=client, outputs=EVERYTHING, **options
    )
    stored, result = xr.open_zarr(tmp_path / "out"), lrcore.decompose(data, **options)
    assert_agrees(stored, result, data, 1e-4)
    # The fits differ by rounding, which can tip an entry that is on the edge of being an outlier.
    notes = [
        [note for note in own if not note.startswith("Cleaning changes")]
        for own in (summary.notes[1:], result.notes)
    ]
    assert (summary.warnings, notes[0]) == (result.warnings, notes[1])
    assert summary.changed["filled"] == result.changed["filled"]
    assert abs(summary.changed["replaced"] - result.changed["replaced"]) <= ON_THE_EDGE
    # A fill is solved only to a small share of its deviation, which is large at the ends.
    slack = np.maximum(0.1 * np.nan_to_num(result.uncertainty(data)), 2e-2)
    alike = np.isclose(stored.cleaned, result.cleaned(data), rtol=0, atol=slack, equal_nan=True)
    assert np.count_nonzero(~alike) <= ON_THE_EDGE
    wanted = result.to_xarray(data)
    for name in "u", "vt", "feature_noise", *["components"] * wide:
        np.testing.assert_allclose(stored[name], wanted[name], rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", MATRIX_METHODS)
def test_the_drivers_traffic_does_not_grow(client, store, tmp_path, monkeypatch, method):
    start, gather, traffic = Session.start, Session.gather, []

    def sent(session, tasks):
        traffic[-1].append(len(pickle.dumps([(one.task, *_needs(one)) for one in tasks])))
        return start(session, tasks)

    def received(session, *arguments):
        traffic[-1].append(len(pickle.dumps(values := gather(session, *arguments))))
        return values

    monkeypatch.setattr(Session, "start", sent)
    monkeypatch.setattr(Session, "gather", received)
    limit = {} if method in ("auto", "l1_filter") else {"max_iter": 2}
    for times in 1, 6:
        traffic.append([])
        source = store(np.tile(DATA, (times, 1)), f"{times}.zarr", chunks=(20_000, WIDTH))
        workers.decompose(
            source, tmp_path / f"out{times}", client=client, method=method, outputs=[], **limit
        )
    # A float32 for each added row would be 1.3 MB.
    assert max(traffic[1]) < max(traffic[0]) + 300_000


def _needs(planned):
    for one in planned.inputs:
        if hasattr(one, "task"):
            yield one.task
            yield from _needs(one)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "pcp", "arg_d", "cwm"])
def test_pauses_and_a_kill_change_nothing(client, store, tmp_path, mode, method):
    params = {} if method == "auto" else {"max_iter": 3}
    source, output = str(store(DATA, chunks=(7000, WIDTH))), str(tmp_path / "out")
    job, seen = inspect(Spec(input=source, output=output, method=method, params=params)), set()
    client.wait_for_workers(2)
    victims = list(client.run(os.getpid).values())[:1]

    def progress(now):
        if now.stage == "write" and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        if now[:2] not in seen and now[:2] in {
            ("rows", 0),
            (method, 1),
            ("assess", 0),
            ("write", 0),
        }:
            seen.add(now[:2])
            raise Paused

    while True:
        try:
            summary = execute(job, client, progress=progress, checkpoint_seconds=0)
            break
        except Paused:
            assert not (tmp_path / "out").exists()
    client.wait_for_workers(2)
    assert not victims and "Resumed from a checkpoint." in summary["notes"]
    wanted = lrcore.decompose(DATA, method, **params).low_rank()
    assert relative_error(xr.open_zarr(output).low_rank.values, wanted) < 1e-4


@pytest.mark.parametrize("wide", [False, True], ids=["tall", "wide"])
@pytest.mark.slow
def test_projection_agrees_with_memory(client, store, tmp_path, wide):
    data = DATA.T if wide else DATA
    known = data if wide else data[:3000]
    workers.decompose(store(known, "known.zarr"), tmp_path / "0", client=client)
    result, source = lrcore.decompose(known), store(data)
    for step in 1, 2:
        basis, result = tmp_path / str(step - 1), result.project(data)
        workers.project(source, tmp_path / str(step), basis=basis, client=client)
        stored = xr.open_zarr(tmp_path / str(step))
        assert np.median(np.abs(stored.low_rank.values - result.low_rank())) < 1e-4
        assert np.mean((stored.sparse.values != 0) != (result.sparse(data) != 0)) < 1e-4


@pytest.mark.slow
def test_clustering_many_points(client, store, tmp_path):
    random = np.random.default_rng(0)
    groups = [random.normal(size=(23_000, 2)) @ random.normal(size=(2, 30)) for _ in "abc"]
    source = store(np.vstack(groups) + 1e-3 * random.normal(size=(69_000, 30)))
    workers.cluster(source, tmp_path / "out", n_clusters=3, client=client)
    assert np.mean(xr.open_zarr(tmp_path / "out").labels == np.repeat([0, 1, 2], 23_000)) > 0.999


@pytest.mark.parametrize("method", MATRIX_METHODS)
@pytest.mark.parametrize("shape", [(10**10, 100), (24, 12_000_000), (200, 2_000_000)])
def test_any_length_is_planned_on_small_workers(tmp_path, shape, method):
    chunks = tuple(min(side, 20_000) for side in shape)
    zarr.create_array(tmp_path / "in", shape=shape, chunks=chunks, dtype="f4")
    job = inspect(Spec(input=str(tmp_path / "in"), output=str(tmp_path / "out"), method=method))
    assert make_plan(job, Resources(("a", "b"), 1, 2, 768 << 20)).peak_bytes < 0.8 * (768 << 20)
