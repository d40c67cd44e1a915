import contextlib
import gc
import os
import resource
import signal

import numpy as np
import pytest
import xarray as xr
import zarr

import lrcore
import workers
from benchmarks.problems import exact, relative_error
from benchmarks.processes import until
from lrcore import InputError
from tests.lrcore.checks import MATRIX_METHODS
from workers.clusters.session import Session
from workers.errors import Paused, WorkersKilled
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.storage.workspace import Workspace

DATA = exact((700, 400), 3, 0.05, noise=0.05).data


@pytest.fixture
def job(store, tmp_path):
    source = store(DATA, chunks=(175, 400))

    def make(**fields):
        return inspect(Spec(input=str(source), output=str(tmp_path / "out.zarr"), **fields))

    return make


def left_in(folder):
    return sorted(path.name for path in folder.iterdir())


def stop_at(stage, error, iteration=0):
    def progress(now):
        if now.stage == stage and now.iteration >= iteration:
            raise error

    return progress


def error_against_memory(job):
    expected = lrcore.decompose(DATA, job.spec.method, **job.spec.params).low_rank()
    return relative_error(xr.open_zarr(job.output).low_rank.values, expected)


@pytest.mark.parametrize("method", MATRIX_METHODS)
@pytest.mark.slow
def test_a_job_resumed_after_every_few_steps_gives_the_same_answer(job, client, tmp_path, method):
    checked, seen = job(method=method, params={"max_iter": 6}), set()

    def progress(now):
        fresh = now[:2] not in seen
        seen.add(now[:2])
        if fresh and len(seen) % 4 == 0:
            raise Paused

    for pauses in range(30):  # noqa: B007
        try:
            summary = execute(checked, client, progress=progress, checkpoint_seconds=0)
            break
        except Paused:
            assert not (tmp_path / "out.zarr").exists()
    assert pauses and "Resumed from a checkpoint." in summary["notes"]
    assert error_against_memory(checked) < 1e-7
    assert left_in(tmp_path) == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize(
    ("method", "stage", "iteration"),
    [
        ("l1_filter", "strips", 0),
        ("facten", "facten", 4),
        ("arg_d", "arg_d", 1),
        ("cwm", "write", 0),
    ],
)
@pytest.mark.slow
def test_a_killed_worker_changes_nothing(job, client, method, stage, iteration):
    client.wait_for_workers(2)
    checked = job(method=method, params={"max_iter": 8})
    victims = list(client.run(os.getpid).values())[:1]

    def progress(now):
        if victims and (now.stage, now.iteration) == (stage, iteration):
            os.kill(victims.pop(), signal.SIGKILL)

    execute(checked, client, progress=progress, checkpoint_seconds=0.3)
    assert not victims
    assert error_against_memory(checked) < 1e-7
    client.wait_for_workers(2)


def test_a_local_cluster_keeps_few_old_messages(client):
    streams = [client.scheduler_comm, *client.cluster.scheduler.stream_comms.values()]
    assert max(stream.recent_message_log.maxlen for stream in streams) <= 4


@pytest.mark.slow
def test_the_scheduler_forgets_the_rounds_before_a_checkpoint(job, client, monkeypatch):
    monkeypatch.setattr("workers.clusters.dask_backend.LONGEST_CHAIN", 8)
    sizes = []

    def progress(now):
        sizes.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    execute(job(method="facten", params={"max_iter": 40, "tol": 0}), client, progress=progress)
    assert 10 < max(sizes) < 40


@pytest.mark.parametrize(
    ("stage", "error"), [("never", None), ("facten", Paused), ("write", OSError)]
)
def test_an_ended_job_leaves_nothing_on_the_workers(job, client, request, stage, error):
    def held():
        keys = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
        return [key for key in keys if key[0].endswith("-ended")]

    def progress(now):
        seen.extend(held())
        stop_at(stage, error)(now)

    seen = []
    gc.disable()  # An idle service may not collect for hours.
    request.addfinalizer(gc.enable)
    # The error is kept, with its frames, as a notebook keeps it.
    with pytest.raises(error) if error else contextlib.nullcontext() as _kept:
        execute(job(method="facten", params={"max_iter": 3}), client, "ended", progress)
    assert seen
    until(lambda: not held(), seconds=20)


@pytest.mark.slow
def test_a_task_that_kills_its_workers_ends_the_job(client, tmp_path):
    workspace = Workspace(str(tmp_path / "out.zarr"))
    workspace.claim()
    session = Session(client, "job", workspace.begin(), lambda *_: None)
    with pytest.raises(WorkersKilled, match="crash-job killed 4 workers"):
        session.run([session.task("crash", os._exit, 1)])
    client.wait_for_workers(2)


