"""Tells a storage's faults from faults in the data, and waits for those that pass."""

import contextlib
import errno
import os
import random
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from lrcore.errors import InputError
from workers.errors import StorageUnavailable

T = TypeVar("T")
WAITING = "waiting for storage"
LONGEST_PAUSE = 15.0
_PASSING = (
    "EIO", "EBUSY", "EAGAIN", "ETIMEDOUT", "ESTALE", "EREMOTEIO", "ENOTCONN", "ECONNRESET",
    "ECONNREFUSED", "ECONNABORTED", "ENETDOWN", "ENETUNREACH", "EHOSTDOWN", "EHOSTUNREACH",
)  # fmt: skip
_NUMBERS = {getattr(errno, name) for name in _PASSING if hasattr(errno, name)}
# The base classes of a failed connection, in the libraries that stores are reached through.
_BROKEN_LINKS = {
    "botocore.ConnectionError", "botocore.HTTPClientError", "botocore.IncompleteReadError",
    "aiohttp.ClientConnectionError", "aiohttp.ClientPayloadError", "httpx.TransportError",
    "fsspec.FSTimeoutError", "azure.ServiceRequestError", "azure.ServiceResponseError",
}  # fmt: skip
# Called every moment of a wait, with the seconds left; it may raise. Without one, nothing waits.
_watcher: ContextVar[Callable[[float], object] | None] = ContextVar("watcher", default=None)


def is_passing(error: BaseException) -> bool:
    if isinstance(error, StorageUnavailable | InputError):
        return False
    if "CERTIFICATE_VERIFY_FAILED" in str(error):  # It comes as a failed connection.
        return False
    # Before Python 3.11.8, threads that read .npy headers at once can trip each other (gh-106905).
    if isinstance(error, SystemError) and "AST constructor" in str(error):
        return True
    kinds = {f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(error).__mro__}
    status = _status(error) or _status(error.__cause__)
    if kinds & _BROKEN_LINKS or status >= 500 or status in (408, 429):
        return True
    return isinstance(error, OSError) and error.errno in _NUMBERS


def _status(error: Any) -> int:
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return int(response.get("ResponseMetadata", {}).get("HTTPStatusCode") or 0)
    found = [
        getattr(one, name, None) for one in (error, response) for name in ("status_code", "code")
    ]
    return next((status for status in found if isinstance(status, int)), 0)


@contextlib.contextmanager
def waiting_with(watcher: Callable[[float], object] | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def patiently(action: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Repeats `action` through passing faults, at growing intervals, for LRCORE_STORAGE_SECONDS."""
    waited, pause = 0.0, 0.25
    while True:
        try:
            return action(*arguments, **options)
        except Exception as error:
            if not is_passing(error):
                raise
            watcher, failed = _watcher.get(), time.monotonic()
            if not watcher or waited >= float(os.environ.get("LRCORE_STORAGE_SECONDS") or 600):
                raise unavailable(error) from error
        due = failed + pause * random.uniform(0.7, 1)
        while (left := due - time.monotonic()) > 0:
            watcher(left)
            time.sleep(min(left, 0.25))
        waited, pause = waited + pause, min(2 * pause, LONGEST_PAUSE)


def unavailable(error: BaseException) -> StorageUnavailable:
    return StorageUnavailable(
        f"The storage does not answer ({type(error).__name__}: {error}). Nothing is wrong with the "
        "data. Run the job again once it does, and it goes on from its last checkpoint."
    )
