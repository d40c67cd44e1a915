"""The lean model: the directions are the first stage's, and the rest is each column's own series.

It serves data that is too wide for a covariance, or that has no use for one. Columns do not
depend on each other here, so they can be cut into tiles anywhere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from lrcore.engine.blocks import Array
from lrcore.normal import neighbours
from lrcore.normal.bridges import ORDER, Bridges, taps_from
from lrcore.normal.clock import Grid
from lrcore.normal.errors import NINE_IN_TEN, ErrorLaw, Misses, fit_errors
from lrcore.normal.joint import Joint, learn_joint
from lrcore.normal.patch import Mended, Patch
from lrcore.normal.table import MEAN_SIZE, THIN, Rows

EXACT = 1e-4  # Noise, over a column's deviation, that only the first stage's precision resolves.
MOST_SCORES = 2048
INFLATIONS = 4.0 ** np.arange(16)  # By which a thin row's scores may be worse than they claim.


class Factors(NamedTuple):
    """Scores are `mean + axes @ z`, for standard normal z."""

    mean: Array
    axes: Array
    information: Array  # That a whole row gives on each of z.
    width: int
    thin: float  # The coverage below which a row is thin.
    bars: float  # As in `ErrorLaw`.

    def mend(self, patch: Patch, every_deviation: bool) -> Mended:
        """The first stage's answer, with deviations."""
        values = patch.low_rank
        values[patch.coverage == 0] = self.mean @ patch.vt
        deviations = patch.row_noise[:, None] * patch.noise
        if every_deviation:
            gaps = np.isnan(patch.data)
            deviations[gaps] = self.bars * np.sqrt(self._variances(patch)[gaps])
        return Mended(values, patch.outliers, deviations)

    def loadings(self, patch: Patch) -> Array:
        return np.asarray(self.axes.T @ patch.vt)

    def exact(self, patch: Patch) -> Array:
        """Which of its columns are as good as free of noise."""
        return np.asarray(patch.noise < EXACT * np.linalg.norm(self.loadings(patch), axis=0))

    def informed(self, coverage: Array) -> Array:
        """Rows x z: what the entries of rows with this coverage say of their scores."""
        used = np.sum(self.information / (1 + self.information))
        spare = (coverage * self.width - used) / max(self.width - 1 - used, 0.5)
        return np.asarray(np.clip(spare, 0, 1)[:, None] * self.information)

    def leverages(self, patch: Patch) -> Array:
        in_fit = 1 / (1 + self.information) @ self.loadings(patch) ** 2
        return np.asarray(np.minimum(in_fit / patch.noise**2, 1 - 1e-6))

    def _variances(self, patch: Patch) -> Array:
        squares, own = self.loadings(patch) ** 2, (patch.row_noise[:, None] * patch.noise) ** 2
        informed = self.informed(patch.coverage) / patch.row_noise[:, None] ** 2
        of_fit = 1 / (1 + informed) @ squares / (1 - self.leverages(patch))
        return np.asarray(own + np.minimum(of_fit, squares.sum(axis=0)))


