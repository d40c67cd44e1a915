"""Cuts the full-size outputs into tiles, such that each chunk has one writer."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from lrcore.engine.blocks import cut
from workers.storage.small_arrays import CHUNK_ENTRIES
from workers.storage.unfolding import Grid, Side


class Tiling(NamedTuple):
    """Windows of the unfolded matrix that each cover whole chunks of the output."""

    grid: Grid
    rows: list[slice]
    columns: list[slice]
    together: tuple[int, int] = (1, 1)  # So many tiles, each way, lie in one chunk of the input.

    def groups(self) -> Iterator[list[tuple[slice, slice]]]:
        """The tiles that are read together, or each would decode that chunk again."""
        for down in cut(len(self.rows), self.together[0]):
            for across in cut(len(self.columns), self.together[1]):
                yield list(itertools.product(self.rows[down], self.columns[across]))


def tiling(grid: Grid, most_entries: int, whole_samples: bool) -> Tiling:
    """Chunks follow the input's, so that writing reads each input chunk about once."""
    width, (tall, wide) = grid.unfolded[1], grid.chunk_extent
    rows = _part_of(tall, max(math.isqrt(CHUNK_ENTRIES) * 4, CHUNK_ENTRIES // width))
    span = width if whole_samples else max(CHUNK_ENTRIES // rows, 1)
    if wide * rows <= most_entries:
        span = max(span, wide)
    feature_chunks, columns = runs(grid.sides[1], span)
    span = columns[0].stop
    fitting = max(CHUNK_ENTRIES // span, 1)
    if rows == tall or rows * span > most_entries:
        rows = fitting // rows * rows or (rows if rows * span <= most_entries else fitting)
    sample_chunks, bands = runs(grid.sides[0], rows)
    chunked = replace(grid, chunks=grid.by_axis(sample_chunks, feature_chunks))
    most = most_entries // span
    bands = merged(bands, most // tall * tall or rows)
    together = max(tall // bands[0].stop, 1), max(wide // span, 1)
    if math.prod(together) * bands[0].stop * span > max(most_entries, math.prod(grid.chunks)):
        together = 1, 1
    return Tiling(chunked, bands, columns, together)


def _part_of(length: int, most: int) -> int:
    """Up to `most`. If it can be, it divides the `length`."""
    counts = range(math.ceil(length / most), math.ceil(2 * length / most) + 1)
    return next((length // count for count in counts if length % count == 0), most)


def merged(parts: list[slice], most: int) -> list[slice]:
    """Neighbours are joined, up to a length of `most`."""
    count = max(most // parts[0].stop, 1)
    edges = [run.start for run in parts[::count]] + [parts[-1].stop]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def runs(side: Side, most: int) -> tuple[tuple[int, ...], list[slice]]:
    """Chunks that are each one run of about `most` flat positions, and those runs."""
    chunks, total = list(side.shape), math.prod(side.shape)
    inner = total
    for axis, (length, stored) in enumerate(zip(*side, strict=True)):
        outer, inner = inner, inner // length
        count = most // inner
        chunks[axis] = (
            length
            if count >= length
            else count // stored * stored or _part_of(stored, max(count, 1))
        )
        if count:
            break
    return tuple(chunks), [
        slice(first + part.start, first + part.stop)
        for first in range(0, total, outer)
        for part in cut(outer, chunks[axis] * inner)
    ]
