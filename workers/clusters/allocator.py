"""Keeps a process's memory close to what it uses, where the C library is glibc.

Dask has every freed array handed back at once, so each tile would fault in new pages. But freed
memory that is kept counts against a worker's limit, and would leave it paused for good.
"""

import contextlib
import ctypes
import functools
from collections.abc import Iterator

import psutil

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
CROWDED = 0.5  # Dask starts to spill at 0.6 of the limit.


@functools.cache
def _glibc(largest_kept: int, most_kept: int) -> None:
    """Sets the size of the largest freed array that is kept for reuse, and of all of them."""
    with contextlib.suppress(OSError, AttributeError):
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(_ARENA_MAX, 1)  # Each of Zarr's threads would keep freed memory of its own.
        library.mallopt(_MMAP_THRESHOLD, largest_kept)
        library.mallopt(_TRIM_THRESHOLD, most_kept)


def keep_no_freed_arrays() -> None:
    """For the service, which would otherwise stay as large as its largest job made it."""
    import pyarrow

    _glibc(1 << 20, 4 << 20)
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())  # Its own keeps what is freed.


def hand_back() -> None:
    """Return to the system what has been freed."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


@contextlib.contextmanager
def reusing_memory(limit: int | None) -> Iterator[None]:
    """Freed memory is kept for reuse, until the process nears its `limit`."""
    limit = limit or psutil.virtual_memory().total // 2
    _glibc(32 << 20, min(limit // 16, 512 << 20))
    try:
        yield
    finally:
        if psutil.Process().memory_info().rss > CROWDED * limit:
            hand_back()
