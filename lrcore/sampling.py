"""Samples of the matrix. They depend on its shape and the seed, never on how it is stored."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lrcore.blocks import Array, Block, Matrix, Window
from lrcore.errors import InputError

BANDS = 16
BAND_WIDTH = 1024
SURVEY_SIDE = 160


class Survey(NamedTuple):
    """The observed entries of a small window, and the size of those that are not zero."""

    rows: Array
    columns: Array
    values: Array
    magnitude: float  # About their standard deviation, were they centred and normal.
    peaked: bool  # Most entries are baseline, and `magnitude` is that of the peaks.


def spread_out(length: int, count: int, random: np.random.Generator) -> Array:
    """Sorted picks from all along an axis. On a long axis they bunch, to touch few chunks."""
    if count >= length:
        return np.arange(length)
    stratum = length // BANDS
    width = max(BAND_WIDTH, 8 * count // BANDS)
    pool = length if width >= stratum else BANDS * width
    edges = np.arange(count + 1) * pool // count
    picks = random.integers(edges[:-1], edges[1:])
    if pool == length:
        return picks
    starts = np.arange(BANDS) * stratum + random.integers(0, stratum - width + 1, BANDS)
    return np.asarray(starts[picks // width] + picks % width)


def window_sides(shape: tuple[int, int], side: int) -> tuple[int, int]:
    """About side x side entries: where one axis is shorter than that, the other makes up."""
    height, width = shape
    return (
        min(height, side * side // min(width, side)),
        min(width, side * side // min(height, side)),
    )


def survey(matrix: Matrix, random: np.random.Generator) -> Survey:
    cells = matrix.shape[0] * matrix.shape[1]
    thinning = math.sqrt(cells / (matrix.entries or cells))
    height, width = window_sides(matrix.shape, int(SURVEY_SIDE * thinning))
    rows = spread_out(matrix.shape[0], height, random)
    columns = spread_out(matrix.shape[1], width, random)
    ((i, j, values),) = matrix.map([Window(rows, columns, observed_entries)])
    observed, sizes = values.size, _sizes(values)
    if sizes.size < 1000 and height * width < cells:
        observed, found = matrix.sum(_search)
        sizes = np.concatenate(found)
    if not observed:
        raise InputError("Every entry is missing. Check the data, the mask and the fill value.")
    typical, dense = _typical_size(sizes), matrix.entries is None
    peaks = _size_of_peaks(as_window(i, j, values), typical) if dense else 0.0
    return Survey(rows[i], columns[j], values.astype(np.float64), peaks or typical, peaks > 0)


def as_window(rows: Array, columns: Array, values: Array) -> Array:
    """A survey's entries as a small dense matrix."""
    (rows, i), (columns, j) = (np.unique(one, return_inverse=True) for one in (rows, columns))
    window = np.full((len(rows), len(columns)), np.nan)
    window[i, j] = values
    return window


def _typical_size(sizes: Array) -> float:
    return 1.48 * float(np.median(sizes[:: 1 + 2 * (sizes.size // 50_000)])) if sizes.size else 1.0


def _size_of_peaks(window: Array, typical: float) -> float:
    """The size of the loud lines, if they share a pattern; otherwise 0.

    In spectra with narrow peaks most entries are baseline. The peaks must not pass for outliers.
    """
    if min(window.shape) < 8:
        return 0.0
    sizes, loudest = np.abs(window, dtype=np.float64), 0.0
    for lines in (sizes, sizes.T):
        counts = (lines == lines).sum(axis=1)
        levels = np.sort(lines, axis=1)[np.arange(len(lines)), (0.7 * counts).astype(int)]
        levels = np.sort(levels[counts >= 8])
        loud = levels[-max(3, len(levels) // 30)] if len(levels) >= 8 else 0.0
        if loud > 5 * max(typical, np.quantile(levels, 0.25) if loud else 0):
            loudest = max(loudest, loud)
    # Further above the rest than this lie only markers, such as 1e20.
    if not loudest or loudest > 1e6 * max(typical, np.nanquantile(sizes, 0.75)):
        return 0.0
    return float(loudest) if pattern_in(np.nan_to_num(window / loudest).clip(-1, 1)) else 0.0


def pattern_in(window: Array) -> float:
    """The share of the energy in a few directions; 0 if chance would give them."""
    s = np.linalg.svd(window, compute_uv=False)
    edge = sum(np.linalg.norm(window, axis=axis).max() for axis in (0, 1))
    few = s[: min(6, 1 + len(s) // 8)]
    return float(few @ few / (s @ s)) if s[0] > 1.2 * edge else 0.0


def observed_entries(values: Any) -> tuple[Array, Array, Array]:
    if sparse.issparse(values):
        entries = values.tocoo()
        return entries.row, entries.col, entries.data
    i, j = np.nonzero(~np.isnan(values))
    return i.astype(np.int32), j.astype(np.int32), values[i, j]


def _sizes(values: Array) -> Array:
    sizes = np.abs(values)
    return np.asarray(sizes[sizes > 0], np.float64)


def _search(block: Block) -> tuple[int, list[Array]]:
    """Look everywhere, for data so thin that the window saw too little of it."""
    values = block.data.data if sparse.issparse(block.data) else block.data
    sizes = _sizes(values)
    return int(np.count_nonzero(~np.isnan(values))), [sizes[:: 1 + sizes.size // 10_000]]
