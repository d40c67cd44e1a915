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


class Running(NamedTuple):
    name: str
    workspace: Workspace
    attempt: Attempt
    report: Reporter


def can_resume(error: BaseException) -> bool:
    """Whether the job was stopped by something other than its data or its owner."""
    passing = Paused | ClusterLost | WorkerSilent | StorageUnavailable | TooFewWorkers | SystemExit
    return isinstance(error, passing | NewerCheckpoint | NotInstalled) or is_passing(error)
