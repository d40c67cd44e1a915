"""The errors that lrcore raises on purpose."""


class InputError(ValueError):
    """The data or the request cannot be used. The message names the cause and the remedy."""


class TooLargeError(InputError):
    """The job does not fit the memory or the limits that it was given."""


class Cancelled(Exception):
    """The job was asked to stop."""
