"""Cuts the full-size outputs into tiles, and writes one on a worker.

A task finds the factors and the thresholds in storage. Were they sent with it, the graph would
grow with the matrix's entries.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import zarr

from lrcore.engine.blocks import Array, Window, cut
from lrcore.model.outlier_rule import Threshold
from lrcore.scene.split import Objects, on_objects, with_halo, within
from lrcore.solver.decomposition import Decomposition, Judge
from workers.storage.small_arrays import CHUNK_ENTRIES
from workers.storage.unfolding import Box, Grid, boxes
from workers.storage.workspace import Attempt


class Tiling(NamedTuple):
    """Windows of the unfolded matrix that each cover whole chunks of the output."""

    grid: Grid
    rows: list[slice]
    columns: list[slice]


def tiling(grid: Grid, most_entries: int, whole_samples: bool) -> Tiling:
    """Chunks follow the input's, so that writing reads each input chunk about once."""
    height, width = grid.unfolded
    rows = min(grid.chunk_extent[0], math.isqrt(CHUNK_ENTRIES) * 4)
    span = width if whole_samples else max(CHUNK_ENTRIES // rows, 1)
    if grid.chunk_extent[1] * rows <= most_entries:
        span = max(span, grid.chunk_extent[1])
    chunks, inner = list(grid.features), width
    for axis, (length, stored) in enumerate(zip(grid.features, grid.feature_chunks, strict=True)):
        outer, inner = inner, inner // length
        count = span // inner
        chunks[axis] = min(max(count // stored * stored or count, 1), length)
        if count:
            break
    span = chunks[axis] * inner
    columns = [
        slice(first + part.start, first + part.stop)
        for first in range(0, width, outer)
        for part in cut(outer, span)
    ]
    fitting = max(CHUNK_ENTRIES // span, 1)
    rows = min(fitting // rows * rows or (rows if rows * span <= most_entries else fitting), height)
    step = rows * max(most_entries // (rows * span), 1)
    stored_chunks = grid.stored(rows, tuple(chunks))
    return Tiling(Grid(grid.shape, stored_chunks, grid.axis), list(cut(height, step)), columns)


class Outputs(NamedTuple):
    """What all the tiles share."""

    attempt: Attempt
    grid: Grid
    judge: Judge  # Of the whole matrix.
    names: list[str]


def output_windows(
    attempt: Attempt, tiles: Tiling, result: Decomposition, names: list[str]
) -> list[Window]:
    judge, sendable = result._judge(), attempt.sendable
    by_row, by_column, relative, levels = judge.threshold
    levels = levels and (sendable(levels[0]), sendable(levels[1]))
    threshold = Threshold(sendable(by_row), sendable(by_column), relative, levels)
    judge = judge._replace(threshold=threshold, units=sendable(judge.units))
    outputs = Outputs(attempt, tiles.grid, judge, names)
    if objects := result._objects:
        # Each window also reads a frame on either side, so it takes several tiles at once.
        (count, width), step = tiles.grid.unfolded, tiles.rows[0].stop
        windows = []
        for rows in cut(count, step * max(objects.batch // step, 1)):
            read = with_halo(rows, count)
            arguments = outputs, objects.part(read), rows, within(rows, read), step
            windows.append(Window(read, slice(0, width), write_scene, arguments))
        return windows
    return [
        Window(rows, columns, write_output, (outputs, rows, columns))
        for rows in tiles.rows
        for columns in tiles.columns
    ]


def image_axes(grid: Grid) -> list[int]:
    """A video's stored axes, but for that of its channels."""
    features = [axis for axis in range(len(grid.shape)) if axis != grid.axis]
    return sorted([grid.axis, *features[:2]])


def write_output(values: Array, outputs: Outputs, rows: slice, columns: slice) -> None:
    staged: Any = zarr.open_group(outputs.attempt.staging, mode="r")
    low_rank = staged["u"][rows] * staged["s"][:] @ staged["vt"][:, columns]
    made = outputs.judge.part(rows, columns).outputs(values, low_rank, outputs.names)
    (box,) = boxes(columns.start, columns.stop, outputs.grid.features)
    for name, flat in made.items():
        _store(outputs, name, flat, rows, box)


def write_scene(
    values: Array, outputs: Outputs, objects: Objects, rows: slice, own: slice, step: int
) -> None:
    """`values` has the frames `rows` at `own`, between their neighbours."""
    staged: Any = zarr.open_group(outputs.attempt.staging, mode="r")
    mask, box = objects.find(values, own), tuple(slice(0, side) for side in outputs.grid.features)
    if "foreground" in outputs.names:
        _store(outputs, "foreground", mask, rows, box[:2])
    if outputs.names == ["foreground"]:
        return
    u, vt = staged["u"][rows] * staged["s"][:], staged["vt"][:]
    for part in cut(len(u), step):
        frames, low_rank = slice(rows.start + part.start, rows.start + part.stop), u[part] @ vt
        if "low_rank" in outputs.names:
            _store(outputs, "low_rank", low_rank, frames, box)
        if "sparse" in outputs.names:
            _store(
                outputs, "sparse", on_objects(values[own][part], low_rank, mask[part]), frames, box
            )


def _store(outputs: Outputs, name: str, flat: Array, rows: slice, box: Box) -> None:
    outputs.attempt.check()
    array = zarr.open_array(outputs.attempt.staging, path=name, mode="r+")
    shaped, axis = (
        flat.reshape(-1, *(side.stop - side.start for side in box)),
        min(outputs.grid.axis, len(box)),
    )
    array.with_config({"write_empty_chunks": True})[*box[:axis], rows, *box[axis:]] = np.moveaxis(
        shaped, 0, axis
    )
