"""One job's use of a Dask client: naming tasks, waiting for them, and stopping them."""

import contextlib
import itertools
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef
from distributed import Client, Future, KilledWorker, get_worker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.run import interruption
from lrcore.errors import Cancelled
from workers.clusters.allocator import reusing_memory
from workers.clusters.partitioning import Resources
from workers.errors import ClusterLost, WorkersKilled
from workers.storage.workspace import Attempt

POLL_SECONDS = 0.25
WATCHED = 16  # Workers asked after at each poll; describing a thousand would tie up the scheduler.
WAITING = "waiting for workers"
PAUSED = "waiting for workers, which are paused for lack of memory"
_GONE = "The scheduler has gone. Run the job again to resume it."

# Factors are meant to travel with their tasks: scattered data dies with its worker.
warnings.filterwarnings("ignore", "Sending large graph")


class Planned(NamedTuple):
    """A task that has not been sent yet."""

    key: tuple[str, str, int]
    task: Task
    inputs: Sequence[Any]
    workers: list[str]  # Where it had best run.
    priority: int


class Call:
    """A function with its literal arguments, sealed so that Dask does not search them."""

    def __init__(self, attempt: Attempt, function: Callable[..., Any], *arguments: Any):
        self.attempt, self.function, self.arguments = attempt, function, arguments

    def __call__(self, *inputs: Any) -> Any:
        due = time.monotonic() + POLL_SECONDS

        def check() -> None:
            nonlocal due
            if time.monotonic() > due:
                self.attempt.check()
                due = time.monotonic() + POLL_SECONDS

        token = interruption.set(check)
        try:
            with serial_blas(), reusing_memory(get_worker().memory_manager.memory_limit):
                return self.function(*self.arguments, *inputs)
        finally:
            interruption.reset(token)


def check_interruption() -> None:
    """In a task: raises if the job has been stopped."""
    if check := interruption.get():
        check()


class Session:
    """`tick` is called while waiting, with the reason if there are no workers; it may raise."""

    def __init__(
        self, client: Client, name: str, attempt: Attempt, tick: Callable[[str | None], None]
    ):
        self.client, self.name, self.attempt, self._tick = client, name, attempt, tick
        self._numbers = itertools.count()
        self._futures: list[Future] = []
        self._started: weakref.WeakSet[Future] = weakref.WeakSet()
        self._scheduler_id: str | None = None

    def resources(self) -> Resources:
        """Waits until there is a worker."""
        while not (workers := self._workers()):
            self._tick(WAITING)
            time.sleep(POLL_SECONDS)
        return Resources.of({k: (w["nthreads"], w["memory_limit"]) for k, w in workers.items()})

    def task(
        self, name: str, function: Callable[..., Any], *arguments: Any,
        inputs: Sequence[Any] = (), worker: str | None = None, priority: int = 0,
    ) -> Planned:  # fmt: skip
        """The call `function(*arguments, *inputs)`, where `inputs` may be tasks or futures."""
        key = (f"{name.replace('_', '-')}-{self.name}", self.attempt.token, next(self._numbers))
        needs = [TaskRef(one.key) if isinstance(one, Planned | Future) else one for one in inputs]
        task = Task(key, Call(self.attempt, function, *arguments), *needs)
        return Planned(key, task, inputs, [worker] if worker else [], priority)

    def start(self, tasks: Sequence[Planned]) -> list[Future]:
        """Send tasks, with those that they need, as one graph: each message costs the scheduler."""
        found, unseen = {}, list(tasks)
        while unseen:
            if (one := unseen.pop()).key not in found:
                found[one.key] = one
                unseen += [need for need in one.inputs if isinstance(need, Planned)]
        annotations = {
            "workers": {key: one.workers for key, one in found.items()}.get,
            "priority": {key: one.priority for key, one in found.items()}.get,
            "allow_other_workers": True,
        }
        layer = MaterializedLayer({key: one.task for key, one in found.items()}, annotations)
        graph = HighLevelGraph({self.name: layer}, {self.name: set()})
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
        self._futures = list(futures)
        with self.translated():
            self._tick(None)
            for future in futures:
                while not _settles(future):
                    self._tick(self._hold_up())
                    if failed := [other for other in futures if other.status == "error"]:
                        failed[0].result()
                    if poll:
                        poll()
            values: list[Any] = self.client.gather(futures)
        self._futures = []
        return values

    def drain(self) -> None:
        """Cancel what is queued and let what is running end, so that nothing writes afterwards."""
        with contextlib.suppress(Exception):  # If the cluster has gone, so have the tasks.
            self.client.cancel(self._futures, force=True)
            self._futures = []
            deadline = time.monotonic() + 30
            while time.monotonic() < deadline and self.client.status == "running":
                busy = self.client.run(_executing, self.attempt.token, on_error="ignore")
                if not any(busy.values()):
                    return
                time.sleep(0.05)

    def close(self) -> None:
        """Free what the workers hold, which would otherwise wait for the garbage collector."""
        with contextlib.suppress(AttributeError, RuntimeError):  # The client has closed.
            for future in list(self._started):
                future.release()

    def _hold_up(self) -> str | None:
        states = {worker["status"] for worker in self._workers(WATCHED).values()}
        return WAITING if not states else PAUSED if states == {"paused"} else None

    def _workers(self, most: int = -1) -> dict[str, Any]:
        with self.translated():
            if self.client.status != "running":
                raise ClosedClientError
            identity = self.client.sync(
                self.client.scheduler.identity, n_workers=most, callback_timeout=20
            )
            self._scheduler_id = self._scheduler_id or identity["id"]
            if identity["id"] != self._scheduler_id:
                raise ClosedClientError
            return dict(identity["workers"])

    @contextlib.contextmanager
    def translated(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            task = error.task[0] if isinstance(error.task, tuple) else error.task
            raise WorkersKilled(
                f"The task {task} killed {error.allowed_failures + 1} workers, most likely by "
                "running them out of memory. Give them more, or lower the rank; see their logs."
            ) from None
        except (CancelledError, ClosedClientError, CommClosedError, TimeoutError) as error:
            raise ClusterLost(_GONE) from error
        except Cancelled as error:  # From a task, while the driver has cancelled nothing.
            self._tick(None)
            raise OSError(str(error)) from error
        except Exception as error:
            closed = self.client.status != "running"
            if closed and isinstance(error, OSError | AttributeError | RuntimeError):
                raise ClusterLost(_GONE) from error
            raise


def _settles(future: Future) -> bool:
    try:
        if future.status not in ("finished", "error"):
            future.exception(timeout=POLL_SECONDS)
    except TimeoutError:
        return False
    return True


def _executing(token: str, dask_worker: Any) -> bool:
    return any(token in str(task.key) for task in dask_worker.state.all_running_tasks)
