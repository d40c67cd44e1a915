"""Takes jobs from the store and runs them, several at once."""

import contextlib
import logging
import os
import threading
import time
from dataclasses import dataclass, field
from typing import Any

from lrcore.engine.run import Progress
from lrcore.errors import Cancelled, InputError
from service.jobs.cluster_link import ClusterLink
from service.jobs.database import JobStore, Record
from service.models import LIVE
from service.problems import problem_of
from service.reserved import check_not_reserved
from service.settings import Settings
from workers.clusters.partitioning import Resources
from workers.errors import ClusterLost, Paused
from workers.jobs.job import Job, Limits
from workers.jobs.lifecycle import discard, execute
from workers.jobs.planning import fits_more_workers, is_small, make_plan
from workers.jobs.running import can_resume
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.storage import results
from workers.storage.patience import WAITING, patiently, waiting_with
from workers.storage.workspace import Workspace

log = logging.getLogger("lrcore")
# A job that is running at this many crashes may well be their cause.
MOST_INTERRUPTIONS = 25
SMALL_FILE = 2 << 20
NO_SCHEDULER = "waiting for the scheduler"


@dataclass
class Running:
    small: bool
    progress: Progress = field(default_factory=lambda: Progress("plan", 0, 0.0))
    cancelled: threading.Event = field(default_factory=threading.Event)


