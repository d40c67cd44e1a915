"""The back end for a matrix in this process's memory."""

import operator
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from lrcore.engine.blocks import (
    EXPANDED_ENTRIES,
    Array,
    Block,
    Sliceable,
    State,
    Values,
    Window,
    combine,
    cut,
    for_rows,
)
from lrcore.engine.sampling import is_long
from lrcore.engine.sources import ArraySource, View

T = TypeVar("T")
Item = TypeVar("Item")

CGROUP = Path("/sys/fs/cgroup")
ENTRIES_PER_THREAD = 100_000
BLOCK_ENTRIES = 1 << 24
LONG_BLOCK_ENTRIES = 1 << 21  # A long matrix's blocks are worked on one after another,
FEW_PASSES = 3  # and copies of them are kept only by a method that makes more passes than this.

_is_step = ContextVar("is_step", default=False)


@contextmanager
def as_step() -> Iterator[None]:
    """For work that is itself one of many at once, and so keeps to its own thread."""
    token = _is_step.set(True)
    try:
        with serial_blas():
            yield
    finally:
        _is_step.reset(token)


def free_threads() -> int:
    return 1 if _is_step.get() else available_threads()


def available_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _cpu_quota() or sys.maxsize)


@cache
def _cpu_quota() -> int | None:
    """In a container, which may use fewer cores than it sees."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(
                int, " ".join((CGROUP / name).read_text() for name in names).split()
            )
            return -(-quota // period) if quota > 0 else None
    return None


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(available_threads(), thread_name_prefix="lrcore")


class _SerialBlas:
    """Holds BLAS to one thread while any caller is inside: the blocks are the parallelism."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._controller: ThreadpoolController | None = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def in_threads(function: Callable[[Item], T], items: Sequence[Item], threads: int) -> list[T]:
    if threads == 1 or len(items) == 1 or _is_step.get():
        return [function(item) for item in items]
    context = copy_context()  # It holds NumPy's `errstate` too.
    context.run(_is_step.set, True)
    return list(_pool(os.getpid()).map(lambda item: context.copy().run(function, item), items))


class MemoryMatrix:
    """Implements `Matrix` with threads. A block is a view of the input where it can be."""

    def __init__(self, view: View, threads: int = 1, block_rows: int | None = None):
        self._view = view
        self.shape, self.dtype, self.entries = view.shape, view.dtype, view.entries
        self.threads = threads
        height, width = self.shape
        size = height * width if view.entries is None else view.entries
        count = max(1, min(threads, size // ENTRIES_PER_THREAD))
        long = is_long(self.shape, self.entries)
        count *= 1 + size // (count * (LONG_BLOCK_ENTRIES if long else BLOCK_ENTRIES))
        self._unkept_reads = FEW_PASSES * count * long
        if view.entries is None and view.stored_entries is not None:
            block_rows = block_rows or min(max(EXPANDED_ENTRIES // width, 32), -(-height // count))
        self._spans = list(cut(height, block_rows or -(-height // count)))
        self._states: list[State] = [{} for _ in self._spans]
        self._data: dict[int, Values] = {}
        self._transposed: MemoryMatrix | None = None

    @classmethod
    def of(cls, data: Array, block_rows: int | None = None) -> "MemoryMatrix":
        return cls(View(ArraySource(data)), block_rows=block_rows)

    def sum(self, step: Callable[..., T], *shared: Any) -> T:
        def apply(number: int) -> T:
            rows = self._spans[number]
            block = Block(rows, partial(self._load, number), self._states[number])
            return step(block, *for_rows(shared, rows))

        def add_up(numbers: slice) -> T:
            total = apply(numbers.start)
            for number in range(numbers.start + 1, numbers.stop):
                total = combine([total, apply(number)])
            return total

        shares = list(cut(len(self._spans), -(-len(self._spans) // self.threads)))
        total: T = combine(in_threads(add_up, shares, self.threads))
        return total

    def map(self, windows: Sequence[Window]) -> list[Any]:
        def apply(window: Window) -> Any:
            return window.function(self._view.read(window.rows, window.columns), *window.arguments)

        return in_threads(apply, windows, self.threads)

    def call(self, calls: Sequence[Callable[[], T]]) -> list[T]:
        return in_threads(operator.call, calls, self.threads)

    def store(self, shape: tuple[int, ...], dtype: DTypeLike, axis: int = 0) -> Sliceable:
        return np.empty(shape, dtype)

    def sample(self, rows: Array) -> "MemoryMatrix":
        values = self._view.read(rows, slice(0, self.shape[1]))
        return MemoryMatrix(View(ArraySource(values)), self.threads)

    def transposed(self) -> "MemoryMatrix":
        if self._transposed is None:
            self._transposed = MemoryMatrix(self._view.transposed(), self.threads)
        return self._transposed

    def rescale(self, rows: Sliceable, columns: Sliceable) -> None:
        self._view = replace(self._view, units=(rows, columns))
        self._data.clear()
        self._transposed = None

    def original(self) -> "MemoryMatrix":
        return MemoryMatrix(View(self._view.source), self.threads)

    def _load(self, number: int) -> Values:
        if (data := self._data.get(number)) is None:
            data = self._view.read_stored(self._spans[number], slice(0, self.shape[1]))
            self._unkept_reads -= 1
            if self._unkept_reads < 0:
                self._data[number] = data
        return self._view.expanded(data)
