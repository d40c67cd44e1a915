"""A small job runs whole on one worker, on the in-memory back end."""

import contextlib
import json
import time
from collections.abc import Callable
from typing import Any

from distributed import secede

from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Progress, Run
from lrcore.engine.sources import ArraySource, View
from workers.cluster.partitioning import LARGEST_BLOCK, Resources
from workers.cluster.session import Session
from workers.jobs.computation import carry_out
from workers.jobs.validation import Job
from workers.storage import locations
from workers.storage.workspace import Attempt, writing

Report = Callable[[Progress], object]


def as_one_task(
    job: Job, session: Session, resources: Resources, warnings: list[str], report: Report
) -> dict[str, Any]:
    report(Progress("solve", 0, 0.05))
    arguments = (job, session.name, session.attempt, warnings, resources.share / 2)
    task = session.task(job.spec.kind, run_whole, *arguments, priority=10)
    return dict(session.run([task], lambda: _relay(session.attempt, report))[0])


def run_whole(
    job: Job, name: str, attempt: Attempt, warnings: list[str], memory: float
) -> dict[str, Any]:
    source: Any = job.source
    if source.entries is None:
        source = ArraySource(source.read(*(slice(0, side) for side in source.shape)))
    due, seated = time.monotonic() + 0.5, True

    def report(now: Progress) -> None:
        nonlocal due, seated
        if time.monotonic() > due and seated:  # It is not so quick after all: let others past.
            seated = False
            secede()
        if time.monotonic() > due:
            attempt.check()
            with writing(attempt.scratch("progress")) as file:
                file.write(json.dumps(now).encode())
            due = time.monotonic() + 0.5

    run = Run(job.request.seed, report)
    run.warnings.extend(warnings)
    matrix = MemoryMatrix(View(source, job.turned))
    return carry_out(job, name, attempt, matrix, run, memory, LARGEST_BLOCK)


def _relay(attempt: Attempt, report: Report) -> None:
    with contextlib.suppress(FileNotFoundError):
        text = locations.filesystem(attempt.folder).cat_file(attempt.scratch("progress"))
        report(Progress(*json.loads(text)))
