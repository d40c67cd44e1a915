"""Which residuals count as outliers, and the pass that counts them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Block, Index, Matrix, PerRow
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.linalg import entries_of
from lrcore.engine.numbers import is_single
from lrcore.engine.sampling import Picks, Survey
from lrcore.model.estimate import Estimate, Lines, Noise, moments, noise_shares
from lrcore.model.kernels import OUTLIER_BREADTH, STEP_SHARE, Pair
from lrcore.model.priors import per_level
from lrcore.model.tiles import law_of

OBSERVED, OUTLIERS, SQUARES = range(3)
# A line this much noisier than its size explains is held to the usual noise: it is an anomaly.
UNEXPLAINED = 8.0
NAMED = 5  # Lines, in a message.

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
        _count(frozen(data), low_rank, self[:3], self.per_level, (by_row, by_column))
        return by_row, by_column.T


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


def threshold_of(
    matrix: Matrix, survey: Survey | None, estimate: Estimate
) -> tuple[Threshold, float]:
    """With the noise's deviation."""
    rule = Rule(matrix, survey, estimate)
    return rule.threshold(estimate.u, estimate.noise.rows), rule.deviation


class Rule:
    """Gives the threshold of any rows, by what is usual in an estimate of all or of a sample."""

    def __init__(self, matrix: Matrix, survey: Survey | None, estimate: Estimate):
        """The deviation is raised if the fit is plainly worse on the `survey`."""
        u, v, noise = estimate.u, estimate.v, estimate.noise
        self._v, self._noise = v, noise._replace(rows=noise.rows.part(slice(0)))
        self._usual = _Usual.of(u, v, noise.rows, noise.columns)
        rows = self._held(u, noise.rows)
        columns = _Usual.of(v, u, noise.columns, noise.rows).held(
            _sizes(v, u), noise.columns, not noise.turned, noise.exact
        )
        self.deviation = claimed = noise.deviation
        if survey and survey.values.size:
            residuals = survey.values - entries_of(u, v, survey.rows, survey.columns)
            varying = noise.rows.varies[survey.rows] * noise.columns.varies[survey.columns] > 0
            white = residuals / (rows[survey.rows] * columns[survey.columns])
            seen = inlier_deviation(white[varying].real) * math.sqrt(noise.parts)
            self.deviation = seen if seen > 1.25 * claimed else claimed * _clipped_tails(noise)
        slack = 30 if self.deviation < 100 * noise.floor and not is_single(matrix.dtype) else 1
        self._deviations = slack * _cutoff(noise, matrix.entries or math.prod(matrix.shape))
        # Data in steps may always be off by one or two of them.
        self._coarse = STEP_SHARE * noise.step / (self.deviation * slack)
        features = noise.rows if noise.turned else noise.columns
        self._least = min(self._coarse * float(np.median(features.step)), 1)
        self._columns = np.maximum(columns, self._least_of(noise.columns, not noise.turned))
        # Data that was once rounded to float32 has errors in proportion to each entry.
        self._relative = min(5e-7, 20 * self.deviation / noise.magnitude)
        self._column_levels = per_level(v, u, noise) if noise.counts else None
        self._mean_level = float(self._levels(u).mean())

    def threshold(self, u: Array, lines: Lines) -> Threshold:
        rows = np.maximum(self._held(u, lines), self._least_of(lines, self._noise.turned))
        levels = None
        if self._column_levels is not None:
            levels = np.sqrt(self._mean_level) / self._levels(u), self._column_levels
        limits = self._deviations * self.deviation * rows
        return Threshold(limits, self._columns, self._relative, levels, self._deviations)

    def relative_noise(self, lines: Lines) -> Array:
        """How much noisier some rows are than most: both outright, and for their size."""
        usual = self._usual
        return np.minimum(lines.scale / usual.scale, usual.noise_shares(lines) / usual.share)

    def _held(self, u: Array, lines: Lines) -> Array:
        return self._usual.held(_sizes(u, self._v), lines, self._noise.turned, self._noise.exact)

    def _least_of(self, lines: Lines, features: bool) -> Array | float:
        return self._coarse * lines.step if features else self._least

    def _levels(self, u: Array) -> Array:
        return np.asarray(np.maximum((u @ self._v.mean(axis=0)).real, 0) + self._noise.step / 2)


class _Usual(NamedTuple):
    """Of the rows, or of the columns."""

    size: float  # Of the fit along one.
    scale: float
    share: float
    across: float  # The other side's part in a line's share of noise.

    @classmethod
    def of(cls, own: Array, other: Array, lines: Lines, others: Lines) -> "_Usual":
        facts = _sizes(own, other), lines.scale, noise_shares(lines, others)
        size, scale, share = map(lines.typical, facts)
        return cls(size, scale, share, others.typical(others.scale / others.size))

    def noise_shares(self, lines: Lines) -> Array:
        return np.asarray(lines.scale / lines.size * self.across)

    def held(self, sizes: Array, lines: Lines, features: bool, exact: bool) -> Array:
        """Each line's noise over the usual. One that is far noisier than its size explains is an
        anomaly, and is held to the usual noise."""
        factors, share = lines.scale / self.scale, self.noise_shares(lines)
        allowed = np.maximum(sizes / (self.size or np.inf), 1)
        if exact:
            strange = factors > UNEXPLAINED * allowed
        elif features:  # They may be in any units, and some may hold nothing but noise.
            strange = (factors > UNEXPLAINED) & (share > max(0.7, 300 * self.share))
        else:
            strange = (factors > UNEXPLAINED * np.sqrt(allowed)) & (share > 0.7)
        return np.asarray(np.maximum(np.where(strange, np.sqrt(allowed), factors), allowed * exact))


def _sizes(own: Array, other: Array) -> Array:
    return np.asarray(np.sqrt(sum(moments(own, other))))


def _breadth(noise: Noise) -> float:
    """Of the outliers' law, in units of the noise."""
    size = noise.rows.typical(noise.rows.size) * noise.columns.typical(noise.columns.size)
    return OUTLIER_BREADTH * (1 + min(size / noise.deviation, 100))


def _clipped_tails(noise: Noise) -> float:
    """Makes up for the tails of the noise, which the fit gave to the outliers."""
    tails, as_noise, as_outlier, _, parts = law_of(noise).astype(float)
    z, breadth = np.linspace(0, 6, 60), _breadth(noise)
    sound = (as_noise * (1 + z**2 / tails) ** (-(tails + 1) / 2)) ** parts
    density = sound * z ** (parts - 1)
    kept = density * sound / (sound + (as_outlier * breadth / (breadth**2 + z**2)) ** parts)
    return float(np.sqrt((density @ z**2) / density.sum() / (kept @ z**2) * kept.sum()))


def _cutoff(noise: Noise, entries: int) -> float:
    """In deviations: where an outlier becomes likelier than noise, but no less than a little above
    the largest value that so many normal draws would give."""
    tails, as_noise, as_outlier, _, parts = law_of(noise).astype(float)
    breadth, cutoff = _breadth(noise), 4.0
    for _ in range(5):
        odds = as_noise / as_outlier * (breadth + cutoff**2 / breadth)
        cutoff = np.sqrt((tails - 1) * max(odds ** (2 / (tails + 1)) - 1, 0))
    return float(max(cutoff, 4.0, np.sqrt(2 / parts * np.log(entries + 1)) + 0.3))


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
        part = threshold.part(tile, slice(None))
        _count(frozen(data[tile]), fit, part[:3], part.per_level, (by_row[tile], by_column))
    return PerRow(by_row), by_column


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
