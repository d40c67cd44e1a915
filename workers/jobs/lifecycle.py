"""Runs one job from start to published result, or leaves nothing behind."""

import contextlib
import errno
import secrets
from collections.abc import Callable, Iterator
from typing import Any

from lrcore.engine.run import Progress
from lrcore.errors import InputError
from workers.errors import ClusterLost, NewerCheckpoint, Paused
from workers.jobs.job import Job, UnreadJob
from workers.jobs.planning import is_small
from workers.jobs.running import Report, Reporter, Running
from workers.jobs.single_task import run_here
from workers.jobs.validation import opened
from workers.storage import locations, results
from workers.storage.workspace import Workspace

CHECKPOINT_SECONDS = 60.0
# A Dask client; or a function that opens one, for a job that turns out to be more than one task.
Cluster = Any | Callable[[], contextlib.AbstractContextManager[Any]]


def execute(
    job: Job | UnreadJob, cluster: Cluster, name: str | None = None, progress: Report | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS, convert_on_worker: bool = False,
) -> dict[str, Any]:  # fmt: skip
    """Returns the summary. `progress` is called every second or sooner; it may raise.

    After `Paused` or `ClusterLost`, the checkpoint stays, and executing the job again resumes it.
    """
    name, reporter = name or secrets.token_hex(6), Reporter(progress)
    with _claimed(job.output) as workspace:
        published = results.describe(job.output)
        if published and published.get("job") == name:  # Only the news of it was lost.
            return dict(published["summary"])
        results.check_output(job.output, job.spec.overwrite)
        run = Running(name, workspace, workspace.begin(), reporter)
        if isinstance(job, UnreadJob):
            job = _convert(job, run, cluster if convert_on_worker else None)
        fingerprint = _fingerprint(job)
        summary = _compute(job, run, cluster, fingerprint, checkpoint_seconds)
        if _fingerprint(job) != fingerprint:
            raise InputError("The input changed while the job ran. Run it again once it is still.")
        reporter(Progress("publish", 0, 0.99))
        if job.conversion and job.keeps_input:
            workspace.hand_over_input(run.attempt)
        workspace.publish(run.attempt, job.spec.overwrite)
        return summary


def discard(output: str) -> None:
    """Remove what a job that will not be resumed has left beside its output."""
    workspace = Workspace(output)
    if locations.exists(workspace.folder):
        workspace.claim()
        workspace.release(keep=False)


@contextlib.contextmanager
def _claimed(output: str) -> Iterator[Workspace]:
    workspace, keep = Workspace(output), False
    workspace.claim()
    try:
        yield workspace
    except BaseException as error:
        keep = isinstance(error, Paused | ClusterLost | NewerCheckpoint)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(
                error.errno,
                f"There is no room left beside {output}. Free some, or write fewer `outputs`.",
            ) from error
        raise
    finally:
        workspace.release(keep)


def _convert(job: UnreadJob, run: Running, client: Any) -> Job:
    run.report(Progress("convert", 0, 0.0))
    if client:
        from workers.jobs.on_cluster import convert_there

        digest = convert_there(job, run, client)
    else:
        digest = job.convert(run.workspace.input, run.report)
    return opened(job, run.workspace.input, digest)


def _compute(
    job: Job, run: Running, cluster: Cluster, fingerprint: str, checkpoint_seconds: float
) -> dict[str, Any]:
    if callable(cluster) and is_small(job):
        return run_here(job, run)
    from workers.jobs.on_cluster import compute_there  # Dask is slow to import.

    with cluster() if callable(cluster) else contextlib.nullcontext(cluster) as client:
        return compute_there(job, run, client, fingerprint, checkpoint_seconds)


def _fingerprint(job: Job) -> str:
    others = [locations.resolve(place, job.roots) for place in (job.spec.mask, job.basis) if place]
    own = job.conversion or locations.fingerprint(job.source.stored.own_location)
    return " ".join([own, *map(locations.fingerprint, others)])
