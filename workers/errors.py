"""What can go wrong with a job, beyond its data."""

from lrcore.errors import InputError


class NotFound(InputError):
    """Nothing is stored at a location."""


class Forbidden(InputError):
    """A location or a codec is not allowed."""


class Conflict(InputError):
    """The output is taken."""


class WorkersKilled(RuntimeError):
    """The job's tasks keep killing the workers that run them."""


class ClusterLost(ConnectionError):
    """The scheduler has gone. The job's checkpoint is kept, and running it again resumes it."""


class Paused(Exception):
    """The job is to stop for now, and keep its checkpoint."""
