"""One job's use of a Dask client: naming tasks, waiting for them, and stopping them."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NoReturn

from dask.task_spec import Task, TaskRef
from distributed import Client, Future, KilledWorker, LocalCluster, Worker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from lrcore.errors import Cancelled
from workers.clusters import ledger
from workers.clusters.allocator import hand_back
from workers.clusters.calls import POLL_SECONDS, STORAGE_TOPIC, Call
from workers.clusters.footprint import footprint
from workers.clusters.graphs import Planned, graph_of
from workers.clusters.partitioning import Resources
from workers.clusters.watch import FIXED_SIZE, Roll, Watch, Workers, ask
from workers.errors import ClusterLost, TooFewWorkers, WorkerPaused, WorkerSilent, WorkersKilled
from workers.storage import patience
from workers.storage.workspace import Attempt

# An adaptive cluster starts a thread for every ten tasks that wait.
TASKS_PER_THREAD, MOST_WANTED = 10, 128
WAITING = "waiting for workers"
PAUSED = "waiting for workers, which are paused for lack of memory"
STUCK_SECONDS = 20.0  # For one of them to recover, once the job has let go of its own data.
_GONE = "The scheduler has gone. Run the job again to resume it."

# Factors are meant to travel with their tasks: scattered data dies with its worker.
warnings.filterwarnings("ignore", "Sending large graph")


class Session:
    """`tick` is called while waiting, with the reason if there is one, and the share of the
    awaited tasks that have ended. It may raise."""

    def __init__(
        self,
        client: Client,
        name: str,
        attempt: Attempt,
        tick: Callable[..., None],
    ):
        self.client, self.name, self.attempt, self._tick = client, name, attempt, tick
        self._numbers = itertools.count()
        self._futures: list[Future] = []
        self._started: weakref.WeakSet[Future] = weakref.WeakSet()
        self._watch, self._roll, self._roll_due = Watch(client), Roll({}, {}, {}), 0.0
        self._demand: list[Future] = []
        self._confined: set[str] = set()  # Where tasks were made to stay.
        self._claimed = False

    def resources(self, wanted: int = 1) -> Resources:
        """Waits until there is a worker. A cluster that can grow is asked for `wanted` threads."""
        due = time.monotonic() + STUCK_SECONDS
        while not (workers := self._workers().sound):
            if not (stuck := self._roll.stuck):
                due = time.monotonic() + STUCK_SECONDS
            elif time.monotonic() > due:
                raise _all_paused(stuck)
            ask(self.client, stuck, 2, hand_back)
            self._ask_for(wanted)
            self.pause(PAUSED if stuck else WAITING)
        found = Resources.of({k: (w["nthreads"], w["memory_limit"]) for k, w in workers.items()})
        if found.total_threads < wanted:
            self._ask_for(wanted)
        return found

    def footprint(self, workers: Sequence[str]) -> int:
        """Of the largest of these workers."""
        tasks = [self.task("measure", footprint, worker=one, priority=20) for one in workers]
        return int(max(self.run(tasks)))

    def most_workers(self) -> int | None:
        """If the cluster is on this machine, and does not grow by itself."""
        cluster = self.client.cluster
        if isinstance(cluster, LocalCluster) and not getattr(cluster, "_adaptive", None):
            return len(cluster.worker_spec)
        with self.translated():
            most: int | None = self.client.get_metadata([FIXED_SIZE], None)
        return most

    def pause(self, reason: str) -> None:
        for _ in range(2):
            self._tick(reason)
            time.sleep(POLL_SECONDS)

    def _ask_for(self, threads: int) -> None:
        """With tasks that no worker can take, and that stay until the job ends."""
        count = TASKS_PER_THREAD * min(threads, MOST_WANTED) if threads > 1 else 1
        numbers = range(len(self._demand), count)
        if keys := [(f"room-for-{self.name}", self.attempt.token, -1 - k) for k in numbers]:
            with self.translated():
                self._demand += self.client.map(
                    abs, numbers, key=keys, resources={"lrcore-room": 1}
                )

    def on_scheduler(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.translated():
            return self.client.run_on_scheduler(function, *arguments)

    def claim(self, claim: ledger.Claim, edition: int) -> bool:
        self._claimed = True
        return bool(
            self.on_scheduler(ledger.enter, self.client.id, self.attempt.token, claim, edition)
        )

    def withdraw(self) -> None:
        if self._claimed:
            self._claimed = False
            self.on_scheduler(ledger.withdraw, self.attempt.token)

    def task(
        self,
        name: str,
        function: Callable[..., Any],
        *arguments: Any,
        inputs: Sequence[Any] = (),
        worker: str | None = None,
        priority: int = 0,
    ) -> Planned:
        """The call `function(*arguments, *inputs)`, where `inputs` may be tasks or futures."""
        key = (f"{name.replace('_', '-')}-{self.name}", self.attempt.token, next(self._numbers))
        needs = [TaskRef(one.key) if isinstance(one, Planned | Future) else one for one in inputs]
        task = Task(key, Call(self.attempt, function, *arguments), *needs)
        return Planned(key, task, inputs, [worker] if worker else [], priority)

    def start(self, tasks: Sequence[Planned]) -> list[Future]:
        """Send tasks, with those that they need, as one graph: each message costs the scheduler."""
        # Dask would give a hung worker, which looks idle, any task that is free to move.
        sound = list(self._roll.sound) if self._roll.silent or self._roll.stuck else []
        self._confined = set(sound) or self._confined
        graph = graph_of(self.name, tasks, sound)
        with self.translated():
            keys = [one.key for one in tasks]
            futures = list(self.client.get(graph, keys, sync=False, fifo_timeout="100ms"))
        self._started.update(futures)
        return futures

    def run(self, tasks: Sequence[Planned], poll: Callable[[], None] | None = None) -> list[Any]:
        return self.gather(self.start(tasks), poll) if tasks else []

    def gather(
        self, futures: Sequence[Future], poll: Callable[[], None] | None = None
    ) -> list[Any]:
        self._futures, watched = list(futures), futures[:: 1 + len(futures) // 200]
        self._tick(None)
        with self.translated():
            loop: Any = self.client.loop
            gathering = asyncio.run_coroutine_threadsafe(self._outcome(futures), loop.asyncio_loop)
        while not concurrent.futures.wait([gathering], POLL_SECONDS).done:
            self._tick(self._hold_up(), sum(one.done() for one in watched) / len(watched))
            if poll:
                poll()
        with self.translated():
            values, error = gathering.result()
        if error:
            self._raise(error)
        self._futures = []
        return values

    async def _outcome(self, futures: Sequence[Future]) -> tuple[list[Any], Exception | None]:
        """A task's own error is kept apart from the connection's, which may be of its type."""
        try:
            return await self.client.gather(futures, asynchronous=True), None
        except Exception as error:
            if not any(future.status == "error" for future in futures):
                raise
            return [], error

    def _raise(self, error: Exception) -> NoReturn:
        if isinstance(error, KilledWorker):
            task = error.task[0] if isinstance(error.task, tuple) else error.task
            raise WorkersKilled(
                f"The task {task} killed {error.allowed_failures + 1} workers, most likely by "
                "running them out of memory. Give them more, or lower the rank; see their logs."
            ) from None
        if isinstance(error, Cancelled):  # While the driver has cancelled nothing.
            self._tick(None)
            raise OSError(str(error)) from error
        raise error

    def drain(self) -> None:
        """Cancel what is queued and let what is running end, so that nothing writes afterwards."""
        with contextlib.suppress(Exception):  # If the cluster has gone, so have the tasks.
            self.client.cancel(self._futures, force=True)
            self._futures = []
            deadline, busy = time.monotonic() + 30, list(self._workers().sound)
            while busy and time.monotonic() < deadline and self.client.status == "running":
                answers = ask(self.client, busy, 3, _executing, self.attempt.token)
                busy = [worker for worker, is_busy in answers.items() if is_busy]
                time.sleep(0.05 * bool(busy))

    def close(self) -> None:
        """Free what the workers hold, which would otherwise wait for the garbage collector."""
        with contextlib.suppress(AttributeError, RuntimeError, OSError):  # The client has closed.
            for future in (*self._started, *self._demand):
                future.release()
            if self.client.status == "running":
                self.withdraw()

    def _hold_up(self) -> str | None:
        sound, silent, stuck = self._workers()
        if stuck and (not sound or self._relies_on(list(stuck))):
            raise WorkerPaused
        if (silent and self._relies_on(list(silent))) or (
            self._confined and not self._confined & set(sound)
        ):
            raise WorkerSilent
        if not sound:
            self._ask_for(1)
            return WAITING
        if {worker["status"] for worker in sound.values()} == {"paused"}:
            return PAUSED
        return patience.WAITING if self._storage_falters() else None

    def _relies_on(self, workers: list[str]) -> bool:
        token = self.attempt.token
        with self.translated():
            running, holding = self.client.processing(workers), self.client.has_what(workers)
        return any(
            token in str(key) for keys in (*running.values(), *holding.values()) for key in keys
        )

    def _storage_falters(self) -> bool:
        """Tasks say so for as long as they wait."""
        with self.translated():
            times = [
                when
                for when, token in self.client.get_events(STORAGE_TOPIC)
                if token == self.attempt.token
            ]
        newest = max((worker["last_seen"] for worker in self._roll.sound.values()), default=0)
        return bool(times) and times[-1] > newest - 1

    def _workers(self) -> Roll:
        if time.monotonic() >= self._roll_due:
            with self.translated():
                self._roll = self._watch.roll()
            # Asking in every round would slow small jobs, and tie up the scheduler.
            self._roll_due = time.monotonic() + 0.1 + len(self._roll.sound) / 100
        return self._roll

    @contextlib.contextmanager
    def translated(self) -> Iterator[None]:
        """Around talk with the scheduler, and nothing else."""
        try:
            yield
        except (CancelledError, ClosedClientError, CommClosedError, TimeoutError) as error:
            raise ClusterLost(_GONE) from error
        except Exception as error:
            closed = self.client.status != "running"
            if isinstance(error, OSError) or (
                closed and isinstance(error, AttributeError | RuntimeError)
            ):
                raise ClusterLost(_GONE) from error
            raise


def _all_paused(workers: Workers) -> TooFewWorkers:
    held, limit = min((one["metrics"]["memory"], one["memory_limit"]) for one in workers.values())
    return TooFewWorkers(
        "Dask has paused every worker for lack of memory. With none of this job's data, the "
        f"smallest holds {held >> 20:,} MiB of its {limit >> 20:,}. Restart them, or give them "
        "more; then run the job again to resume it."
    )


def _executing(token: str, dask_worker: Worker) -> bool:
    return any(token in str(task.key) for task in dask_worker.state.all_running_tasks)
