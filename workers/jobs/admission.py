"""Gives a job a plan for the memory that is free, and a new one when workers come or go."""

import contextlib
import math
import time

from lrcore.errors import TooLargeError
from workers.clusters import ledger
from workers.clusters.ledger import Claim
from workers.clusters.partitioning import Plan, Resources
from workers.clusters.session import Session
from workers.errors import TooFewWorkers
from workers.jobs.job import Job
from workers.jobs.planning import fits_more_workers, is_small, make_plan

FOR_MEMORY = "waiting for memory, which other jobs are using"
FOR_MORE = "waiting for more workers, since the job does not fit on those there are"
# How long a job waits for one more worker, before it has begun and after.
NEW_SECONDS, BEGUN_SECONDS = 30.0, 600.0
ENTRIES_PER_THREAD = 1 << 23  # What it is worth starting a worker for.
MARGIN = 0.05  # Of a worker's memory, that a plan leaves alone for each pause so far.
WORTHWHILE = 1.2  # Growth that repays loading the blocks anew.


class Admission:
    """`block_rows` is that of a checkpoint, or 0. `pauses` counts its workers' so far."""

    def __init__(self, job: Job, session: Session, block_rows: int, pauses: int):
        self._job, self._session, self._block_rows = job, session, block_rows
        self._margin = MARGIN * pauses
        self._wanted = math.ceil(
            (job.source.entries or math.prod(job.source.shape)) / ENTRIES_PER_THREAD
        )
        self._current: tuple[Plan, Resources] | None = None

    def current(self) -> tuple[Plan, Resources]:
        """The same pair, until the workers have changed. It may wait."""
        now = self._session.resources(self._wanted)
        if self._current:
            before = self._current[1]
            kept = set(before.workers) <= set(now.workers)
            if kept and now.total_threads < WORTHWHILE * before.total_threads:
                return self._current
        self._current = self._admit()
        self._block_rows = self._current[0].block_rows
        return self._current

    def _admit(self) -> tuple[Plan, Resources]:
        session, most, since = self._session, 0, 0.0
        while True:
            resources = session.resources(self._wanted)
            if not is_small(self._job):
                idle = session.footprint(resources.workers) + self._margin * resources.memory
                resources = resources._replace(idle=int(idle))
            try:
                plan = make_plan(self._job, resources, self._block_rows)
            except TooLargeError as error:
                if len(resources.workers) > most:
                    most, since = len(resources.workers), time.monotonic()
                self._give_up_if_due(error, resources, time.monotonic() - since)
                self._wanted = max(self._wanted, 2 * resources.total_threads)
                session.pause(FOR_MORE)
                continue
            if plan.mode == "single":
                return plan, resources
            others = session.on_scheduler(ledger.read, session.attempt.token)
            if not (shared := self._beside(others, resources)):
                session.withdraw()  # Or two jobs could wait for each other.
                session.pause(FOR_MEMORY)
                continue
            claim = Claim(shared.held_bytes, shared.peak_bytes - shared.held_bytes - resources.idle)
            if session.claim(claim, others.edition):
                return shared, resources

    def _beside(self, others: ledger.Others, resources: Resources) -> Plan | None:
        """Other jobs will end. What else is stored may not, but Dask can move it to disk."""
        for foreign in (others.foreign, 0):
            left = resources._replace(
                taken=others.jobs.held + foreign, others_working=others.jobs.working
            )
            with contextlib.suppress(TooLargeError):
                return make_plan(self._job, left, self._block_rows)
        return None

    def _give_up_if_due(self, error: TooLargeError, resources: Resources, waited: float) -> None:
        patience = BEGUN_SECONDS if self._block_rows else NEW_SECONDS
        # Whoever sees a job wait that has begun may yet add workers by hand.
        most = None if self._block_rows else self._session.most_workers()
        if waited > patience or not fits_more_workers(self._job, resources, most):
            raise (TooFewWorkers(*error.args) if self._block_rows else error) from None
