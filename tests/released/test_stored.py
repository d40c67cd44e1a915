"""What each release stored still opens. A zip here is never changed.

At a release, add one: PYTHONPATH=. python tests/released/test_stored.py tests/released/COMMIT.zip
"""

import contextlib
import pickle
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client

import workers
from benchmarks.problems import exact, rmse
from lrcore.search import spectrum
from service.jobs.database import JobStore
from service.models import JobResult
from service.page.views import Views
from tests.lrcore.checks import MATRIX_METHODS
from workers.clusters.connecting import local_cluster
from workers.clusters.partitioning import Plan
from workers.errors import Paused
from workers.exporting.export import export
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.storage.stored_result import StoredResult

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
        mock.patch(
            "workers.jobs.admission.make_plan", return_value=Plan("streaming", 10**6, 20, 0)
        ),
        mock.patch("workers.jobs.lifecycle._fingerprint", return_value="unchanged"),
    ):
        yield


@pytest.fixture(params=["1.zip", "2.zip", "2f25674.zip"])
def unpacked(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(request.param), tmp_path)
    with checkpointing_in(tmp_path):
        yield tmp_path


def test_a_result_opens_and_serves_as_a_basis(unpacked, client):
    workers.project("in.zarr", "new.zarr", basis="result.zarr", client=client)
    for name in ("result.zarr", "new.zarr"):
        assert rmse(xr.open_zarr(name).low_rank.values, PROBLEM.truth) < 0.01
    stored = StoredResult(str(unpacked / "result.zarr"))
    assert Views(stored).overview["summary"]["rank"] == 2
    found = Views(stored).anomaly_records(0, 1000)
    assert {(one["row"], one["column"]) for one in found} == set(
        map(tuple, np.argwhere(~PROBLEM.clean))
    )
    export(stored, "cleaned.npy")
    assert rmse(np.load("cleaned.npy"), PROBLEM.truth) < 0.012


def test_a_job_database_opens(unpacked):
    with contextlib.closing(JobStore("state")) as store:
        queued, done = store.page(None, None, 10)
    assert (queued.state, done.state, done.request) == ("queued", "succeeded", REQUEST)
    assert JobResult(output=done.output, **done.summary).rank == 2


@pytest.mark.parametrize("method", STAGES)
def test_a_checkpoint_resumes(unpacked, client, method):
    stages = []
    summary = workers.decompose(
        "in.zarr",
        f"{method}.zarr",
        client=client,
        method=method,
        tol=0.01,
        progress=lambda now: stages.append(now.stage),
    )
    assert "Resumed from a checkpoint." in summary.notes
    assert next(stage for stage in stages if stage != "plan") == STAGES[method]
    assert rmse(xr.open_zarr(summary.output).low_rank.values, PROBLEM.truth) < 0.02


@pytest.mark.parametrize("method", ["auto", "facten"])
def test_a_checkpoint_with_unknown_records_goes_on_from_its_factor(client, tmp_path, method):
    shutil.unpack_archive(Path(__file__).with_name("2.zip"), tmp_path)
    with (
        checkpointing_in(tmp_path),
        mock.patch("workers.checkpoints.records._digest", return_value="other"),
        mock.patch("lrcore.search.attempts.along", wraps=spectrum.along) as hinted,
    ):
        summary = workers.decompose(
            "in.zarr", f"{method}.zarr", client=client, method=method, tol=0.01
        )
    assert hinted.call_args.args[2].shape[0] == 24
    assert rmse(xr.open_zarr(summary.output).low_rank.values, PROBLEM.truth) < 0.02


def test_a_checkpoint_names_no_code():
    with zipfile.ZipFile(Path(__file__).with_name("2.zip")) as archive:
        stored = np.load(archive.open(".facten.zarr.lrcore-work/checkpoint.npz"))
        header = stored["header"].tobytes().decode()
    assert '"format_version": 2' in header
    assert not any(word in header for word in ("lrcore.", "Estimate", "magnitude"))


def test_pickles_of_the_first_release_work():
    result, weighted, model = pickle.loads(Path(__file__).with_name("1.pickle").read_bytes())
    for one in result, weighted, model.result_:
        assert rmse(one.low_rank(), PROBLEM.truth) < 0.01
        assert (
            rmse(one.sparse(PROBLEM.data), ~PROBLEM.clean * (PROBLEM.data - PROBLEM.truth)) < 0.01
        )
        assert rmse(one.project(PROBLEM.data).low_rank(), PROBLEM.truth) < 0.01
    assert not weighted.weights(PROBLEM.data)[~PROBLEM.clean].any()
    assert rmse(model.inverse_transform(model.transform(PROBLEM.data)), PROBLEM.truth) < 0.01


def record(client):
    zarr.create_array("in.zarr", data=PROBLEM.data)
    summary = execute(inspect(Spec(**REQUEST)), client)
    with contextlib.closing(JobStore("state")) as store:
        done = store.add(REQUEST, "/data/result.zarr", ["/data/in.zarr"], True, "key", 9)[0]
        store.move(done.id, ["queued"], "succeeded", summary=summary)
        store.add(REQUEST, "/data/result.zarr", ["/data/in.zarr"], True, None, 9)
    for method in MATRIX_METHODS:
        spec = Spec(input="in.zarr", output=f"{method}.zarr", method=method, params={"tol": 0.01})

        def pause(now, stage=STAGES[method]):
            if now.stage == stage and (now.iteration or stage != "pcp"):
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
