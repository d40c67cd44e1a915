"""Surveys the data, and brings it to a size that is safe to compute with."""

import math

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix, Sliceable, Window, cut, uniform
from lrcore.engine.run import Run
from lrcore.engine.sampling import Survey, observed_entries, spread_out, survey

# Beyond this many powers of two from 1, squares of the data could leave float32's range.
SAFE_EXPONENT = 24


def prepare(
    matrix: Matrix, run: Run, turned: bool, scale_columns: bool, long: bool
) -> tuple[Survey, Sliceable]:
    """Survey the data, and divide each of the input's columns by its unit where that is needed."""
    height, width = matrix.shape
    seen = run.once("survey", lambda: survey(matrix, run.random(0)))
    features, exponent = height if turned else width, round(math.log2(seen.magnitude))
    units: Sliceable
    if scale_columns and long and turned:
        matrix.sum(row_sizes_step, units := matrix.store((height,), np.float64), seen.magnitude)
    elif scale_columns:
        units = run.once("units", lambda: _column_sizes(matrix, run, turned, seen.magnitude))
    elif abs(exponent) > SAFE_EXPONENT:
        units = uniform(2.0**exponent, features)
    else:
        return seen, uniform(1, features)
    matrix.rescale(*((units, uniform(1, width)) if turned else (uniform(1, height), units)))
    return run.once("survey, scaled", lambda: survey(matrix, run.random(0))), units


def row_sizes_step(block: Block, units: Sliceable, default: float) -> None:
    sizes = np.concatenate([line_sizes(block.data[tile], 0) for tile in block.tiles()])
    units[block.rows] = np.where(sizes > 0, sizes, default)


def _column_sizes(matrix: Matrix, run: Run, turned: bool, default: float) -> Array:
    samples, features = matrix.shape[::-1] if turned else matrix.shape
    picks = spread_out(samples, samples if matrix.entries else 2048, run.random(10))
    windows = [
        Window(part, picks, line_sizes, (0,)) if turned else Window(picks, part, line_sizes, (1,))
        for part in cut(features, 2048)
    ]
    sizes = np.concatenate(matrix.map(windows))
    return np.where(sizes > 0, sizes, default)


def line_sizes(values: Array, axis: int) -> Array:
    entries = observed_entries(values)
    return _typical_sizes(entries[axis], entries[2], values.shape[axis])


def _typical_sizes(labels: Array, values: Array, count: int = 0) -> Array:
    """The lower quartile of the non-zero sizes under each label: outliers cannot reach it."""
    labels, sizes = labels[values != 0], np.abs(values[values != 0])
    ordered = np.append(sizes[np.lexsort((sizes, labels))], 0)
    counts = np.bincount(labels, minlength=count)
    return np.asarray(ordered[np.where(counts, counts.cumsum() - counts + counts // 4, -1)], float)
