"""Every error as a problem document."""

import errno
import re
from http import HTTPStatus

from lrcore.errors import InputError, TooLargeError
from service.models import Problem
from workers.errors import Conflict, Forbidden, NotFound, StorageUnavailable, WorkersKilled

_KINDS = (
    (NotFound, 422, "no-such-store"),
    (Forbidden, 403, "not-allowed"),
    (Conflict, 409, "conflict"),
    (TooLargeError, 422, "too-large"),
    (InputError, 422, "bad-input"),
    (StorageUnavailable, 503, "storage-unavailable"),
    (WorkersKilled, 500, "workers-killed"),
)
_CREDENTIALS = re.compile(r"(?<=://)[^/@\s]+@|(?<=[?&])[^=&\s]*(?:Sig|Cred|Token|Key)[^&\s]*", re.I)


class Refusal(Exception):
    """An HTTP error that is about the request or the service, not about the data."""

    def __init__(self, status: int, detail: str, headers: dict[str, str] | None = None):
        super().__init__(detail)
        self.status, self.headers = status, headers


def problem(status: int, detail: str, kind: str | None = None) -> Problem:
    kind = kind or HTTPStatus(status).phrase.lower().replace(" ", "-")
    detail = _CREDENTIALS.sub("", detail).encode(errors="replace").decode()
    title = kind.replace("-", " ").capitalize()
    return Problem(type=f"urn:lrcore:{kind}", title=title, status=status, detail=detail)


def problem_of(error: BaseException) -> Problem:
    if isinstance(error, Refusal):
        return problem(error.status, str(error))
    for kind, status, name in _KINDS:
        if isinstance(error, kind):
            return problem(status, str(error), name)
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return problem(507 if full else 500, str(error), "storage")
    return problem(500, f"{type(error).__name__}: {error}. The service's log has the details.")
