"""Which residuals count as outliers, and the pass that counts them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lrcore.blocks import Array, Block, Index, Matrix, PerRow
from lrcore.compiled import frozen, kernel
from lrcore.robust.fit import Estimate
from lrcore.sampling import Survey

OBSERVED, OUTLIERS, SQUARES = range(3)
# A line this much noisier than its size explains is held to the usual noise: it is an anomaly.
UNEXPLAINED = 8.0


class Threshold(NamedTuple):
    """An outlier is a residual above rows[i] * columns[j] + relative * |low rank[i, j]|."""

    rows: Array
    columns: Array
    relative: float

    def transposed(self) -> "Threshold":
        return Threshold(self.columns, self.rows, self.relative)

    def part(self, rows: Index, columns: Index) -> "Threshold":
        return Threshold(self.rows[rows], self.columns[columns], self.relative)

    def at(self, rows: Array, columns: Array, low_rank: Array) -> Array:
        """For single entries."""
        return np.asarray(
            self.rows[rows] * self.columns[columns] + self.relative * np.abs(low_rank)
        )

    def sparse(self, data: Array, low_rank: Array) -> Array:
        out = np.empty(data.shape, low_rank.dtype)
        _keep_outliers(frozen(data), frozen(low_rank), self.rows, self.columns, self.relative, out)
        return out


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
        found = []
        for lines in (self.rows, self.columns):
            chance = 4 * np.sqrt(lines[:, OBSERVED] * usual * (1 - usual))
            limit = np.maximum(
                (0.6 + 0.4 * usual) * lines[:, OBSERVED], usual * lines[:, OBSERVED] + chance
            )
            found.append(np.flatnonzero(lines[:, OUTLIERS] > np.maximum(limit, 2)))
        return found[0], found[1]


def cutoff_for(entries: float) -> float:
    """In deviations: a little above the largest value that this many normal draws would give."""
    return max(4.0, float(np.sqrt(2 * np.log(entries + 1))) + 0.3)


def tally(matrix: Matrix, survey: Survey | None, estimate: Estimate) -> Tally:
    """Set the threshold from the estimate's noise, and hold every entry against it.

    With a `survey`, the noise is raised if the fit is plainly worse there than it claims.
    """
    u, v, noise = estimate.u, estimate.v, estimate.noise
    row_sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", u @ (v.T @ v), u)))
    column_sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", v @ (u.T @ u), v)))
    rounding = noise.floor / noise.deviation
    rows = _judged(estimate.rows / noise.deviation, row_sizes, rounding)
    columns = _judged(noise.columns, column_sizes, rounding)

    deviation = noise.deviation
    if survey:
        residuals = survey.values - entries_of(u, v, survey.rows, survey.columns)
        seen = inlier_deviation(residuals / (rows[survey.rows] * columns[survey.columns]))
        deviation = seen if seen > 1.25 * deviation else deviation
    least = noise.floor * (1 if matrix.dtype == np.float32 else 30)
    level = cutoff_for(matrix.entries or matrix.shape[0] * matrix.shape[1]) * max(deviation, least)
    # Data that was once rounded to float32 has errors in proportion to each entry.
    relative = min(5e-7, 20 * deviation / noise.magnitude)
    if matrix.entries is None:  # The product is made in this type, so no more need be sent.
        u, v = (factor.astype(matrix.dtype, copy=False) for factor in (u, v))
    by_row, by_column = matrix.sum(
        check_step, PerRow(u), v, PerRow(level * rows), columns, relative
    )
    return Tally(Threshold(level * rows, columns, relative), deviation, by_row.values, by_column.T)


def _judged(factors: Array, sizes: Array, rounding: float) -> Array:
    """The noise factors that lines are held to. Large lines may be noisier, and round worse."""
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    allowed = np.maximum(sizes / typical, 1)
    factors = np.where(factors > UNEXPLAINED * np.sqrt(allowed), np.sqrt(allowed), factors)
    return np.asarray(np.maximum(factors, rounding * allowed))


def inlier_deviation(residuals: Array) -> float:
    """The deviation of the normal core of some residuals, most of which may be outliers."""
    sizes = np.abs(residuals)
    deviation = 1.5 * float(np.quantile(sizes, 0.25)) if sizes.size else 0.0
    for _ in range(30):
        if not deviation:
            break
        z = sizes[sizes < 8 * deviation] / deviation
        core, background = np.count_nonzero(z < 3), np.count_nonzero(z > 4) / 4
        odds = np.clip(1.25 * background / max(core - 3 * background, 1), 1e-4, 0.5)
        weights = 1 / (1 + odds * np.exp(z * z / 2))
        change = np.sqrt(weights @ z**2 / weights.sum())
        deviation *= float(change)
        if abs(change - 1) < 0.01:
            break
    return deviation


def check_step(
    block: Block, u: Array, v: Array, rows: Array, columns: Array, relative: float
) -> tuple[PerRow, Array]:
    by_row, by_column = np.zeros((block.height, 3)), np.zeros((3, len(v)))
    data: Any = block.data
    if sparse.issparse(data):
        i, j = np.repeat(np.arange(block.height), np.diff(data.indptr)), data.indices
        fit = entries_of(u, v, i, j)
        size = np.abs(data.data - fit)
        counted = (None, size > Threshold(rows, columns, relative).at(i, j, fit), size**2)
        for k, weights in enumerate(counted):
            by_row[:, k] = np.bincount(i, weights, block.height)
            by_column[k] = np.bincount(j, weights, len(v))
        return PerRow(by_row), by_column
    vt = np.ascontiguousarray(v.T)
    for tile in block.tiles(len(vt)):
        fit = u[tile] @ vt
        _count(frozen(data[tile]), fit, rows[tile], columns, relative, by_row[tile], by_column)
    return PerRow(by_row), by_column


@kernel
def entries_of(u: Array, v: Array, rows: Array, columns: Array) -> Array:
    """The given entries of u @ v.T."""
    out = np.empty(len(rows))
    for n in range(len(rows)):
        left, right, total = u[rows[n]], v[columns[n]], 0.0
        for k in range(len(left)):
            total += left[k] * right[k]
        out[n] = total
    return out


@kernel
def _count(
    data: Array, fit: Array, rows: Array, columns: Array, relative: float, by_row: Array,
    by_column: Array,
) -> None:  # fmt: skip
    seen, beyond, squared = by_column[OBSERVED], by_column[OUTLIERS], by_column[SQUARES]
    for i in range(len(data)):
        x, low, level = data[i], fit[i], rows[i]
        observed = outliers = squares = 0.0
        for j in range(len(x)):
            size = abs(np.float64(x[j]) - low[j])
            known = 1.0 if size == size else 0.0
            outlier = 1.0 if size > level * columns[j] + relative * abs(low[j]) else 0.0
            square = min(size, 1e140) ** 2 if size == size else 0.0
            observed, outliers, squares = observed + known, outliers + outlier, squares + square
            seen[j] += known
            beyond[j] += outlier
            squared[j] += square
        by_row[i, OBSERVED], by_row[i, OUTLIERS], by_row[i, SQUARES] = observed, outliers, squares


@kernel
def _keep_outliers(
    data: Array, fit: Array, rows: Array, columns: Array, relative: float, out: Array
) -> None:
    for i in range(len(data)):
        x, low, kept, level = data[i], fit[i], out[i], rows[i]
        for j in range(len(x)):
            residual = x[j] - low[j]
            kept[j] = residual if abs(residual) > level * columns[j] + relative * abs(low[j]) else 0
