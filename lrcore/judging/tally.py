"""The pass that counts each line's outliers, and what the warnings need of it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Block, Matrix, PerRow
from lrcore.engine.linalg import entries_of
from lrcore.engine.sampling import Picks, Survey
from lrcore.judging.outlier_rule import threshold_of
from lrcore.judging.threshold import OBSERVED, OUTLIERS, SQUARES, Threshold
from lrcore.model.estimate import Estimate

NAMED = 5  # Lines, in a message.


class Summary(NamedTuple):
    """What the warnings need of a check. The pairs are of the rows and of the columns."""

    shape: tuple[int, int]
    deviation: float
    observed: float
    outliers: float
    lines: tuple["Flagged", "Flagged"]

    @property
    def outlier_share(self) -> float:
        return self.outliers / max(self.observed, 1)


class Flagged(NamedTuple):
    """The lines of one kind that deserve a word."""

    unexplained: Picks  # Mostly outliers, far more so than the rest.
    long_unexplained: int  # Of those, the ones with too many entries for that to be chance.
    thin: Picks  # With fewer observations than the rank.

    @classmethod
    def of(cls, totals: Array, usual: float, rank: int, first: int = 0) -> "Flagged":
        """`usual` is the share of outliers, and `first` the number of the first line."""
        lost, thin = unexplained(totals, usual), np.flatnonzero(totals[:, OBSERVED] < rank)
        long = int(np.count_nonzero(totals[lost, OBSERVED] > 50))
        return cls(Picks.of(first + lost, NAMED), long, Picks.of(first + thin, NAMED))


def unexplained(totals: Array, usual: float) -> Array:
    observed = totals[:, OBSERVED]
    chance = 4 * np.sqrt(observed * usual * (1 - usual))
    limit = np.maximum((0.6 + 0.4 * usual) * observed, usual * observed + chance)
    return np.flatnonzero(totals[:, OUTLIERS] > np.maximum(limit, 2))


class Tally(NamedTuple):
    """For each line: its observed entries, its outliers, and its sum of squared residuals."""

    threshold: Threshold
    deviation: float
    rows: Array
    columns: Array

    @property
    def outlier_share(self) -> float:
        return float(self.rows[:, OUTLIERS].sum() / max(self.rows[:, OBSERVED].sum(), 1))

    def unexplained(self) -> tuple[Array, Array]:
        """The rows and the columns that are mostly outliers, far more so than the rest."""
        usual = self.outlier_share
        return unexplained(self.rows, usual), unexplained(self.columns, usual)

    def summary(self, rank: int) -> Summary:
        observed, outliers = map(float, self.rows[:, :SQUARES].sum(axis=0))
        rows, columns = (Flagged.of(one, self.outlier_share, rank) for one in self[2:])
        shape = len(self.rows), len(self.columns)
        return Summary(shape, self.deviation, observed, outliers, (rows, columns))


def tally(matrix: Matrix, survey: Survey | None, estimate: Estimate) -> Tally:
    """Hold every entry against the estimate's threshold."""
    (threshold, deviation), u, v = threshold_of(matrix, survey, estimate), estimate.u, estimate.v
    levels = threshold.per_level
    if matrix.entries is None:  # The product is made in this type, so no more need be sent.
        u, v = (factor.astype(matrix.dtype, copy=False) for factor in (u, v))
    own = np.stack([threshold.rows, *(levels[:1] if levels else ())], axis=1)
    shared = threshold.part(slice(0), slice(None))
    by_row, by_column = matrix.sum(check_step, PerRow(u), v, PerRow(own), shared)
    return Tally(threshold, deviation, by_row.values, by_column.T)


def check_step(
    block: Block, u: Array, v: Array, own: Array, threshold: Threshold
) -> tuple[PerRow, Array]:
    """`own` holds the rows' part of the threshold."""
    levels = threshold.per_level and (own[:, 1].copy(), threshold.per_level[1])
    threshold = threshold._replace(rows=own[:, 0].copy(), per_level=levels)
    by_row, by_column = np.zeros((block.height, 3)), np.zeros((3, len(v)))
    data = block.data
    if sparse.issparse(data):
        i, j = np.repeat(np.arange(block.height), np.diff(data.indptr)), data.indices
        fit = entries_of(u, v, i, j)
        size = np.abs(data.data - fit)
        counted = (None, size > threshold.at(i, j, fit), size**2)
        for k, weights in enumerate(counted):
            by_row[:, k] = np.bincount(i, weights, block.height)
            by_column[k] = np.bincount(j, weights, len(v))
        return PerRow(by_row), by_column
    vt = np.ascontiguousarray(v.T)
    for tile in block.tiles(len(vt)):
        fit = u[tile] @ vt
        threshold.part(tile, slice(None)).add_up(data[tile], fit, by_row[tile], by_column)
    return PerRow(by_row), by_column
