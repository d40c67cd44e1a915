"""Samples of the matrix. They depend on its shape and the seed, never on how it is stored."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Block, Matrix, Values, Window
from lrcore.engine.numbers import is_complex
from lrcore.errors import InputError

BANDS = 16
BAND_WIDTH = 1024
POOL = 1024
SURVEY_SIDE = 160
# A long matrix's sample. With so many rows for each column, the error is within 2% of the least.
LEAST_SAMPLE, SAMPLE_FOR_EACH_COLUMN = 1 << 14, 24
LONG = 4  # Times that sample.


class Survey(NamedTuple):
    """The observed entries of a small window, and the size of those that are not zero."""

    rows: Array
    columns: Array
    values: Array
    magnitude: float  # About their standard deviation, were they centred and normal.
    step: float = 0.0  # Between the levels that they lie on, if there are any.
    counts: bool = False  # They are amounts, in such steps from 0 up.

    @property
    def parts(self) -> int:
        """How many real numbers vary in an entry."""
        return 2 if is_complex(self.values.dtype) else 1


NO_SURVEY = Survey(np.empty(0, int), np.empty(0, int), np.empty(0), 1.0)


class Picks(NamedTuple):
    """How many rows are of some kind, and the `most` of them that have the least keys."""

    total: int
    most: int
    keys: Array
    rows: Array

    @classmethod
    def of(cls, rows: Array, most: int, keys: Array | None = None) -> "Picks":
        """With no keys, the first rows."""
        keys = rows if keys is None else keys
        kept = np.argsort(keys, kind="stable")[:most]
        return cls(len(rows), most, keys[kept], rows[kept])

    @classmethod
    def merged(cls, parts: Sequence["Picks"]) -> "Picks":
        totals, (most, *_), keys, rows = zip(*parts, strict=True)
        return cls.of(np.concatenate(rows), most, np.concatenate(keys))._replace(total=sum(totals))


def lottery(numbers: Array, key: int) -> Array:
    """A share from 0 to 1 for each number, as if drawn at random, however the numbers are split."""
    mixed = numbers.astype(np.uint64) + np.uint64(key)
    for factor in 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9:
        mixed *= np.uint64(factor)
        mixed ^= mixed >> np.uint64(31)
    return np.asarray(mixed / 2.0**64)


def sample_height(width: int) -> int:
    return max(LEAST_SAMPLE, SAMPLE_FOR_EACH_COLUMN * width)


def is_long(shape: tuple[int, int], entries: int | None) -> bool:
    """Whether a sample of the rows stands for them all, so that no process holds a value for each.

    A matrix of observed entries never is: its entries are all in memory anyway.
    """
    return entries is None and shape[0] > LONG * sample_height(shape[1])


def spread_out(length: int, count: int, random: np.random.Generator) -> Array:
    """Sorted picks from all along an axis. On a long axis they bunch, to touch few chunks."""
    if count >= length:
        return np.arange(length)
    if count <= POOL and length > 4 * POOL:
        return np.asarray(pool_of(length)[_in_bands(POOL, count, random)])
    return _in_bands(length, count, random)


def pool_of(length: int) -> Array:
    """Small samples of a long axis are all drawn from these, so that one reading serves them."""
    return _in_bands(length, POOL, np.random.default_rng(length))


def _in_bands(length: int, count: int, random: np.random.Generator) -> Array:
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
    values = values.astype(np.complex128) if values.imag.any() else values.real.astype(np.float64)
    step = 0.0 if is_complex(values.dtype) else _step(values, i, j)
    counts = bool(step and np.mean(values < 0) < 0.1 * np.mean(values > 0))
    return Survey(rows[i], columns[j], values, _typical_size(sizes), step, counts)


def _step(values: Array, rows: Array, columns: Array) -> float:
    """The spacing of the grid that most values lie on; or, for amounts that are mostly zero, the
    size of the small ones. Ties in such data do not show that it has no noise."""
    levels, repeats = np.unique(values, return_counts=True)
    common = levels[repeats >= 3]
    if len(common) >= 3:
        gaps = np.diff(common)
        step = float(np.median(gaps))
        even = np.mean(np.abs(gaps - step) < 0.02 * step) > 0.5
        if even and repeats[repeats >= 3].sum() > 0.5 * len(values):
            return step
    for amounts, lines in (
        (values, columns),
        *((_above_floor(values, at), at) for at in (columns, rows)),
    ):
        if step := _small_amount(amounts[(np.bincount(lines, amounts != 0) > 0)[lines]]):
            return step
    return 0.0


def _above_floor(values: Array, lines: Array) -> Array:
    """Standardising moves each feature's zero to a negative level of its own."""
    floors = np.zeros(lines.max(initial=0) + 1)
    np.minimum.at(floors, lines, values)
    return np.asarray(values - floors[lines]) * (np.mean(floors < 0) > 0.9)


def _small_amount(values: Array) -> float:
    positive = values[values > 0]
    if len(values) / 2 > len(positive) > max(len(values) / 8, 8 * int(np.sum(values < 0))):
        return float(np.quantile(positive, 0.25))
    return 0.0


def _typical_size(sizes: Array) -> float:
    if not sizes.size:
        return 1.0
    sizes = sizes[:: 1 + 2 * (sizes.size // 50_000)]
    low, lower, middle, high = np.quantile(sizes, [0.1, 0.3, 0.5, 0.9])
    if middle > 100 * lower > 1e4 * low:  # Computed tails run on for decades, and are as good as 0.
        middle = np.median(sizes[sizes > 1e-3 * high])
    return 1.48 * float(middle)


def observed_entries(values: Values) -> tuple[Array, Array, Array]:
    if not isinstance(values, np.ndarray):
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
