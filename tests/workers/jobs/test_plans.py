import pickle
from dataclasses import replace

import numpy as np
import pytest
import zarr

import lrcore
from lrcore import TooLargeError
from lrcore.engine.sources import View
from lrcore.judging.threshold import Threshold
from workers.clusters.dask_backend import DaskMatrix
from workers.clusters.partitioning import Resources
from workers.clusters.session import Session
from workers.jobs.planning import make_plan
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.output.writer import Writer
from workers.storage.workspace import Workspace


def job_of(side, folder):
    """On a store that holds metadata alone."""
    zarr.create_array(folder / "in.zarr", shape=(side, side), chunks=(1000, 1000), dtype="f4")
    return inspect(Spec(input=str(folder / "in.zarr"), output=str(folder / "out.zarr"), rank=10))


def test_plans_follow_the_memory(tmp_path):
    job = job_of(40_000, tmp_path)

    def planned(mebibytes):
        return make_plan(job, Resources(("a", "b"), 1, 2, mebibytes << 20))

    assert (planned(768).mode, planned(16_000).mode) == ("streaming", "resident")
    assert planned(768).peak_bytes < 0.8 * (768 << 20)
    with pytest.raises(TooLargeError, match=r"needs [\d,]+ MiB on each worker, and they have 400"):
        planned(400)


@pytest.mark.parametrize(("gibibytes", "mode"), [(2, "streaming"), (64, "resident")])
def test_writing_a_trillion_entries_takes_a_small_graph(tmp_path, gibibytes, mode):
    class Sent(Exception):
        pass

    class Unsent(Session):
        def start(self, tasks):
            raise Sent(tasks)

    job, ones = job_of(10**6, tmp_path), np.ones(10**6)
    resources = Resources(tuple(map(str, range(1024))), 1, 1024, gibibytes << 30)
    plan, attempt = make_plan(job, resources), Workspace(job.output).begin()
    matrix = DaskMatrix(Unsent(None, "job", attempt, None), View(job.source), plan, resources)
    result = lrcore.decompose(np.ones((2, 2)))
    result = replace(result, _threshold=Threshold(ones, ones, 0), _units=ones)
    with pytest.raises(Sent) as sent:
        Writer(job.source, job.layout, job.outputs, attempt).add_full_size(
            matrix.original(), result, plan.tile_bytes
        )
    (tasks,) = sent.value.args
    assert plan.mode == mode
    assert 1024 <= len(tasks) <= 5000
    assert sum(len(pickle.dumps(task)) for task in tasks) < 40e6
