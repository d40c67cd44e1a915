"""Refuses a file by what its header says, before anything of that size is allocated."""

import math
import shutil
from collections.abc import Sequence

from lrcore.errors import InputError, TooLargeError

# An array with more cells than this is not made dense if less than that share of them is stored.
LARGE, LEAST_FILLED = 10**8, 0.01
BEST_COMPRESSION = 100  # That a conversion can hope for.
ENTRY_BYTES = 24  # Of a sparse matrix, while it is read and rearranged.


def sides(shape: Sequence[int]) -> str:
    return " x ".join(f"{side:,}" for side in shape)


def refuse_beyond_memory(what: str, needed: int, remedy: str = "Split it.") -> None:
    """For what has to be read in one piece."""
    if needed < 1 << 26:  # Not worth importing Dask for.
        return
    from distributed.system import MEMORY_LIMIT  # The machine's, or its container's.

    if needed > MEMORY_LIMIT:
        raise TooLargeError(
            f"{what} takes {needed / 2**30:,.1f} GiB in one piece, and there is "
            f"{MEMORY_LIMIT / 2**30:,.1f} GiB of memory. {remedy}"
        )


def refuse_beyond_disk(shape: Sequence[int], itemsize: int, folder: str) -> None:
    needed, free = math.prod(shape) * itemsize, shutil.disk_usage(folder).free
    if needed > BEST_COMPRESSION * free:
        raise TooLargeError(
            f"The array is {sides(shape)}, or {needed / 2**30:,.1f} GiB, and the disk has "
            f"{free / 2**30:,.1f} GiB free. Split it, or put the output somewhere else."
        )


def refuse_cut_short(what: str, needed: int, held: int) -> None:
    if needed > held:
        raise InputError(
            f"{what} is cut short: by its header it needs {needed:,} bytes, and it holds "
            f"{held:,}. Copy or save it again."
        )


def refuse_nearly_empty(what: str, shape: Sequence[int], stored: int, remedy: str) -> None:
    cells = math.prod(shape)
    if cells > LARGE and stored < LEAST_FILLED * cells:
        raise TooLargeError(
            f"{what} is {sides(shape)}, but only {stored:,} of those entries are stored. {remedy}"
        )
