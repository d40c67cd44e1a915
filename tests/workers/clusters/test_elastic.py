"""Workers come, go and hang; jobs share them."""

import contextlib
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

import lrcore
import workers
from benchmarks.problems import exact, relative_error
from benchmarks.processes import Process, free_port, until, worker
from lrcore.engine import memory_backend
from workers.clusters.connecting import local_cluster
from workers.clusters.session import Session
from workers.errors import Paused
from workers.storage.workspace import Workspace

DATA = exact((2400, 150), 3, 0.05, noise=0.05).data


@contextlib.contextmanager
def threaded(count, **options):
    """Workers in this process start at once. They share its size, which Dask must overlook."""
    limits = {
        f"distributed.worker.memory.{name}": False
        for name in ("target", "spill", "pause", "terminate")
    }
    options = {"memory_limit": "8GiB", "host": "127.0.0.1", "protocol": "tcp://"} | options
    with (
        dask.config.set(limits),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            processes=False,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


def assert_as_in_memory(summary, method="auto", **params):
    wanted = lrcore.decompose(DATA, method, **params).low_rank()
    assert relative_error(xr.open_zarr(summary.output).low_rank.values, wanted) < 1e-6


@pytest.mark.parametrize("method", ["auto", "facten", "cwm"])
@pytest.mark.slow
def test_a_cluster_that_grows_from_none_to_three_and_shrinks(store, tmp_path, method):
    with threaded(0) as (cluster, client):
        counts = {}

        def resize(now):
            own = now.stage in ("refine", "facten", "cwm") and now.stage.startswith(
                method.replace("auto", "refine")
            )
            if now.stage.startswith("waiting"):
                cluster.scale(1)
            elif own and now.iteration == 1 and len(cluster.workers) == 1:
                cluster.scale(3)
                client.wait_for_workers(3)
            elif own and now.iteration == 4 and not counts:
                counts.update({k: one.state.executed_count for k, one in cluster.workers.items()})
                cluster.scale(2)

        # Not against memory: its blocks round otherwise, and `cwm`'s medians magnify that.
        job = {"method": method, "max_iter": 7, "tol": 0}
        source = store(DATA)
        resized = workers.decompose(
            source, tmp_path / "resized.zarr", client=client, progress=resize, **job
        )
    with threaded(1) as (_, client):
        steady = workers.decompose(source, tmp_path / "steady.zarr", client=client, **job)
    assert len(counts) == 3 and min(counts.values()) >= 4
    answers = [xr.open_zarr(one.output).low_rank.values for one in (resized, steady)]
    assert relative_error(*answers) < 1e-6


@pytest.mark.slow
def test_an_adaptive_cluster_starts_the_workers_that_a_job_can_use(store, tmp_path, monkeypatch):
    monkeypatch.setattr("workers.jobs.admission.ENTRIES_PER_THREAD", DATA.size // 3)
    with threaded(0) as (cluster, client):
        cluster.adapt(minimum=0, maximum=5, interval="100ms")
        sizes = []
        summary = workers.decompose(
            store(DATA),
            tmp_path / "out.zarr",
            client=client,
            progress=lambda now: sizes.append(len(cluster.workers)),
        )
        assert max(sizes) >= 3
        until(lambda: not cluster.workers, 30)
    assert_as_in_memory(summary)


def test_a_resumed_job_waits_for_the_workers_that_it_needs(tmp_path, monkeypatch):
    monkeypatch.setattr("workers.jobs.planning.BYTES_PER_ENTRY", 9000)
    random = np.random.default_rng(0)
    row, col = np.divmod(random.choice(3000 * 300, 260_000, replace=False), 300)
    value = random.normal(size=3000)[row] * random.normal(size=300)[col]
    group = zarr.create_group(tmp_path / "in.zarr", attributes={"shape": [3000, 300]})
    group["row"], group["col"], group["value"] = row, col, value
    places, stages = (tmp_path / "in.zarr", tmp_path / "out.zarr"), []

    def pause(now):
        if now.stage.startswith("refine"):
            raise Paused

    def rejoin(now):
        stages.append(now.stage)
        if "more workers" in now.stage:
            cluster.scale(3)

    with threaded(3, memory_limit="3GiB") as (cluster, client), pytest.raises(Paused):
        workers.decompose(*places, client=client, rank=1, progress=pause)
    with threaded(1, memory_limit="3GiB") as (cluster, client):
        summary = workers.decompose(*places, client=client, rank=1, progress=rejoin)
    assert any("more workers" in stage for stage in stages)
    assert "Resumed from a checkpoint." in summary.notes


@pytest.mark.parametrize("stage", ["plan", "facten"])
@pytest.mark.slow
def test_a_hung_worker_stops_nothing(store, tmp_path, adopt, monkeypatch, stage):
    monkeypatch.setattr("workers.clusters.watch.SILENT_SECONDS", 2.5)
    monkeypatch.setattr("workers.clusters.versions.SECONDS", 1)
    with threaded(1) as (cluster, client):
        other = adopt(worker(tmp_path, cluster.scheduler_address))
        client.wait_for_workers(2)

        def freeze(now):
            if now.stage == stage:
                other.popen.send_signal(signal.SIGSTOP)

        options = {"method": "facten", "max_iter": 4}
        summary = workers.decompose(
            store(DATA), tmp_path / "out.zarr", client=client, progress=freeze, **options
        )
        other.kill()
    assert_as_in_memory(summary, **options)


@pytest.mark.slow
def test_four_large_jobs_at_once_kill_no_worker(store, tmp_path):
    problem = exact((9000, 2000), 2, 0.02)
    source, together = store(problem.data, chunks=(500, 2000)), threading.Barrier(4)

    def run(number):
        together.wait()
        return workers.decompose(
            source, tmp_path / f"{number}.zarr", client=client, rank=2, outputs=["factors"]
        )

    with local_cluster(1, "800MiB") as cluster, Client(cluster, set_as_default=False) as client:
        before = set(client.nthreads())
        with ThreadPoolExecutor(4) as pool:
            summaries = list(pool.map(run, range(4)))
        assert set(client.nthreads()) == before
    plans = [summary.notes[0].split()[2] for summary in summaries]
    # How many fit at once depends on the size that the worker has when it is measured.
    assert 1 <= plans.count("resident,") <= 2 <= plans.count("streaming,")
    assert not any(summary.warnings for summary in summaries)


def test_local_workers_share_all_the_memory(client):
    limits = [one["memory_limit"] for one in client.scheduler_info()["workers"].values()]
    assert sum(limits) == pytest.approx(MEMORY_LIMIT, rel=0.01)


@pytest.mark.parametrize(("text", "cores"), [("100000 100000", 1), ("max 100000", None)])
def test_a_containers_cpu_quota_is_heeded(tmp_path, monkeypatch, text, cores):
    (tmp_path / "cpu.max").write_text(text)
    monkeypatch.setattr(memory_backend, "CGROUP", tmp_path)
    assert memory_backend._cpu_quota.__wrapped__() == cores


def test_a_scheduler_without_lrcore_is_named(store, tmp_path, adopt):
    bare = "import sys; sys.modules.update(workers=None, lrcore=None)\n"
    bare += "from dask.__main__ import main; main()"
    flags = ["--host", "127.0.0.1", "--port", port := free_port(), "--no-dashboard"]
    adopt(
        Process(
            [sys.executable, "-c", bare, "scheduler", *flags, "--dashboard-address", "127.0.0.1:0"],
            tmp_path / "log",
        )
    )
    with (
        Client(f"tcp://127.0.0.1:{port}", timeout=60, set_as_default=False) as client,
        pytest.raises(RuntimeError, match="not installed where the scheduler runs"),
    ):
        workers.decompose(store(DATA), tmp_path / "out.zarr", client=client)


def test_a_tasks_own_timeout_is_not_a_lost_scheduler(client, tmp_path):
    def slow():
        raise TimeoutError("mine")

    (workspace := Workspace(str(tmp_path / "out.zarr"))).claim()
    session = Session(client, "job", workspace.begin(), lambda *_: None)
    with pytest.raises(TimeoutError, match="mine"):
        session.run([session.task("slow", slow)])


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.slow
def test_a_dask_array_resumes_unless_its_values_changed(client, store, tmp_path, changed):
    def pause(now):
        if now.stage == "refine":
            raise Paused

    source = store(2 * DATA if changed else DATA)
    with pytest.raises(Paused):
        workers.decompose(
            dask.array.from_zarr(source), tmp_path / "out.zarr", client=client, progress=pause
        )
    zarr.open_array(source)[:] = DATA
    summary = workers.decompose(dask.array.from_zarr(source), tmp_path / "out.zarr", client=client)
    assert ("Resumed from a checkpoint." in summary.notes) != changed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]
    assert_as_in_memory(summary)
