"""Keeps watch on a cluster's workers. No call here waits for one that has hung."""

import asyncio
import time
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from distributed import Client
from distributed.client import ClosedClientError

SILENT_SECONDS = 15.0
MOST_LENIENCY = 20.0  # By then, Dask itself gives a worker up.
PAUSED_SECONDS = 3.0  # Paused with nothing to finish, and so nothing that would free its memory.
FIXED_SIZE = "lrcore-workers"  # In the metadata of a cluster that will get no more than so many.
Workers = dict[str, dict[str, Any]]  # What the scheduler says of each, by address.


class Roll(NamedTuple):
    sound: Workers
    silent: Workers  # Their heartbeats have stopped, while those of others go on.
    stuck: Workers  # Dask has paused them for lack of memory, and they have not recovered.


class _History:
    """A worker that was only busy, with the GIL held, earns the cluster more time in future."""

    def __init__(self) -> None:
        self.leniency, self._last_seen = 1.0, dict[str, float]()
        self._paused_since: dict[str, float] = {}

    def stuck(self, workers: Workers) -> Workers:
        now = time.monotonic()
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address, worker in workers.items()
            if worker["status"] == "paused" and not _is_at_work(worker)
        }
        due = now - PAUSED_SECONDS
        return {k: workers[k] for k, since in self._paused_since.items() if since < due}

    def note(self, workers: Workers, silent: Workers) -> None:
        if any(
            k in workers and workers[k]["last_seen"] > seen for k, seen in self._last_seen.items()
        ):
            self.leniency = min(2 * self.leniency, MOST_LENIENCY)
        self._last_seen = {k: worker["last_seen"] for k, worker in silent.items()}


def _is_at_work(worker: dict[str, Any]) -> bool:
    counts = worker["metrics"].get("task_counts", {})
    return any(counts.get(state) for state in ("executing", "long-running", "cancelled"))


_histories: weakref.WeakKeyDictionary[Client, _History] = weakref.WeakKeyDictionary()


class Watch:
    def __init__(self, client: Client):
        self._client, self._scheduler_id = client, None
        self.identity: dict[str, Any] = {}

    def roll(self) -> Roll:
        client = self._client
        history = _histories.setdefault(client, _History())
        if client.status != "running":
            raise ClosedClientError("the connection was lost")
        self.identity = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=30)
        self._scheduler_id = self._scheduler_id or self.identity["id"]
        if self.identity["id"] != self._scheduler_id:
            raise ClosedClientError("it has restarted")
        workers = {k: w for k, w in self.identity["workers"].items() if "clos" not in w["status"]}
        # The larger the cluster, the slower Dask lets hearts beat.
        bound = history.leniency * (SILENT_SECONDS + len(workers) / 50)
        due = max((worker["last_seen"] for worker in workers.values()), default=0) - bound
        silent = {k: w for k, w in workers.items() if w["last_seen"] < due}
        history.note(workers, silent)
        heard = {k: w for k, w in workers.items() if k not in silent}
        stuck = history.stuck(heard)
        return Roll({k: w for k, w in heard.items() if k not in stuck}, silent, stuck)


def ask(
    client: Client,
    workers: Iterable[str],
    seconds: float,
    function: Callable[..., Any],
    *arguments: Any,
) -> dict[str, Any]:
    """The answers of those that give one in time."""

    async def one(worker: str) -> dict[str, Any]:
        try:
            asked = client.run(function, *arguments, workers=[worker], on_error="ignore")
            return dict(await asyncio.wait_for(asked, seconds))
        except (TimeoutError, OSError):
            return {}

    async def every() -> dict[str, Any]:
        answers = await asyncio.gather(*map(one, workers))
        return {worker: value for answer in answers for worker, value in answer.items()}

    return dict(client.sync(every))
