"""What one run of a job works with."""

from typing import NamedTuple

from lrcore.engine.run import Progress, Report
from workers.errors import (
    ClusterLost,
    NewerCheckpoint,
    NotInstalled,
    Paused,
    StorageUnavailable,
    TooFewWorkers,
    WorkerSilent,
)
from workers.storage.patience import is_passing
from workers.storage.workspace import Attempt, Workspace

ROUND_SHARE = 0.3  # Of what is left, that a round is taken to be if it is long enough to show.


class Reporter:
    """Passes progress on, with a fraction that never falls."""

    def __init__(self, progress: Report | None):
        self._progress, self._latest = progress, Progress("plan", 0, 0.0)
        self._shown = self._begun = 0.0

    def count_from(self, fraction: float) -> None:
        """Fractions from now on are of what is left after this one."""
        self._begun = fraction

    def __call__(self, now: Progress) -> None:
        fraction = self._begun + (1 - self._begun) * now.fraction
        self._latest = now._replace(fraction=max(fraction, self._shown))
        self.tick(None)

    def tick(self, reason: str | None, done: float = 0.0) -> None:
        """`done` is the share of a long round's tasks that have ended."""
        stage, iteration, fraction = self._latest
        self._shown = max(self._shown, fraction + ROUND_SHARE * done * max(0.98 - fraction, 0))
        if self._progress:
            self._progress(Progress(reason or stage, iteration, self._shown))


class Running(NamedTuple):
    name: str
    workspace: Workspace
    attempt: Attempt
    report: Reporter
    pauses: int = 0  # How often Dask has paused a worker that the job relied on.


def can_resume(error: BaseException) -> bool:
    """Whether the job was stopped by something other than its data or its owner."""
    passing = Paused | ClusterLost | WorkerSilent | StorageUnavailable | TooFewWorkers | SystemExit
    return isinstance(error, passing | NewerCheckpoint | NotInstalled) or is_passing(error)
