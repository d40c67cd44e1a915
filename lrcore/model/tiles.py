"""A few rows of the data under the model, whether they are dense or only observed entries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from lrcore.engine.blocks import Array, Block, cut
from lrcore.engine.compiled import frozen
from lrcore.engine.linalg import entries_of
from lrcore.engine.numbers import polar
from lrcore.model import kernels
from lrcore.model.estimate import Noise
from lrcore.model.kernels import COLUMN_TOTALS, KEPT, PER_LEVEL, ROW_TOTALS, UNIT, f32

ENTRY_TILE = 1 << 20
_NONE = np.empty(0, f32)


class Dense:
    """Arrays of entries are matrices."""

    index: Array | None = None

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
        return np.ascontiguousarray((entries @ table.T).T)

    def across(self, entries: Array, table: Array) -> Array:
        """The same for each column."""
        return np.asarray(table @ entries)


class Entries(Dense):
    """Arrays of entries are one long row."""

    index: Array

    def __init__(self, values: sparse.csr_array):
        self.values, self._shape = frozen(values.data[None]), values.shape
        self.starts, self.index = values.indptr.astype(np.int64), values.indices.astype(np.int64)
        self._rows = np.repeat(np.arange(values.shape[0]), np.diff(self.starts))

    def product(self, left: Array, right: Array) -> Array:
        u, v = (np.ascontiguousarray(factor.T) for factor in (left, right))
        return np.asarray(entries_of(u, v, self._rows, self.index), right.dtype)[None]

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
    if sparse.issparse(data):
        height = max(ENTRY_TILE * block.height // max(data.nnz, 1), 1)
        return ((rows, Entries(data[rows])) for rows in cut(block.height, height))
    return ((rows, Dense(data[rows])) for rows in block.tiles(depth))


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
            growth = np.maximum(fit.real * by_row[:, None] * by_column, 1).astype(f32).ravel()
        weights, along, across = np.empty_like(z), _NONE, _NONE
        traits, columns = traits.astype(f32), columns.astype(f32)
        if solved:
            weights, along = solved.weights, solved.along.real.astype(f32, copy=False).ravel()
            columns[KEPT] = 1
            if solved.across is not None:
                across, traits[:, KEPT] = solved.across.real.astype(f32, copy=False).ravel(), 1
        totals = np.zeros((len(u), ROW_TOTALS)), np.zeros((COLUMN_TOTALS, columns.shape[1]), f32)
        entries = kernels.Residuals(z.ravel(), growth, along, across, weights.ravel())
        kernels.judge(entries, tile.starts, tile.index, (traits, columns), self.law, totals)
        return Judged(weights, z if phases is None else z * phases, *totals)


def law_of(noise: Noise) -> Array:
    tails = noise.tails
    height = np.exp(gammaln((tails + 1) / 2) - gammaln(tails / 2)) / np.sqrt(tails * np.pi)
    heights = (1 - noise.chance) * height, noise.chance / np.pi
    if noise.parts == 2:  # The kernel squares them.
        heights = np.sqrt((1 - noise.chance) / np.pi), np.sqrt(noise.chance / np.pi)
    return np.array([tails, *heights, noise.step, noise.parts], f32)