class Runner:
    def __init__(self, settings: Settings, store: JobStore, link: ClusterLink):
        self._settings, self._store, self._link = settings, store, link
        self._limits = Limits(
            settings.max_rank,
            settings.max_iterations,
            settings.max_chunk_bytes,
            settings.max_entries,
        )
        self._running: dict[str, Running] = {}
        self._changed = threading.Condition()
        self.stopping = threading.Event()

    def start(self) -> None:
        for record in self._store.live():
            if record.state == "running":
                self._interrupted(record)
        threading.Thread(target=self._dispatch, name="lrcore-dispatch", daemon=True).start()

    def stop(self) -> None:
        """Running jobs go back to the queue, with their checkpoints."""
        self.stopping.set()
        with self._changed:
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._running, timeout=40)

    def submit(self, spec: Spec, key: str | None) -> tuple[Record, bool]:
        """Returns the job, and whether it is new."""
        request, settings = spec.model_dump(mode="json", exclude_unset=True), self._settings
        if known := self._store.repeated(key, request):
            return known, False
        job = patiently(inspect, spec, settings.roots, self._limits, (settings.state_dir,))
        check_not_reserved(job.output, settings.roots)
        Workspace(job.output).check_output(spec.overwrite)
        if isinstance(job, Job) and (workers := self._link.info.workers):
            described = {w.address: (w.threads, w.memory_limit) for w in workers}
            resources = Resources.of(described)
            if not (settings.scheduler and fits_more_workers(job, resources)):  # Others may come.
                make_plan(job, resources)
        small = is_small(job, times=4) if isinstance(job, Job) else _is_small_file(job.reads[0])
        record, new = self._store.add(
            request, job.output, job.reads, small, key, settings.max_queue
        )
        log.info("job %s: accepted, to %s", record.id, spec.kind)
        with self._changed:
            self._changed.notify_all()
        return record, new

    def cancel(self, name: str) -> None:
        with self._changed:
            record = self._store.get(name)
            if record.started is None and self._store.move(name, ["queued"], "cancelled"):
                log.info("job %s: cancelled", name)
            elif self._store.move(name, LIVE, "cancelling") and name in self._running:
                self._running[name].cancelled.set()
            self._changed.notify_all()

    def forget(self, name: str) -> None:
        """A failed job's checkpoint goes too, unless a later job has taken it over."""
        with self._changed:
            record = self._store.get(name)
            self._store.forget(name)
            if record.state == "failed" and not self._store.has_later(record):
                with contextlib.suppress(Exception):
                    discard(record.output)

    def progress(self, record: Record) -> Progress:
        if record.state not in LIVE:
            iterations = (record.summary or {}).get("iterations", 0)
            stage = "done" if record.state == "succeeded" else record.state
            return Progress(stage, iterations, float(record.state == "succeeded"))
        if running := self._running.get(record.id):
            return running.progress
        return Progress("queued" if self._link.client else NO_SCHEDULER, 0, 0.0)

    def _dispatch(self) -> None:
        with self._changed:
            while not self.stopping.is_set():
                try:
                    self._start_what_fits()
                except Exception:  # Such as a full disk: the jobs must run once it has room again.
                    log.exception("jobs could not be started")
                self._changed.wait(0.5)

    def _start_what_fits(self) -> None:
        for record in self._store.live():
            if record.id in self._running:
                continue
            # Small jobs have slots of their own, so they never wait behind large ones.
            alike = sum(other.small == record.small for other in self._running.values())
            if record.state != "cancelling":
                if alike >= self._settings.jobs or not self._link.client:
                    continue
                self._store.move(record.id, LIVE, "running", started=record.started or time.time())
            self._running[record.id] = Running(record.small)
            name = f"lrcore-job-{record.id}"
            threading.Thread(target=self._run, args=(record,), name=name, daemon=True).start()

    def _run(self, record: Record) -> None:
        name = record.id
        try:
            summary = self._execute(record, self._running[name])
            self._store.move(name, LIVE, "succeeded", summary=summary)
            log.info("job %s: succeeded", name)
        except Cancelled:
            self._store.move(name, LIVE, "cancelled")
            log.info("job %s: cancelled", name)
        except Paused:
            self._store.move(name, ["running"], "queued")
            log.info("job %s: paused", name)
        except ClusterLost:
            self._interrupted(record)
            self.stopping.wait(2)
        except Exception as error:
            failure = problem_of(error)
            log.error("job %s: failed: %s", name, failure.detail, exc_info=failure.status == 500)
            self._store.move(name, LIVE, "failed", error=failure.model_dump())
        finally:
            with self._changed:
                del self._running[name]
                self._changed.notify_all()

    def _execute(self, record: Record, running: Running) -> dict[str, Any]:
        def report(now: Progress) -> None:
            if now.stage != running.progress.stage:
                log.debug("job %s: %s", record.id, now.stage)
            running.progress = now
            if running.cancelled.is_set():
                raise Cancelled
            if self.stopping.is_set():
                raise Paused

        try:
            if record.state == "cancelling":
                raise Cancelled
            if record.interruptions >= MOST_INTERRUPTIONS:
                raise RuntimeError(
                    f"The service or the scheduler crashed {record.interruptions} times while this "
                    "job ran, so it is not tried again. Check their memory"
                )
            with waiting_with(lambda _: report(Progress(WAITING, 0, 0.0))):
                job = patiently(inspect, Spec(**record.request), self._settings.roots, self._limits)
            if job.output != record.output:
                raise InputError("The output no longer leads where it did. Submit the job again.")
            check_not_reserved(job.output, self._settings.roots)
        except Exception as error:
            if can_resume(error):
                raise
            discard(record.output)
            published = results.describe(record.output) or {}
            if published.get("job") == record.id:  # It finished just before a crash.
                return dict(published["summary"])
            raise
        if not (client := self._link.client):
            raise ClusterLost
        log.info("job %s: started", record.id)
        seconds = self._settings.checkpoint_seconds
        return execute(job, client, record.id, report, seconds, convert_on_worker=True)

    def _interrupted(self, record: Record) -> None:
        log.warning("job %s: interrupted; it will resume from its last checkpoint", record.id)
        self._store.move(record.id, ["running"], "queued", interruptions=record.interruptions + 1)


def _is_small_file(location: str) -> bool:
    return os.path.isfile(location) and os.path.getsize(location) < SMALL_FILE