@pytest.mark.slow
def test_an_input_changed_since_the_checkpoint_is_noticed(job, client, tmp_path):
    checked = job(method="facten")
    with pytest.raises(Paused):
        execute(checked, client, progress=stop_at("facten", Paused, 2), checkpoint_seconds=0)
    zarr.open_array(tmp_path / "in.zarr")[:] = 2 * DATA
    assert "input changed" in execute(checked, client)["warnings"][0]
    expected = 2 * lrcore.decompose(DATA, "facten").low_rank()
    assert relative_error(xr.open_zarr(checked.output).low_rank.values, expected) < 1e-6


def test_an_input_changed_during_the_run_fails_it(job, client, tmp_path):
    def progress(now):
        if now.stage == "write":
            zarr.open_array(tmp_path / "in.zarr")[0, 0] = 1

    with pytest.raises(InputError, match="changed while"):
        execute(job(), client, progress=progress)
    assert left_in(tmp_path) == ["in.zarr"]


def test_newer_checkpoints_and_results_are_refused_and_kept(job, client, tmp_path):
    workspace = Workspace(job().output)
    os.mkdir(workspace.folder)
    np.savez(workspace.checkpoint, header=np.frombuffer(b'{"format_version": 3}', np.uint8))
    with pytest.raises(InputError, match=r"has format 3.*Upgrade"):
        execute(job(), client)
    os.remove(workspace.checkpoint)
    zarr.create_group(tmp_path / "out.zarr", attributes={"lrcore": {"format_version": 2}})
    with pytest.raises(InputError, match=r"has format 2.*Upgrade"):
        execute(job(overwrite=True), client)


@pytest.mark.parametrize("stage", ["refine", "write", "publish"])
@pytest.mark.slow
def test_an_older_result_survives_an_interrupted_overwrite(job, client, tmp_path, stage):
    execute(job(rank=2, params={"max_iter": 2}), client)
    with pytest.raises(KeyboardInterrupt):
        execute(job(overwrite=True), client, progress=stop_at(stage, KeyboardInterrupt))
    assert xr.open_zarr(tmp_path / "out.zarr").s.size == 2
    assert left_in(tmp_path) == ["in.zarr", "out.zarr"]


def test_a_crash_between_the_two_renames_is_undone(job, client, tmp_path):
    execute(job(rank=2, params={"max_iter": 2}), client)
    folder = tmp_path / ".out.zarr.lrcore-work"
    folder.mkdir()
    (folder / "publishing").touch()
    (tmp_path / "out.zarr").rename(folder / "displaced")
    with pytest.raises(InputError, match="already holds a result"):
        execute(job(), client)
    assert xr.open_zarr(tmp_path / "out.zarr").s.size == 2


def test_storage_that_fills_up_leaves_nothing(job, client, tmp_path):
    def limit(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def progress(now):
        if now.stage == "write":
            client.run(limit, 200_000)

    try:
        with pytest.raises(OSError, match="no room left"):
            execute(job(), client, progress=progress)
    finally:
        client.run(limit, resource.RLIM_INFINITY)
    assert left_in(tmp_path) == ["in.zarr"]


def test_a_corrupt_chunk_is_named(job, client, tmp_path):
    (tmp_path / "in.zarr/c/2/0").write_bytes(b"not zstd")
    with pytest.raises(InputError, match="Chunk c/2/0 of"):
        execute(job(), client)
    assert left_in(tmp_path) == ["in.zarr"]


def test_overwrite_replaces_only_a_result(store, client, tmp_path):
    source, other = store(DATA[:50, :50]), store(np.eye(2), "other.zarr")
    for output in (source, source / "inner", tmp_path, other):
        with pytest.raises(InputError, match="Choose another"):
            workers.decompose(source, output, client=client, overwrite=True)
    for rank in (1, 2):
        workers.decompose(source, tmp_path / "out.zarr", client=client, rank=rank, overwrite=True)
    assert xr.open_zarr(tmp_path / "out.zarr").s.size == 2
    assert left_in(tmp_path) == ["in.zarr", "other.zarr", "out.zarr"]


def test_two_callers_cannot_write_one_output(job, client):
    def progress(now):
        if now.stage == "write":
            with pytest.raises(InputError, match="Another job is writing"):
                execute(job(), client)

    assert execute(job(), client, progress=progress)["rank"] == 3
