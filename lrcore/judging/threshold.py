"""The limit that each residual is held to."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Index
from lrcore.engine.compiled import frozen, kernel
from lrcore.model.kernels import Pair

OBSERVED, OUTLIERS, SQUARES = range(3)
Limits = tuple[Array, Array, float]  # The first fields of a threshold.


class Threshold(NamedTuple):
    """An outlier is a residual above rows[i] * columns[j] + relative * |low rank[i, j]|.

    For counts, the first term grows as the root of the fit, once that is above 1 over the product
    of its `per_level`.
    """

    rows: Array
    columns: Array
    relative: float
    per_level: tuple[Array, Array] | None = None
    deviations: float | None = None  # Of each entry's noise, that its limit stands for.

    def transposed(self) -> "Threshold":
        levels = self.per_level and (self.per_level[1], self.per_level[0])
        return self._replace(rows=self.columns, columns=self.rows, per_level=levels)

    def part(self, rows: Index, columns: Index) -> "Threshold":
        levels = self.per_level and (self.per_level[0][rows], self.per_level[1][columns])
        return self._replace(rows=self.rows[rows], columns=self.columns[columns], per_level=levels)

    def at(self, rows: Array, columns: Array, low_rank: Array) -> Array:
        """For single entries."""
        limits = self.rows[rows] * self.columns[columns]
        if self.per_level:
            growth = low_rank.real * self.per_level[0][rows] * self.per_level[1][columns]
            limits = limits * np.sqrt(np.maximum(growth, 1))
        return np.asarray(limits + self.relative * np.abs(low_rank))

    def sparse(self, data: Array, low_rank: Array) -> Array:
        out = np.empty(data.shape, low_rank.dtype)
        _keep_outliers(frozen(data), frozen(low_rank), self[:3], self.per_level, out)
        return out

    def totals(self, data: Array, low_rank: Array) -> tuple[Array, Array]:
        """A window's share of a `Tally`, for its rows and for its columns."""
        by_row, by_column = np.zeros((len(data), 3)), np.zeros((3, data.shape[1]))
        self.add_up(data, low_rank, by_row, by_column)
        return by_row, by_column.T

    def add_up(self, data: Array, low_rank: Array, by_row: Array, by_column: Array) -> None:
        """Sets the rows' totals, and adds to the columns', which are transposed."""
        _count(frozen(data), low_rank, self[:3], self.per_level, (by_row, by_column))


@kernel
def _count(data: Array, fit: Array, limits: Limits, levels: Pair | None, totals: Pair) -> None:
    (rows, columns, relative), (by_row, by_column) = limits, totals
    seen, beyond, squared = by_column[OBSERVED], by_column[OUTLIERS], by_column[SQUARES]
    for i in range(len(data)):
        x, low, level = data[i], fit[i], rows[i]
        observed = outliers = squares = 0.0
        for j in range(len(x)):
            size = abs(1.0 * x[j] - low[j])
            known = 1.0 if size == size else 0.0
            limit = level * columns[j]
            if levels is not None:
                limit *= np.sqrt(max(low[j].real * levels[0][i] * levels[1][j], 1.0))
            outlier = 1.0 if size > limit + relative * abs(low[j]) else 0.0
            square = min(size, 1e140) ** 2 if size == size else 0.0
            observed, outliers, squares = observed + known, outliers + outlier, squares + square
            seen[j] += known
            beyond[j] += outlier
            squared[j] += square
        by_row[i, OBSERVED], by_row[i, OUTLIERS], by_row[i, SQUARES] = observed, outliers, squares


@kernel
def _keep_outliers(
    data: Array, fit: Array, limits: Limits, levels: Pair | None, out: Array
) -> None:
    rows, columns, relative = limits
    for i in range(len(data)):
        x, low, kept, level = data[i], fit[i], out[i], rows[i]
        for j in range(len(x)):
            residual, limit = x[j] - low[j], level * columns[j]
            if levels is not None:
                limit *= np.sqrt(max(low[j].real * levels[0][i] * levels[1][j], 1.0))
            kept[j] = residual if abs(residual) > limit + relative * abs(low[j]) else 0
