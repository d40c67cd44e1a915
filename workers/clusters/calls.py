"""How a task runs on its worker: it can be stopped, and it waits for storage that falters."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from distributed import get_worker

from lrcore.engine.memory_backend import as_step
from lrcore.engine.run import interruption
from lrcore.errors import Cancelled
from workers.clusters.allocator import reusing_memory
from workers.errors import StorageUnavailable
from workers.storage.patience import patiently, waiting_with
from workers.storage.workspace import Attempt

POLL_SECONDS = 0.25
STORAGE_TOPIC = "lrcore-storage"


class Call:
    """A function with its literal arguments, sealed so that Dask does not search them."""

    def __init__(self, attempt: Attempt, function: Callable[..., Any], *arguments: Any):
        self.attempt, self.function, self.arguments = attempt, function, arguments

    def __call__(self, *inputs: Any) -> Any:
        worker, due = get_worker(), time.monotonic() + POLL_SECONDS

        def check() -> None:
            nonlocal due
            if time.monotonic() > due:
                with waiting_with(None), contextlib.suppress(StorageUnavailable):
                    self.attempt.check()
                due = time.monotonic() + POLL_SECONDS

        def tell_of_wait(seconds: float) -> None:
            worker.log_event(STORAGE_TOPIC, self.attempt.token)
            task = worker.state.tasks.get(worker.get_current_task())
            if task is None or task.state == "cancelled":  # The marker may be out of reach too.
                raise Cancelled("The job has been stopped.")

        token = interruption.set(check)
        try:
            with (
                as_step(),
                reusing_memory(worker.memory_manager.memory_limit),
                waiting_with(tell_of_wait),
            ):
                return patiently(self.function, *self.arguments, *inputs)
        finally:
            interruption.reset(token)
