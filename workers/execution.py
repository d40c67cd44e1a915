"""Runs one job from start to published result, or leaves nothing behind."""

import contextlib
import errno
import json
import secrets
import time
from collections.abc import Callable
from typing import Any

import psutil
from distributed import Client, secede

import lrcore
from lrcore.errors import InputError
from lrcore.memory import MemoryMatrix
from lrcore.run import Progress, Run
from lrcore.sources import ArraySource, View
from workers import checkpoints, locations, results
from workers.backend import DaskMatrix
from workers.checkpoints import Checkpoint, Checkpointer, NewerCheckpoint
from workers.errors import ClusterLost, Paused
from workers.job import Job
from workers.kinds import carry_out
from workers.plan import LARGEST_BLOCK, make_plan
from workers.session import Session
from workers.workspace import Attempt, Workspace, writing

CHECKPOINT_SECONDS = 60.0
Report = Callable[[Progress], object]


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
    workspace, session, keep = Workspace(job.output), None, False
    latest = Progress("plan", 0, 0.0)

    def report(now: Progress) -> None:
        nonlocal latest
        latest = now._replace(fraction=max(now.fraction, latest.fraction))
        tick(None)

    def tick(reason: str | None) -> None:
        if progress:
            progress(latest._replace(stage=reason or latest.stage))

    workspace.claim()
    try:
        published = results.describe(job.output)
        if published and published.get("job") == name:  # Only the news of it was lost.
            return dict(published["summary"])
        results.check_output(job.output, job.spec.overwrite)
        session = Session(client, name, workspace.begin(), tick)
        fingerprint = _fingerprint(job)
        summary = _run(job, session, workspace, fingerprint, report, checkpoint_seconds)
        if _fingerprint(job) != fingerprint:
            raise InputError("The input changed while the job ran. Run it again once it is still.")
        report(Progress("publish", 0, 0.99))
        workspace.publish(session.attempt, job.spec.overwrite)
        return summary
    except BaseException as error:
        keep = isinstance(error, Paused | ClusterLost | NewerCheckpoint)
        workspace.stop_tasks()
        if session:
            session.drain()
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(
                error.errno,
                f"There is no room left beside {job.output}. Free some, or write fewer `outputs`.",
            ) from error
        raise
    finally:
        if session:
            session.close()
        workspace.release(keep)


def discard(output: str) -> None:
    """Remove what a job that will not be resumed has left beside its output."""
    workspace = Workspace(output)
    if locations.exists(workspace.folder):
        workspace.claim()
        workspace.release(keep=False)


def _run(
    job: Job, session: Session, workspace: Workspace, fingerprint: str, report: Report,
    checkpoint_seconds: float,
) -> dict[str, Any]:  # fmt: skip
    request = job.spec.model_dump_json(exclude={"overwrite", "outputs"})
    saved = checkpoints.load(workspace)
    changed = saved and saved.request == request and saved.fingerprint != fingerprint
    if not saved or saved.request != request or changed:
        saved = Checkpoint(request, fingerprint, 0, [], {})
    resources = session.resources()
    plan = make_plan(job, resources, saved.block_rows)
    with session.translated():
        versions = worker_versions(session.client)
    warnings = version_warnings(versions)
    if "none" in versions:
        raise RuntimeError(warnings[-1])
    if changed:
        warnings.append("The input changed after the last checkpoint, so the job started afresh.")

    attempt = session.attempt
    if plan.mode == "single":
        report(Progress("solve", 0, 0.05))
        arguments = (job, session.name, attempt, warnings, resources.memory / resources.threads / 2)
        task = session.task(job.spec.kind, run_whole, *arguments, priority=10)
        return dict(session.run([task], lambda: _relay(attempt, report))[0])

    matrix = DaskMatrix(session, View(job.source, job.turned), plan, resources)
    start = saved._replace(block_rows=plan.block_rows)
    run = Run(job.request.seed, report, Checkpointer(workspace, matrix, start, checkpoint_seconds))
    for warning in warnings:
        run.warn(warning)
    if saved.record:
        run.note("Resumed from a checkpoint.")
    run.note(
        f"Planned as {plan.mode}, in blocks of {plan.block_rows} lines, "
        f"at {plan.peak_bytes >> 20} MiB for each worker."
    )
    memory = min(resources.memory / resources.threads, psutil.virtual_memory().available) / 2
    return carry_out(job, session.name, attempt, matrix, run, memory, plan.tile_bytes)


def run_whole(
    job: Job, name: str, attempt: Attempt, warnings: list[str], memory: float
) -> dict[str, Any]:
    """A small job as one task, on the in-memory back end."""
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


def _fingerprint(job: Job) -> str:
    data = job.source.stored
    own = f"{data.location}/{data.path}"
    # Other variables of the same group are free to change.
    first = own if data.path and locations.exists(own) else data.location
    return " ".join(map(locations.fingerprint, (first, *job.reads[1:])))


def worker_versions(client: Client) -> set[str]:
    """Asked without naming any code of ours, which a worker may lack."""

    def version() -> str:
        try:
            return str(__import__("lrcore").__version__)
        except ImportError:
            return "none"

    return set(client.run(version, on_error="ignore").values())


def version_warnings(versions: set[str]) -> list[str]:
    return [
        "lrcore is not installed on some workers. Install it there."
        if version == "none"
        else f"Some workers run lrcore {version}, not {lrcore.__version__}. Install one version."
        for version in sorted(versions - {lrcore.__version__})
    ]
