"""What can go wrong with a job, beyond its data."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from lrcore.errors import InputError, TooLargeError


def extra(module: str) -> ModuleType:
    """Imports a library that only some file formats need."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"This file needs {module}. Install lrcore's `convert` extra.") from error


class NotFound(InputError):
    """Nothing is stored at a location."""


class Ambiguous(InputError):
    """A file holds several arrays. `choices` are their names."""

    def __init__(self, message: str, choices: Sequence[str] = ()):
        super().__init__(message)
        self.choices = list(choices)


class Forbidden(InputError):
    """A location or a codec is not allowed."""


class Conflict(InputError):
    """The output is taken."""


class NewerCheckpoint(InputError):
    """A later release wrote the checkpoint, so it is left as it is."""


class TooFewWorkers(TooLargeError):
    """A job that has begun does not fit the workers that are left. Its checkpoint is kept."""


class WorkersKilled(RuntimeError):
    """The job's tasks keep killing the workers that run them."""


class NotInstalled(RuntimeError):
    """Part of the cluster lacks lrcore. A checkpoint is kept."""


class ClusterLost(ConnectionError):
    """The scheduler has gone. The job's checkpoint is kept, and running it again resumes it."""


class StorageUnavailable(OSError):
    """The storage did not answer. The job's checkpoint is kept, and running it again resumes it."""


class Undeletable(OSError):
    """Something is still there after it was deleted."""

    def __str__(self) -> str:
        return f"{self.args[0]} could not be deleted. Check the permissions there, and delete it."


class WorkerSilent(Exception):
    """A worker that the job needs has hung. The job goes on without it, from its checkpoint."""


class WorkerPaused(WorkerSilent):
    """Dask has paused a worker that the job needs. The job goes on with a more cautious plan."""


class Paused(Exception):
    """The job is to stop for now, and keep its checkpoint."""
