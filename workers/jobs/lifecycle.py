"""Runs one job from start to published result, or leaves nothing behind."""

import contextlib
import errno
import secrets
from collections.abc import Iterator
from typing import Any

import psutil
from distributed import Client

from lrcore.engine.run import Progress, Run
from lrcore.engine.sources import View
from lrcore.errors import InputError
from workers.checkpoints import saving
from workers.checkpoints.saving import Checkpoint, Checkpointer, NewerCheckpoint
from workers.cluster.dask_backend import DaskMatrix
from workers.cluster.partitioning import Plan
from workers.cluster.session import Session
from workers.cluster.versions import version_warnings, worker_versions
from workers.errors import ClusterLost, Paused
from workers.jobs.computation import carry_out
from workers.jobs.planning import make_plan
from workers.jobs.single_task import Report, as_one_task
from workers.jobs.validation import Job
from workers.storage import locations, results
from workers.storage.workspace import Workspace

CHECKPOINT_SECONDS = 60.0


def execute(
    job: Job,
    client: Client,
    name: str | None = None,
    progress: Report | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
) -> dict[str, Any]:
    """Returns the summary. `progress` is called every second or sooner; it may raise.

    After `Paused` or `ClusterLost`, the checkpoint stays, and executing the job again resumes it.
    """
    name = name or secrets.token_hex(6)
    reporter = Reporter(progress)
    with _claimed(job.output) as workspace:
        published = results.describe(job.output)
        if published and published.get("job") == name:  # Only the news of it was lost.
            return dict(published["summary"])
        results.check_output(job.output, job.spec.overwrite)
        with _session(client, name, workspace, reporter) as session:
            fingerprint = _fingerprint(job)
            start, warnings = _resume(job, workspace, fingerprint)
            resources = session.resources()
            plan = make_plan(job, resources, start.block_rows)
            warnings = _check_workers(session) + warnings
            if plan.mode == "single":
                summary = as_one_task(job, session, resources, warnings, reporter)
            else:
                matrix = DaskMatrix(session, View(job.source, job.turned), plan, resources)
                start = start._replace(block_rows=plan.block_rows)
                keeper = Checkpointer(workspace, matrix, start, checkpoint_seconds)
                run = _begin_run(job, plan, keeper, bool(start.record), warnings, reporter)
                memory = min(resources.share, psutil.virtual_memory().available) / 2
                summary = carry_out(
                    job, name, session.attempt, matrix, run, memory, plan.tile_bytes
                )
            if _fingerprint(job) != fingerprint:
                raise InputError(
                    "The input changed while the job ran. Run it again once it is still."
                )
            reporter(Progress("publish", 0, 0.99))
            workspace.publish(session.attempt, job.spec.overwrite)
            return summary


class Reporter:
    """Passes progress on, with a fraction that never falls."""

    def __init__(self, progress: Report | None):
        self._progress, self._latest = progress, Progress("plan", 0, 0.0)

    def __call__(self, now: Progress) -> None:
        self._latest = now._replace(fraction=max(now.fraction, self._latest.fraction))
        self.tick(None)

    def tick(self, reason: str | None) -> None:
        if self._progress:
            self._progress(self._latest._replace(stage=reason or self._latest.stage))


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


@contextlib.contextmanager
def _session(
    client: Client, name: str, workspace: Workspace, reporter: Reporter
) -> Iterator[Session]:
    with contextlib.closing(Session(client, name, workspace.begin(), reporter.tick)) as session:
        try:
            yield session
        except BaseException:
            workspace.stop_tasks()
            session.drain()
            raise


def discard(output: str) -> None:
    """Remove what a job that will not be resumed has left beside its output."""
    workspace = Workspace(output)
    if locations.exists(workspace.folder):
        workspace.claim()
        workspace.release(keep=False)


def _resume(job: Job, workspace: Workspace, fingerprint: str) -> tuple[Checkpoint, list[str]]:
    """Where to start from, and a warning if a checkpoint had to be given up."""
    request = job.spec.model_dump_json(exclude={"overwrite", "outputs"})
    saved, fresh = saving.load(workspace), Checkpoint(request, fingerprint, 0, [], {})
    if not saved or saved.request != request:
        return fresh, []
    if saved.fingerprint != fingerprint:
        return fresh, ["The input changed after the last checkpoint, so the job started afresh."]
    return saved, []


def _check_workers(session: Session) -> list[str]:
    with session.translated():
        versions = worker_versions(session.client)
    warnings = version_warnings(versions)
    if "none" in versions:
        raise RuntimeError(warnings[-1])
    return warnings


def _begin_run(
    job: Job, plan: Plan, keeper: Checkpointer, resumed: bool, warnings: list[str], report: Report
) -> Run:
    run = Run(job.request.seed, report, keeper)
    for warning in warnings:
        run.warn(warning)
    if resumed:
        run.note("Resumed from a checkpoint.")
    run.note(
        f"Planned as {plan.mode}, in blocks of {plan.block_rows} "
        f"{'columns' if job.turned else 'rows'}, at {plan.peak_bytes >> 20} MiB for each worker."
    )
    return run


def _fingerprint(job: Job) -> str:
    data = job.source.stored
    own = f"{data.location}/{data.path}"
    # Other variables of the same group are free to change.
    first = own if data.path and locations.exists(own) else data.location
    return " ".join(map(locations.fingerprint, (first, *job.reads[1:])))
