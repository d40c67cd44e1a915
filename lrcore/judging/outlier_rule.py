"""Which residuals count as outliers: from the model's noise to a threshold."""

import math
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.linalg import entries_of
from lrcore.engine.numbers import is_single
from lrcore.engine.sampling import Survey
from lrcore.judging.threshold import Threshold
from lrcore.model.estimate import Estimate, Lines, Noise, moments, noise_shares
from lrcore.model.kernels import OUTLIER_BREADTH, STEP_SHARE
from lrcore.model.priors import per_level
from lrcore.model.tiles import law_of

# A line this much noisier than its size explains is held to the usual noise: it is an anomaly.
UNEXPLAINED = 8.0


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

    def relative_noise(self, u: Array, v: Array, lines: Lines) -> Array:
        """How much noisier some rows are than most: both outright, and for their size."""
        usual = self._usual
        ratios = np.minimum(lines.scale / usual.scale, usual.noise_shares(lines) / usual.share)
        # Rounding grows with a row's fit.
        return ratios / usual.growth(_sizes(u, v)) if self._noise.exact else ratios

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

    def growth(self, sizes: Array) -> Array:
        """How many times the usual size each is, if it is larger."""
        return np.maximum(sizes / (self.size or np.inf), 1)

    def held(self, sizes: Array, lines: Lines, features: bool, exact: bool) -> Array:
        """Each line's noise over the usual. One that is far noisier than its size explains is an
        anomaly, and is held to the usual noise."""
        factors, share = lines.scale / self.scale, self.noise_shares(lines)
        allowed = self.growth(sizes)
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
