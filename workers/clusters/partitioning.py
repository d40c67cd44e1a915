"""The workers' resources, and how a matrix is cut up among them."""

import math
from typing import Literal, NamedTuple

import psutil

MIB = 1 << 20
IDLE_WORKER = 260 * MIB  # With its libraries and kernels, where that cannot be measured.
LARGEST_BLOCK = 31 * MIB  # Larger arrays are never reused by glibc.
LARGEST_PARTITION = 512 * MIB  # So that no task keeps other jobs waiting for long.
LEAST_PARTITION_ROWS = 4096  # To repay the task's sum, which is as large as the shared factor.
BYTES_PER_ENTRY = 16
SHARES, LEAST_SHARE_ROWS = 12, 200


class Resources(NamedTuple):
    workers: tuple[str, ...]
    threads: int  # Of each worker, at the most.
    total_threads: int
    memory: int  # Of each worker, at the least.
    taken: int = 0  # Of that, by what others hold.
    others_working: int = 0  # What the tasks of other jobs need beside it.
    idle: int = IDLE_WORKER  # What the largest process holds, apart from the data in Dask's care.

    @property
    def share(self) -> float:
        """The memory of each thread."""
        return self.memory / self.threads

    @classmethod
    def of(cls, workers: dict[str, tuple[int, int | None]]) -> "Resources":
        """From each worker's threads and memory limit."""
        threads = [count for count, _ in workers.values()]
        unlimited = psutil.virtual_memory().total // len(workers)
        memory = min(limit or unlimited for _, limit in workers.values())
        return cls(tuple(sorted(workers)), max(threads), sum(threads), memory)


class Plan(NamedTuple):
    """`single` is one task. `resident` keeps blocks and their state in the workers' memory;
    `streaming` reads them from storage in every round."""

    mode: Literal["single", "resident", "streaming"]
    block_bytes: int
    block_rows: int
    peak_bytes: int  # Of each worker.
    held_bytes: int = 0  # Of that, what stays between tasks.

    @property
    def tile_bytes(self) -> int:
        """Of the output. Small tiles reuse freed memory, but very wide rows need a block's room."""
        wide = self.block_bytes > 8 * LARGEST_BLOCK
        return self.block_bytes if wide else min(self.block_bytes, 16 * MIB)


def even_rows(height: int, most: int, threads: int) -> int:
    """Rows for each block, such that every thread gets as many, and later workers can get some."""
    count = max(height / max(most, 1), min(SHARES, height // LEAST_SHARE_ROWS), 1)
    count = threads * math.ceil(count / threads)
    return math.ceil(height / count)


def partition_count(height: int, row_bytes: int, threads: int) -> int:
    rows = max(LARGEST_PARTITION // row_bytes, LEAST_PARTITION_ROWS)
    return threads * math.ceil(height / rows / threads)
