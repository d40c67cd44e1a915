"""Plans rest on what the workers really hold, and no job waits for ever on a paused one."""

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client

import lrcore
import workers
from benchmarks.problems import exact, relative_error
from benchmarks.processes import until
from lrcore import TooLargeError
from workers.clusters.connecting import local_cluster

DATA = exact((2400, 150), 3, 0.05, noise=0.05).data
LIMIT = 900


def _holder():
    def hold(mebibytes, dask_worker):
        """Fills the process up to that size, as a user's own leak would."""
        import psutil

        dask_worker.leak = None
        spare = (mebibytes << 20) - psutil.Process().memory_info().rss
        dask_worker.leak = np.ones(max(spare, 0), np.uint8)

    return hold


@pytest.fixture(scope="module")
def small_workers():
    with local_cluster(2, f"{LIMIT}MiB") as cluster, Client(cluster, set_as_default=False) as one:
        yield one


@pytest.fixture
def pair(small_workers):
    yield small_workers
    small_workers.run(_holder(), 0)
    until(lambda: states(small_workers) == {"running"})


def states(client):
    return set(client.run(lambda dask_worker: dask_worker.status.name).values())


def leaking(client, count):
    """A progress function that fills so many workers until they pause, in mid-job."""
    victims = sorted(client.nthreads())[:count]

    def progress(now):
        if victims and (now.stage, now.iteration) == ("facten", 2):
            client.run(_holder(), int(0.86 * LIMIT), workers=victims)
            victims.clear()
            until(lambda: "paused" in states(client))

    return progress


def test_a_plan_counts_what_a_worker_already_holds(pair, store, tmp_path):
    source = store(DATA)
    workers.decompose(source, tmp_path / "fits", client=pair, outputs=[])
    pair.run(_holder(), 660)
    stages = []
    with pytest.raises(TooLargeError, match=r"they have 900. Of that, [67]\d\d is taken"):
        workers.decompose(source, tmp_path / "out", client=pair, progress=stages.append)
    assert not any(now.stage.startswith("waiting") for now in stages)


@pytest.mark.slow
def test_work_moves_off_a_paused_worker(pair, store, tmp_path):
    job = {"method": "facten", "max_iter": 5}
    output = tmp_path / "out"
    workers.decompose(store(DATA), output, client=pair, progress=leaking(pair, 1), **job)
    assert states(pair) == {"running", "paused"}
    wanted = lrcore.decompose(DATA, **job).low_rank()
    assert relative_error(xr.open_zarr(output).low_rank.values, wanted) < 1e-6


@pytest.mark.slow
def test_a_job_ends_with_the_figures_if_every_worker_stays_paused(
    pair, store, tmp_path, monkeypatch
):
    monkeypatch.setattr("workers.clusters.session.STUCK_SECONDS", 1)
    places, job = (store(DATA), tmp_path / "out"), {"method": "facten", "max_iter": 5}
    with pytest.raises(TooLargeError, match=r"paused every worker.* 7\d\d MiB of its 900"):
        workers.decompose(*places, client=pair, progress=leaking(pair, 2), **job)
    pair.run(_holder(), 0)
    until(lambda: states(pair) == {"running"})
    assert "Resumed from a checkpoint." in workers.decompose(*places, client=pair, **job).notes


@pytest.mark.parametrize("shape", [(10**7, 10**7), (10**13, 4)])
def test_what_no_disk_holds_is_refused_before_any_worker_starts(tmp_path, monkeypatch, shape):
    monkeypatch.setattr("workers.api.local_client", lambda: pytest.fail("workers were started"))
    monkeypatch.setattr("workers.api.current_client", lambda: None)
    zarr.create_array(tmp_path / "in", shape=shape, chunks=(1000, 4), dtype="f4")
    with pytest.raises(TooLargeError, match=r"needs at least [\d,]+ MiB, and the output's disk"):
        workers.decompose(tmp_path / "in", tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
