"""What a worker's process really holds, which is what Dask pauses it for."""

from importlib import import_module
from typing import Any

import numpy as np
import psutil
from distributed import get_worker

from lrcore.engine.linalg import outer_rows
from workers.clusters.allocator import hand_back
from workers.clusters.partitioning import IDLE_WORKER, MIB

AT_WORK = 45 * MIB  # What a job adds for good: its kernels, and the buffers of Zarr and Dask.


def load_libraries() -> None:
    import_module("workers.execution")
    outer_rows(np.ones((1, 1)))


def footprint() -> int:
    """A task: what its worker holds with all that a job loads, apart from the data in Dask's care.

    Where Dask heeds no limit, or other tasks are at work, the process's size tells nothing.
    """
    worker: Any = get_worker()
    memory = worker.memory_manager
    load_libraries()
    if not (memory.memory_limit and memory.memory_pause_fraction):
        return IDLE_WORKER
    if len(worker.state.all_running_tasks) == 1:
        hand_back()
        managed = getattr(getattr(worker.data, "fast", None), "total_weight", worker.state.nbytes)
        worker.lrcore_footprint = psutil.Process().memory_info().rss - managed + AT_WORK
    return int(getattr(worker, "lrcore_footprint", IDLE_WORKER))
