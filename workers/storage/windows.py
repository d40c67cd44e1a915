"""Cuts an unfolded array into windows of a bounded size, so that a chunk is decoded about once."""

import math
from collections.abc import Iterator

from lrcore.engine.blocks import cut
from workers.storage.unfolding import Grid, Side


def windows(grid: Grid, usual: int, most: int, rank: int) -> Iterator[tuple[slice, slice]]:
    """Each is a box of the array, of `usual` entries; or up to `most`, to take chunks whole.

    No side is shorter than `rank`, if that can be: the factors would outweigh the window.
    """
    turned = 0 not in grid.sample_axes
    first, other = grid.sides[:: -1 if turned else 1]
    down, across = (
        min(math.ceil(max(rank, 1) / one.chunk_extent) * one.chunk_extent, math.prod(one.shape))
        for one in (first, other)
    )
    whole = math.prod(other.shape)
    if down * whole <= most:  # The windows then follow the array's own order.
        across = whole
    elif down * across <= most:
        across *= max(usual // (down * across), 1)
    else:
        across = min(across, max(most // down, math.isqrt(most)))
    down = usual // across // down * down or max(min(down, most // across), 1)
    for along in _runs(first, down):
        for run in _runs(other, across):
            yield (run, along) if turned else (along, run)


def _runs(side: Side, most: int) -> Iterator[slice]:
    """Of flat positions. Each is a box: a stretch of one axis, with the whole of those after it."""
    total = outer = inner = math.prod(side.shape)
    for length in side.shape:
        outer, inner = inner, inner // length
        if inner <= most:
            break
    for start in range(0, total, outer):
        for run in cut(outer, most // inner * inner):
            yield slice(start + run.start, start + run.stop)
