"""What each job has claimed of the workers' memory. It is kept on the scheduler, so that jobs from
different processes see each other, and a claim lapses when its client goes."""

from typing import Any, NamedTuple

from dask.typing import Key
from distributed import Scheduler


class Claim(NamedTuple):
    """Bytes on each worker."""

    held: int  # For as long as the job runs.
    working: int  # While one of its tasks does. Tasks take turns, so these do not add up.


class Others(NamedTuple):
    edition: int
    jobs: Claim
    foreign: int  # What Dask holds for other things than jobs, on the fullest worker.


def read(token: str, dask_scheduler: Scheduler) -> Others:
    book = _book(dask_scheduler)
    claims = [claim for other, (_, claim) in book["claims"].items() if other != token]
    tokens = {token, *book["claims"]}
    jobs = Claim(sum(one.held for one in claims), max((one.working for one in claims), default=0))
    foreign = 0
    for worker in dask_scheduler.workers.values():
        theirs = (task for task in worker.has_what if not _is_ours(task.key, tokens))
        stored = sum(task.get_nbytes() for task in theirs) - worker.memory.spilled
        foreign = max(foreign, int(stored))
    return Others(book["edition"], jobs, foreign)


def enter(client: str, token: str, claim: Claim, edition: int, dask_scheduler: Scheduler) -> bool:
    """Fails if another job has made a claim since that edition was read."""
    book = _book(dask_scheduler)
    if book["edition"] != edition:
        return False
    book["claims"][token], book["edition"] = (client, claim), edition + 1
    return True


def withdraw(token: str, dask_scheduler: Scheduler) -> None:
    _book(dask_scheduler)["claims"].pop(token, None)


def _book(scheduler: Scheduler) -> dict[str, Any]:
    book: dict[str, Any] = vars(scheduler).setdefault("_lrcore", {"edition": 0, "claims": {}})
    book["claims"] = {k: one for k, one in book["claims"].items() if one[0] in scheduler.clients}
    return book


def _is_ours(key: Key, tokens: set[str]) -> bool:
    return isinstance(key, tuple) and len(key) == 3 and key[1] in tokens
