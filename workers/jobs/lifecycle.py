"""Runs one job from start to published result, or leaves nothing behind."""

import contextlib
import errno
import secrets
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

from lrcore.engine.run import Progress, Report
from lrcore.errors import InputError
from workers.errors import Undeletable, WorkerPaused, WorkerSilent
from workers.importing.conversion import SHARE_OF_JOB
from workers.jobs.job import Job, UnreadJob
from workers.jobs.keeping import with_kept_columns
from workers.jobs.planning import check_disk, is_small
from workers.jobs.running import Reporter, Running, can_resume
from workers.jobs.single_task import run_here
from workers.jobs.validation import opened
from workers.storage import fingerprints, locations, results
from workers.storage.patience import WAITING, patiently, waiting_with
from workers.storage.workspace import Workspace

if TYPE_CHECKING:
    from distributed import Client

CHECKPOINT_SECONDS = 60.0
# A Dask client; or a function that opens one, for a job that turns out to be more than one task.
Cluster: TypeAlias = "Client | Callable[[], contextlib.AbstractContextManager[Client]]"


def execute(
    job: Job | UnreadJob,
    cluster: Cluster,
    name: str | None = None,
    progress: Report | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    convert_on_worker: bool = False,
) -> dict[str, Any]:
    """Returns the summary. `progress` is called every second or sooner; it may raise.

    A job that is stopped by a passing fault keeps its checkpoint, and resumes when it is run again.
    """
    name, reporter = name or secrets.token_hex(6), Reporter(progress)

    def attempt(pauses: int) -> dict[str, Any]:
        with _claimed(job.output) as (workspace, warnings):
            published = results.describe(job.output)
            if published and published.get("job") == name:  # Only the news of it was lost.
                return dict(published["summary"])
            results.check_output(job.output, job.spec.overwrite)
            run = Running(name, workspace, workspace.begin(), reporter, pauses)
            ready = _convert(job, run, cluster if convert_on_worker else None)
            fingerprint = patiently(_fingerprint, ready)
            ready = patiently(with_kept_columns, ready)
            summary = _compute(ready, run, cluster, fingerprint, checkpoint_seconds)
            _publish(ready, run, fingerprint)
        return summary | {"warnings": summary["warnings"] + warnings}

    with waiting_with(lambda _: reporter.tick(WAITING)):
        pauses = 0
        while True:
            try:
                return patiently(attempt, pauses)
            except WorkerSilent as error:
                pauses += isinstance(error, WorkerPaused)


def discard(output: str) -> None:
    """Remove what a job that will not be resumed has left beside its output."""
    workspace = Workspace(output)
    if locations.exists(workspace.folder):
        workspace.claim()
        with contextlib.suppress(Undeletable):
            workspace.release(keep=False)


@contextlib.contextmanager
def _claimed(output: str) -> Iterator[tuple[Workspace, list[str]]]:
    """The list gets a warning if the job ends well and its folder cannot be removed."""
    workspace, warnings = Workspace(output), list[str]()
    try:
        workspace.claim()
        yield workspace, warnings
    except BaseException as error:
        if workspace.is_claimed:
            with waiting_with(None), contextlib.suppress(Exception):  # The first error is the news.
                workspace.release(keep=can_resume(error))
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(
                error.errno,
                f"There is no room left beside {output}. Free some, or write fewer `outputs`.",
            ) from error
        raise
    try:
        patiently(workspace.release, keep=False)
    except Exception as error:  # Even a cancellation comes too late now.
        warnings.append(f"The result is whole, but {workspace.folder} remains. {error}".strip())


def _convert(job: Job | UnreadJob, run: Running, client: "Cluster | None") -> Job:
    if isinstance(job, Job):
        return job
    run.report.count_from(0)
    run.report(Progress("convert", 0, 0.0))
    if client and not callable(client):
        from workers.jobs.on_cluster import convert_there

        digest = convert_there(job, run, client)
    else:
        digest = job.convert(run.workspace.input, run.report)
    run.report.count_from(SHARE_OF_JOB)
    return opened(job, run.workspace.input, digest)


def _compute(
    job: Job, run: Running, cluster: Cluster, fingerprint: str, checkpoint_seconds: float
) -> dict[str, Any]:
    run.report.tick(None)
    check_disk(job)
    if callable(cluster) and is_small(job):
        return run_here(job, run)
    from workers.jobs.on_cluster import compute_there  # Dask is slow to import.

    with cluster() if callable(cluster) else contextlib.nullcontext(cluster) as client:
        return compute_there(job, run, client, fingerprint, checkpoint_seconds)


def _publish(job: Job, run: Running, fingerprint: str) -> None:
    if patiently(_fingerprint, job) != fingerprint:
        raise InputError("The input changed while the job ran. Run it again once it is still.")
    run.report(Progress("publish", 0, 0.99))
    if job.conversion and job.keeps_input:
        run.workspace.hand_over_input(run.attempt)
    run.workspace.publish(run.attempt, job.spec.overwrite)


def _fingerprint(job: Job) -> str:
    others = [locations.resolve(place, job.roots) for place in (job.spec.mask, job.basis) if place]
    own = job.conversion or fingerprints.fingerprint(job.source.stored.own_location, job.roots)
    return " ".join([own, *(fingerprints.fingerprint(place, job.roots) for place in others)])
