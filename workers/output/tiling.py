"""Cuts the full-size outputs into tiles, such that each chunk has one writer."""

import itertools
import math
from typing import NamedTuple

from lrcore.engine.blocks import cut
from workers.storage.small_arrays import CHUNK_ENTRIES
from workers.storage.unfolding import Grid, Side


class Tiling(NamedTuple):
    """Windows of the unfolded matrix that each cover whole chunks of the output."""

    grid: Grid
    rows: list[slice]
    columns: list[slice]


def tiling(grid: Grid, most_entries: int, whole_samples: bool) -> Tiling:
    """Chunks follow the input's, so that writing reads each input chunk about once."""
    rows = min(grid.chunk_extent[0], math.isqrt(CHUNK_ENTRIES) * 4)
    span = grid.unfolded[1] if whole_samples else max(CHUNK_ENTRIES // rows, 1)
    if grid.chunk_extent[1] * rows <= most_entries:
        span = max(span, grid.chunk_extent[1])
    feature_chunks, columns = runs(grid.features, span)
    span = columns[0].stop
    fitting = max(CHUNK_ENTRIES // span, 1)
    rows = fitting // rows * rows or (rows if rows * span <= most_entries else fitting)
    sample_chunks, bands = runs(grid.samples, rows)
    chunked = grid._replace(chunks=grid.stored(sample_chunks, feature_chunks))
    return Tiling(chunked, merged(bands, most_entries // span), columns)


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
        chunks[axis] = length if count >= length else max(count // stored * stored or count, 1)
        if count:
            break
    return tuple(chunks), [
        slice(first + part.start, first + part.stop)
        for first in range(0, total, outer)
        for part in cut(outer, chunks[axis] * inner)
    ]
