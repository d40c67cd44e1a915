"""A few rows of the data under the model, whether they are dense or only observed entries."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Block, cut, tiles
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.lanes import WIDTH
from lrcore.engine.linalg import entries_of
from lrcore.engine.numbers import polar
from lrcore.model import kernels
from lrcore.model.estimate import Noise
from lrcore.model.kernels import COLUMN_TOTALS, KEPT, PER_LEVEL, ROW_TOTALS, TRAITS, UNIT, f32

# Entries of a tile. Smaller ones keep the threads waiting for Python's lock.
DENSE_TILE, ENTRY_TILE, GAPPY_TILE = 1 << 18, 1 << 20, 1 << 22
MOSTLY_GAPS = 0.85  # From here, it is quicker to work on the observed entries alone.
_NONE = np.empty((1, 0), f32)


class Dense:
    """Arrays of entries are matrices."""

    index: Array = np.empty(0, np.int64)

    def __init__(self, values: Array):
        self.values = frozen(values)
        self.starts = np.arange(len(values) + 1) * values.shape[1]

    def product(self, left: Array, right: Array) -> Array:
        """The entries of `left.T @ right`."""
        return np.asarray(left.T @ right)

    def outer(self, by_row: Array, by_column: Array) -> tuple[Array, Array]:
        """Two vectors whose outer product has the entries of that of these."""
        return by_row, by_column

    def along(self, entries: Array, table: Array) -> Array:
        """For each row, the sum of the table's columns, weighted by its entries."""
        return np.asarray(table @ entries.T)

    def across(self, entries: Array, table: Array) -> Array:
        """The same for each column."""
        return np.asarray(table @ entries)


class Entries(Dense):
    """Arrays of entries are one long row."""

    def __init__(self, starts: Array, index: Array, values: Array, width: int):
        self.values, self._shape = frozen(values[None]), (len(starts) - 1, width)
        self.starts, self.index = (one.astype(np.int64, copy=False) for one in (starts, index))
        self._rows = np.repeat(np.arange(self._shape[0]), np.diff(starts))

    def product(self, left: Array, right: Array) -> Array:
        return np.asarray(entries_of(left.T, right.T, self._rows, self.index), right.dtype)[None]

    def outer(self, by_row: Array, by_column: Array) -> tuple[Array, Array]:
        return np.ones(1, by_row.dtype), by_row[self._rows] * by_column[self.index]

    def along(self, entries: Array, table: Array) -> Array:
        return np.ascontiguousarray((self._matrix(entries) @ table.T).T)

    def across(self, entries: Array, table: Array) -> Array:
        return np.ascontiguousarray((self._matrix(entries).T @ table.T).T)

    def _matrix(self, entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries[0], self.index, self.starts), self._shape)


def tiles_of(block: Block, depth: int) -> Iterator[tuple[slice, Dense]]:
    """`depth` is the inner size of the products that will be made."""
    data = block.data
    width = data.shape[1]
    if sparse.issparse(data):
        for rows in cut(block.height, max(ENTRY_TILE * block.height // max(data.nnz, 1), 1)):
            own = data[rows]
            yield rows, Entries(own.indptr, own.indices, own.data, width)
    elif data.size > ENTRY_TILE and np.isnan(data[:: 1 + block.height // 16]).mean() > MOSTLY_GAPS:
        for rows in cut(block.height, max(GAPPY_TILE // width, 1)):
            yield rows, Entries(*compressed_rows(data[rows]), width)
    else:
        for rows in tiles(block.height, width + depth, depth, DENSE_TILE):
            yield rows, Dense(data[rows])


def compressed_rows(values: Array) -> tuple[Array, Array, Array]:
    """The observed entries: where each row's start, their columns, and their values."""
    known = values == values
    room = np.count_nonzero(known) + 1
    starts, columns = np.zeros(len(values) + 1, np.int64), np.empty(room, np.int64)
    _compress(frozen(values), starts, columns, kept := np.empty(room, values.dtype))
    return starts, columns[:-1], kept[:-1]


@kernel
def _compress(values: Array, starts: Array, columns: Array, kept: Array) -> None:
    count = 0
    for i in range(len(values)):
        for j, value in enumerate(values[i]):
            columns[count], kept[count] = j, value
            count += value == value
        starts[i + 1] = count


class Judged(NamedTuple):
    weights: Array
    pulls: Array  # Weight times residual, in units of the noise.
    rows: Array
    columns: Array


class Solved(NamedTuple):
    """How a fit was found, from which follows what it would be without each entry."""

    weights: Array
    along: Array  # The variance that each row's solve lends to the fit,
    across: Array | None  # and each column's.


class Scale(NamedTuple):
    """Weighs entries. The traits of the rows come with each tile."""

    vt: Array
    traits: Array
    law: Array

    def weigh(self, tile: Dense, u: Array, traits: Array, solved: Solved | None = None) -> Judged:
        """Without `solved`, each entry is taken to have had its usual say in the fit."""
        fit = tile.product(u.T.astype(self.vt.dtype), self.vt)
        z, growth, columns = np.empty(fit.shape, f32), _NONE, self.traits
        data, centre, phases = polar(tile.values, fit)
        units = (unit.astype(centre.dtype) for unit in tile.outer(traits[:, UNIT], columns[UNIT]))
        kernels.whiten(frozen(data), centre, *units, z)
        if columns[PER_LEVEL].any():
            by_row, by_column = tile.outer(traits[:, PER_LEVEL], columns[PER_LEVEL])
            growth = _flat(fit.real * by_row[:, None] * by_column)
        width, before, along, across = columns.shape[1], _NONE, _NONE, _NONE
        traits, padded = traits.astype(f32), np.ones((2 * TRAITS, width + -width % WIDTH), f32)
        padded[:TRAITS, :width] = columns
        if solved:
            before, along, padded[KEPT] = _flat(solved.weights), _flat(solved.along), 1
            if solved.across is not None:
                across, traits[:, KEPT] = _flat(solved.across), 1
        entries = kernels.Residuals(_flat(z), growth, along, across, before)
        weights, pulls = np.empty_like(z), np.empty_like(z)
        rows = np.empty((len(u), ROW_TOTALS))
        totals = np.zeros((2 * COLUMN_TOTALS + 2, padded.shape[1]), f32)
        lines, out = (traits, padded), (_flat(weights), _flat(pulls))
        kernels.judge(entries, tile.starts, tile.index, lines, self.law, out, (rows, totals))
        pulls = pulls if phases is None else pulls * phases
        return Judged(weights, pulls, rows, totals[:COLUMN_TOTALS, :width])


def _flat(entries: Array) -> Array:
    return np.ascontiguousarray(entries.real, f32).reshape(1, -1)


def law_of(noise: Noise) -> Array:
    tails = noise.tails
    height = np.exp(math.lgamma((tails + 1) / 2) - math.lgamma(tails / 2)) / np.sqrt(tails * np.pi)
    heights = (1 - noise.chance) * height, noise.chance / np.pi
    if noise.parts == 2:  # The kernel squares them.
        heights = np.sqrt((1 - noise.chance) / np.pi), np.sqrt(noise.chance / np.pi)
    return np.array([tails, *heights, noise.step, noise.parts], f32)
