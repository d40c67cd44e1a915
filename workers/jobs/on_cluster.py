"""The stages of a job that run on a Dask cluster."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import psutil
from distributed import Client

from lrcore.engine.run import Progress, Report, Run
from lrcore.engine.sources import View
from workers.checkpoints import saving
from workers.checkpoints.saving import Checkpoint, Checkpointer
from workers.clusters.dask_backend import DaskMatrix
from workers.clusters.partitioning import LARGEST_BLOCK, Plan
from workers.clusters.session import Session
from workers.clusters.versions import (
    SCHEDULER_LACKS,
    scheduler_has_lrcore,
    version_warnings,
    worker_versions,
)
from workers.errors import NotInstalled
from workers.jobs.admission import Admission
from workers.jobs.computation import Setting, carry_out
from workers.jobs.job import Job, UnreadJob
from workers.jobs.running import Running, can_resume
from workers.jobs.single_task import convert_whole, relay, run_whole
from workers.jobs.spec import Spec
from workers.storage.patience import patiently
from workers.storage.workspace import Workspace


def convert_there(job: UnreadJob, run: Running, client: Client) -> str:
    with _session(client, run) as session:
        _check_cluster(session)
        task = session.task("convert", convert_whole, job, run.workspace.input, run.attempt)
        return str(session.run([task], lambda: relay(run))[0])


def compute_there(
    job: Job, run: Running, client: Client, fingerprint: str, checkpoint_seconds: float
) -> dict[str, Any]:
    with _session(client, run) as session:
        start, warnings = _resume(job, run.workspace, fingerprint)
        warnings = _check_cluster(session) + warnings
        admission = Admission(job, session, start.block_rows, run.pauses)
        plan, resources = admission.current()
        if plan.mode == "single":
            run.report(Progress("solve", 0, 0.05))
            setting = Setting(run.name, run.attempt, resources.share / 2, LARGEST_BLOCK)
            task = session.task(job.spec.kind, run_whole, job, setting, warnings, priority=10)
            return dict(session.run([task], lambda: relay(run))[0])
        matrix = DaskMatrix(
            session, View(job.measured, job.turned), plan, resources, admission.current
        )
        start = start._replace(block_rows=plan.block_rows)
        keeper = Checkpointer(run.workspace, matrix, start, checkpoint_seconds)
        solving = _begin_run(job, plan, keeper, bool(start.record), warnings, run.report)
        memory = min(resources.share, psutil.virtual_memory().available) / 2
        setting = Setting(run.name, run.attempt, memory, plan.tile_bytes, plan.mode == "streaming")
        try:
            return carry_out(job, matrix, solving, setting)
        except BaseException as error:
            if can_resume(error):
                keeper.rescue()
            raise


@contextlib.contextmanager
def _session(client: Client, run: Running) -> Iterator[Session]:
    with contextlib.closing(Session(client, run.name, run.attempt, run.report.tick)) as session:
        try:
            yield session
        except BaseException:
            with contextlib.suppress(Exception):  # The storage may be what has failed.
                run.workspace.stop_tasks()
            session.drain()
            raise


def _resume(job: Job, workspace: Workspace, fingerprint: str) -> tuple[Checkpoint, list[str]]:
    """Where to start from, and a warning if a checkpoint had to be given up."""
    request = _essence(job.spec)
    saved, fresh = patiently(saving.load, workspace), Checkpoint(request, fingerprint, 0, [], {})
    if not saved or _essence(Spec.model_construct(**json.loads(saved.request))) != request:
        return fresh, []
    if saved.fingerprint != fingerprint:
        return fresh, ["The input changed after the last checkpoint, so the job started afresh."]
    return saved, []


def _essence(spec: Spec) -> str:
    """What a checkpoint depends on. Fields that a release did not have are at their defaults."""
    return spec.model_dump_json(
        exclude={"overwrite", "outputs", "ordered", "max_gap", "min_score"}, warnings=False
    )


def _check_cluster(session: Session) -> list[str]:
    with session.translated():
        is_ready = scheduler_has_lrcore(session.client)
    if not is_ready:
        raise NotInstalled(SCHEDULER_LACKS)
    workers = session.resources().workers
    with session.translated():
        versions = worker_versions(session.client, workers)
    warnings = version_warnings(versions)
    if "none" in versions:
        raise NotInstalled(warnings[-1])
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
