"""What each release stored still opens. A zip here is never changed.

For a new format, add one: PYTHONPATH=. python tests/formats/test_stored.py tests/formats/2.zip
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import xarray as xr
import zarr
from distributed import Client

import workers
from benchmarks.problems import exact, rmse
from lrcore.methods import METHODS
from service.models import JobResult
from service.report import view_of
from service.store import JobStore
from workers.clusters import local_cluster
from workers.errors import Paused
from workers.execution import execute
from workers.job import inspect
from workers.plan import Plan
from workers.spec import Spec

PROBLEM = exact((40, 24), 2, 0.05, noise=0.01)
REQUEST = {"input": "in.zarr", "output": "result.zarr"}
# The stage in which each job was paused.
STAGES = {name: name for name in ("pcp", "arg_a", "arg_d", "facten", "cwm", "route")}
STAGES |= {"auto": "refine", "l1_filter": "strips", "arg_ad": "arg_d"}


@contextlib.contextmanager
def checkpointing_in(folder):
    """Small jobs get blocks and checkpoints, and unpacking does not count as a changed input."""
    with (
        contextlib.chdir(folder),
        mock.patch("workers.execution.make_plan", return_value=Plan("streaming", 10**6, 20, 0)),
        mock.patch("workers.execution._fingerprint", return_value="unchanged"),
    ):
        yield


@pytest.fixture(params=["1.zip"])
def unpacked(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(request.param), tmp_path)
    with checkpointing_in(tmp_path):
        yield tmp_path


def test_a_result_opens_and_serves_as_a_basis(unpacked, client):
    workers.project("in.zarr", "new.zarr", basis="result.zarr", client=client)
    for name in ("result.zarr", "new.zarr"):
        assert rmse(xr.open_zarr(name).low_rank.values, PROBLEM.truth) < 0.01
    assert view_of(str(unpacked / "result.zarr"), None)["summary"]["rank"] == 2


def test_a_job_database_opens(unpacked):
    with contextlib.closing(JobStore("state")) as store:
        queued, done = store.page(None, None, 10)
    assert (queued.state, done.state, done.request) == ("queued", "succeeded", REQUEST)
    assert JobResult(output=done.output, **done.summary).rank == 2


@pytest.mark.parametrize("method", STAGES)
def test_a_checkpoint_resumes(unpacked, client, method):
    stages = []
    summary = workers.decompose(
        "in.zarr", f"{method}.zarr", client=client, method=method, tol=0.01,
        progress=lambda now: stages.append(now.stage),
    )  # fmt: skip
    assert "Resumed from a checkpoint." in summary.notes
    assert next(stage for stage in stages if stage != "plan") == STAGES[method]
    assert rmse(xr.open_zarr(summary.output).low_rank.values, PROBLEM.truth) < 0.02


def record(client):
    zarr.create_array("in.zarr", data=PROBLEM.data)
    summary = execute(inspect(Spec(**REQUEST)), client)
    with contextlib.closing(JobStore("state")) as store:
        done = store.add(REQUEST, "/data/result.zarr", ["/data/in.zarr"], True, "key", 9)[0]
        store.move(done.id, ["queued"], "succeeded", summary=summary)
        store.add(REQUEST, "/data/result.zarr", ["/data/in.zarr"], True, None, 9)
    for method in METHODS:
        spec = Spec(input="in.zarr", output=f"{method}.zarr", method=method, params={"tol": 0.01})

        def pause(now, stage=STAGES[method]):
            if now.stage == stage and (now.iteration or stage not in ("refine", "pcp")):
                raise Paused

        with pytest.raises(Paused):
            execute(inspect(spec), client, progress=pause, checkpoint_seconds=0)


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve().with_suffix("")
    with (
        local_cluster(1) as cluster,
        Client(cluster) as connected,
        tempfile.TemporaryDirectory() as scratch,
        checkpointing_in(scratch),
    ):
        record(connected)
        shutil.make_archive(str(archive), "zip")
