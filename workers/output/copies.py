"""Arrays that are too long for the driver. Workers copy them into the result, a chunk to a call."""

from collections.abc import Callable
from functools import partial

import numpy as np
import zarr

from lrcore.containers.answers import Dims
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Sliceable, cut
from lrcore.solver.decomposition import Decomposition
from workers.output.tiling import runs
from workers.storage.patience import patiently
from workers.storage.small_arrays import CHUNK_ENTRIES, FAST, chunks_for
from workers.storage.unfolding import Box, Grid, Side
from workers.storage.workspace import Attempt

Calls = list[Callable[[], None]]


def of_array(
    attempt: Attempt, group: zarr.Group, name: str, values: Sliceable, dims: tuple[str, ...]
) -> Calls:
    shape, axis = values.shape, int(np.argmax(values.shape))
    chunks = chunks_for(shape)
    target = _empty(group, name, Grid(shape, chunks=chunks), values.dtype, dims)
    boxes = ((*[slice(None)] * axis, run) for run in cut(shape[axis], chunks[axis]))
    return [partial(_copy, attempt, values, target, box) for box in boxes if all(shape)]


def of_components(
    attempt: Attempt, group: zarr.Group, result: Decomposition, layout: Layout
) -> Calls:
    """`vt` in the shape of a sample."""
    assert result._census
    features, rank = layout.features, max(result.rank, 1)
    chunks, parts = runs(Side(features, (1,) * len(features)), max(CHUNK_ENTRIES // rank, 1))
    grid = Grid((result.rank, *features), chunks=(rank, *chunks))
    dims = ("component", *Dims.of(layout).features)
    target = _empty(group, "components", grid, result.vt.dtype, dims)
    fold = partial(_fold, attempt, result.vt, result._census.seen_columns, grid, target)
    return [partial(fold, columns) for columns in parts if result.rank]


def _empty(
    group: zarr.Group, name: str, grid: Grid, dtype: np.dtype, dims: tuple[str, ...]
) -> Sliceable:
    form = {"shape": grid.shape, "chunks": grid.chunks, "dtype": dtype, "dimension_names": dims}
    array: Sliceable = patiently(group.create_array, name, overwrite=True, compressors=FAST, **form)
    return array


def _copy(attempt: Attempt, source: Sliceable, target: Sliceable, box: Box) -> None:
    values = source[box]
    attempt.check()
    target[box] = values


def _fold(
    attempt: Attempt, vt: Sliceable, seen: Sliceable, grid: Grid, target: Sliceable, columns: slice
) -> None:
    values = np.where(seen[columns], vt[:, columns], np.nan)
    attempt.check()
    grid.write(target, values, slice(0, len(values)), columns)
