"""What runs in one piece, on a worker or in the caller's process: conversions and small jobs."""

import contextlib
import json
import time
from typing import Any

import psutil

from lrcore.containers.layout import labelled_errors
from lrcore.engine.blocks import Source
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Progress, Report, Run
from lrcore.engine.sources import ArraySource, View
from workers.clusters.partitioning import LARGEST_BLOCK
from workers.jobs.computation import Setting, carry_out
from workers.jobs.job import Job, UnreadJob
from workers.jobs.running import Running
from workers.storage import locations
from workers.storage.durability import writing
from workers.storage.workspace import Attempt


def run_here(job: Job, run: Running) -> dict[str, Any]:
    setting = Setting(run.name, run.attempt, psutil.virtual_memory().available / 2, LARGEST_BLOCK)
    return _in_memory(job, setting, [], run.report)


def run_whole(job: Job, setting: Setting, warnings: list[str]) -> dict[str, Any]:
    return _in_memory(job, setting, warnings, _by_file(setting.attempt))


def convert_whole(job: UnreadJob, location: str, attempt: Attempt) -> str:
    return job.convert(location, _by_file(attempt))


def relay(run: Running) -> None:
    """Pass on the progress that a task has written."""
    location = run.attempt.scratch("progress")
    try:
        text = locations.filesystem(location).cat_file(location)
    except Exception:  # None is written yet, or the storage falters; the task will say.
        return
    run.report(Progress(*json.loads(text)))


def _in_memory(job: Job, setting: Setting, warnings: list[str], report: Report) -> dict[str, Any]:
    source: Source = job.measured
    if source.entries is None:
        with labelled_errors(job.layout):
            source = ArraySource(
                View(source).read(slice(0, source.shape[0]), slice(0, source.shape[1]))
            )
    run = Run(job.request.seed, report)
    run.warnings.extend(warnings)
    matrix = MemoryMatrix(View(source, job.turned))
    return carry_out(job, matrix, run, setting)


def _by_file(attempt: Attempt) -> Report:
    """For a task on a worker."""
    from distributed import secede

    due, seated = time.monotonic() + 0.5, True

    def report(now: Progress) -> None:
        nonlocal due, seated
        if time.monotonic() > due and seated:  # It is not so quick after all: let others past.
            seated = False
            secede()
        if time.monotonic() > due:
            attempt.check()
            # On Windows, a file that is being read cannot be replaced.
            with contextlib.suppress(PermissionError), writing(attempt.scratch("progress")) as file:
                file.write(json.dumps(now).encode())
            due = time.monotonic() + 0.5

    return report