def learn_factors(patches: Sequence[Patch], shape: tuple[int, int]) -> Factors:
    first = patches[0]
    coverage = np.concatenate([patch.coverage for patch in patches])
    scores = np.vstack([patch.scores for patch in patches]).astype(np.float64)[coverage > 0]
    mean = scores.sum(axis=0) / max(len(scores), 1)
    left, sizes, turn = np.linalg.svd(
        scores[:: 1 + len(scores) // MOST_SCORES] - mean, full_matrices=False
    )
    axes = turn.T * sizes / np.sqrt(max(len(left), 1))
    weighed = axes.T @ first.vt / first.noise * np.sqrt(shape[1] / len(first.noise))
    turn, roots, _ = np.linalg.svd(weighed, full_matrices=False)
    thin = max(THIN * np.quantile(coverage, 0.75), min(len(mean), shape[1] - 1) / shape[1])
    factors = Factors(mean, axes @ turn, roots**2, shape[1], float(thin), 1.0)
    few = first.part(slice(0, None, 1 + first.data.size // 8192), slice(None))
    sizes = np.abs(few.sound - few.low_rank) / few.row_noise[:, None] / few.noise
    sizes = (sizes / np.sqrt(1 - factors.leverages(few)))[sizes > 0]
    spent = min(len(mean) / shape[0], 0.5)  # Each column's freedom that its loadings took up.
    bars = np.quantile(sizes, 0.9) / NINE_IN_TEN / (1 - spent) if len(sizes) > 20 else 1.0
    return factors._replace(bars=float(np.clip(bars, 0.5, 4)))


class OwnSeries(NamedTuple):
    """What time adds to `Factors`."""

    step: float
    scores: Joint | None  # Of z, for thin rows.
    taps: Array  # Of every column's residuals, in its noise.
    errors: ErrorLaw

    def mend(self, factors: Factors, patch: Patch, every_deviation: bool) -> Mended:
        fit, doubts = self._fit(factors, patch)
        grid = Grid.of(len(fit), patch.times, self.step, padded=False)
        rest = _Rest(grid, patch, fit, factors, self.taps, doubts)
        misses = rest.misses(places := np.flatnonzero(rest.suspects))
        deviations = np.zeros(rest.data.shape)
        deviations.put(places, self.errors.bars(misses))
        real = places[~self.errors.outliers(misses)]
        if real.size:
            rest.suspects.put(real, False)
            rest.solve()
        if every_deviation:
            places = np.flatnonzero(np.isnan(rest.data))
            deviations.put(places, self.errors.bars(rest.misses(places)))
        values = fit + grid.gather(rest.filled) * patch.noise
        return Mended(values, grid.gather(rest.suspects), grid.gather(deviations) * rest.units)

    def _fit(self, factors: Factors, patch: Patch) -> tuple[Array, Array]:
        """With the scores of thin rows drawn to what the rows around them expect, as far as they
        disagree by more than that is in doubt. Also returns the variances of z."""
        fit, informed = patch.low_rank, factors.informed(patch.coverage)
        doubts, thin = 1 / (1 + informed), patch.coverage < factors.thin
        fit[patch.coverage == 0] = factors.mean @ patch.vt
        if not (self.scores and thin.any()):
            return fit, doubts
        rows, varies = _scores(factors, patch), self.scores.unit > 0
        expected, _, deviations = (own[thin] for own in self.scores.mend(rows, True))
        apart, around = rows.low_rank[thin][:, varies] - expected, deviations**2 + 1e-300
        own = INFLATIONS[:, None, None] / np.maximum(informed[thin][:, varies], 1e-30)
        misfit = np.sum(np.log(around + own) + apart**2 / (around + own), axis=2)
        weights = around / (around + own[np.argmin(misfit, axis=0), np.arange(len(apart))])
        z = np.zeros((len(apart), len(varies)))
        z[:, varies] = expected + weights * apart
        doubts[np.ix_(thin, varies)] = (1 - weights) * around
        fit[thin] = (factors.mean + z @ factors.axes.T) @ patch.vt
        return fit, doubts


def learn_own_series(
    factors: Factors, patches: Sequence[Patch], step: float, random: np.random.Generator
) -> OwnSeries:
    scores = None
    if factors.information.size:
        scores = learn_joint([_scores(factors, patch) for patch in patches], True, step, random)
    if scores:  # A row's scores are never taken for spikes.
        scores = scores._replace(jump_limits=np.full_like(scores.jump_limits, np.inf))
    grids = [Grid.of(len(patch.data), patch.times, step, padded=False) for patch in patches]
    residuals = [
        grid.spread((patch.sound - patch.low_rank) / patch.noise, np.nan)
        for grid, patch in zip(grids, patches, strict=True)
    ]
    series = OwnSeries(step, scores, _autoregression(residuals), ErrorLaw())
    left_out, suspects, sound = [], [], 0
    for grid, patch in zip(grids, patches, strict=True):
        fit, doubts = series._fit(factors, patch)
        rest = _Rest(grid, patch, fit, factors, series.taps, doubts)
        doubted, present = np.flatnonzero(rest.suspects), ~np.isnan(rest.data) & ~rest.suspects
        hidden = np.flatnonzero(present & (random.random(present.shape, np.float32) < 0.03))
        rest.suspects.put(hidden, True)
        rest.solve()
        both = rest.misses(np.append(hidden, doubted))
        left_out.append(both.part(slice(len(hidden))))
        suspects.append(both.part(slice(len(hidden), None)))
        sound += int(present.sum())
    errors = fit_errors(Misses.joined(left_out), Misses.joined(suspects), sound)
    return series._replace(errors=errors)


def _scores(factors: Factors, patch: Patch) -> Rows:
    """As z, with thin rows for gaps."""
    z = (patch.scores - factors.mean) @ np.linalg.pinv(factors.axes, 1e-10).T
    known = np.where((patch.coverage < factors.thin)[:, None], np.nan, z)
    return Rows(known, np.zeros(z.shape, bool), z, patch.times)


def _autoregression(residuals: Sequence[Array]) -> Array:
    """Fitted both ways in time, to the stretches without a gap. With few of those it is white."""
    products, count = np.eye(ORDER + 1), 1
    for table in residuals:
        if table.shape[1] > ORDER:
            stretches = np.lib.stride_tricks.sliding_window_view(table, ORDER + 1, axis=1)
            whole = stretches[~np.isnan(stretches.sum(axis=2))].astype(np.float64)
            products, count = products + whole.T @ whole, count + len(whole)
    return taps_from((products + products[::-1, ::-1])[None] / (2 * count))[0]


class _Rest:
    """A window's residuals in their noise, as columns x slots, with their gaps bridged."""

    def __init__(
        self, grid: Grid, patch: Patch, fit: Array, factors: Factors, taps: Array, doubts: Array
    ):
        self._squares = factors.loadings(patch).T ** 2
        self.units = np.sqrt(self._squares.sum(axis=1) + patch.noise**2)
        self._noise, self._doubts = patch.noise / self.units, grid.spread(doubts, 1.0)
        self.data = grid.spread((patch.data.astype(np.float64) - fit) / patch.noise, np.nan)
        self.suspects = grid.spread(patch.outliers, False)
        residuals, given = self.data * self._noise[:, None], grid.spread(patch.data, np.nan)
        self.suspects &= ~neighbours.excursions(self.suspects, residuals, given)
        self._taps = taps
        self.solve()

    def solve(self) -> None:
        self._absent = np.isnan(self.data) | self.suspects
        self._gaps = np.flatnonzero(self._absent)
        taps = np.tile(self._taps, (len(self.data), 1))
        self._bridges = Bridges.of(taps, self._gaps, self.data.shape[1])
        self.filled = np.where(self._absent, 0, self.data)
        self.filled.put(self._gaps, self._bridges.solve(-self._pull().take(self._gaps)))

    def misses(self, places: Array) -> Misses:
        surprises, usual = self._pull() / np.sqrt(self._taps[0]), np.full(len(self.data), MEAN_SIZE)
        nearby = neighbours.volatility(surprises, self._absent, usual).take(places) / MEAN_SIZE
        bridged = self._bridges.variances()[np.searchsorted(self._gaps, places)]
        columns = places // self.data.shape[1]
        of_fit = (self._squares @ self._doubts).take(places) / self.units[columns] ** 2
        noise = self._noise[columns]
        sizes = (self.data.take(places) - self.filled.take(places)) * noise
        deviations = np.sqrt(bridged * (nearby * noise) ** 2 + of_fit)
        return Misses(sizes, deviations, neighbours.remoteness(self._absent, places))

    def _pull(self) -> Array:
        return np.asarray(convolve1d(self.filled, np.append(self._taps[:0:-1], self._taps)))
