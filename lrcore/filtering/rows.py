"""Fits any rows under a model that a sample of the rows has settled: v, the priors and the noise.

A row's answer depends on that row alone. Arrays are columns x rows, or rank x rows, here, so that
many short rows share each instruction.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lrcore.engine import packed
from lrcore.engine.blocks import Array, cut
from lrcore.engine.numbers import adjoint, polar, single, squared
from lrcore.model import kernels
from lrcore.model.estimate import Estimate, Lines, middle, rounding
from lrcore.model.kernels import LEAST_KEPT, OBSERVED, SCORE, SOUND, f32
from lrcore.model.noise import QUIETEST, drawn_together, error_of
from lrcore.model.priors import LONGEST_STEP, per_level, priors_of, under_prior
from lrcore.model.support import damping_of, is_dominated
from lrcore.model.sweep import CROWDED, is_crowded
from lrcore.model.tiles import law_of
from lrcore.search.annealing import widened
from lrcore.search.start import SPREAD, STEP, centres_of, describe_lines, varies_of

TILE_ENTRIES = 1 << 19
MOST_STEPS = 60
SETTLED = 0.1  # A step that moves the fit by less than this much of the noise is the last.
EXACT_RANK = 12  # Up to this rank, and wherever gradient steps fail, each row is solved exactly.
LEAST_FREEDOM = 1.5  # Sound entries beyond the unknowns, for a row to show its own noise.
COOLING = 0.6  # In a second try, the noise falls to this share in each step.
UNUSUAL = 2.5  # Standard errors of a row's noise, or of its count of outliers.


class Rows(NamedTuple):
    """Some rows, part of the way to their fit."""

    data: Array  # Over each column's noise.
    size: Array
    step: Array
    varies: Array
    usual: Array  # The noise that is expected of each, before its residuals are seen.
    u: Array
    scale: Array
    weights: Array
    pulls: Array  # The weighted residuals' products with the basis.
    totals: Array

    def part(self, index: Array) -> "Rows":
        return Rows(*(field.take(index, axis=-1) for field in self))

    def adopt(self, index: Array, fitted: "Rows") -> None:
        for name in "u", "scale", "totals":
            getattr(self, name)[..., index] = getattr(fitted, name)

    @property
    def rounding(self) -> Array:
        return np.asarray(rounding(self.data.dtype) * _lengths(self.u))

    @property
    def is_noisy(self) -> Array:
        return np.asarray(self.scale > (1 + SETTLED) * self.usual + 3 * self.rounding)


class Residuals(NamedTuple):
    z: Array  # In units of the noise.
    phases: Array | None
    energy: Array  # Of each row,
    taken: Array  # and the freedom that its solve took.


class FittedRows(NamedTuple):
    u: Array  # Rows x rank.
    lines: Lines
    score: Array  # The log density of each row's entries, each predicted without itself.
    is_unusual: Array  # In its noise, or its count of outliers.


class RowModel:
    """What the rows share. It is small, whatever the size of the sample."""

    def __init__(self, fit: Estimate, size_per_spread: float):
        rows, columns = fit.noise.rows, fit.noise.columns
        self.noise = fit.noise._replace(rows=rows.part(slice(0)))
        self.laws = law_of(fit.noise), law_of(widened(fit).noise._replace(tails=fit.noise.tails))
        self.prior = priors_of(fit)[0]
        self.v = fit.v @ self.prior.back
        self.basis = self.v / columns.scale[:, None]
        self.levels = per_level(fit.v, fit.u, fit.noise) if fit.noise.counts else None
        self.mean_count = float(np.mean(np.maximum((fit.u @ fit.v.mean(axis=0)).real, 0)))
        self.exactly = (
            fit.rank <= EXACT_RANK or is_crowded(fit, len(fit.v)) or is_dominated(self.basis)
        )
        self.damping = damping_of(squared(self.basis) @ self.prior.variance[:, None]).astype(f32)
        self.size_per_spread = size_per_spread
        self.size, self.share = rows.typical(rows.size), rows.typical(rows.scale / rows.size)
        scales, sizes = (one[rows.varies > 0] for one in (rows.scale, rows.size))
        self.quietest = QUIETEST * middle(scales, 0.7), QUIETEST * middle(scales / sizes, 0.7)
        # The sample's scales have been drawn together, so they differ by less than the true ones.
        self.centre = middle(logs := 2 * np.log(scales))
        shown = (1.48 * middle(np.abs(logs - self.centre))) ** 2
        error = float(
            error_of(np.array(max(rows.typical(rows.mass) - fit.rank, 1) * fit.noise.parts))
        )
        self.between = shown / 2 + np.sqrt(shown**2 / 4 + shown * error)

    def fit(self, values: Array) -> FittedRows:
        u, facts = (
            np.empty((len(values), self.v.shape[1]), self.v.dtype),
            np.empty((7, len(values))),
        )
        for tile in cut(len(values), max(TILE_ENTRIES // values.shape[1], 128)):
            with np.errstate(over="ignore", invalid="ignore"):
                rows = self._fit(values[tile])
            u[tile] = rows.u.T @ self.prior.back.T
            facts[:5, tile] = rows.scale, rows.size, rows.varies, rows.totals[SOUND], rows.step
            facts[5:, tile] = self._score(rows), self._is_unusual(rows)
        return FittedRows(u, Lines(*facts[:5]), facts[5], facts[6] > 0)

    def _fit(self, values: Array) -> Rows:
        """A row that ends with unusual noise or outliers may be stuck, and gets a second try."""
        rows = self._start(values, trusting=False)
        is_thin = rows.totals[OBSERVED] < CROWDED * len(rows.u)
        if self.exactly or not is_thin.any():
            rows = self._settled(rows, self.exactly, None)
        else:
            rows = rows._replace(scale=rows.scale.copy())  # It was `usual` itself.
            for exactly in np.unique(is_thin):
                index = np.flatnonzero(is_thin == exactly)
                rows.adopt(index, self._settled(rows.part(index), exactly, None))
        if (hard := np.flatnonzero(self._is_unusual(rows))).size:
            again = self._settled(self._start(values[hard], trusting=True), True, COOLING)
            better = np.flatnonzero(self._score(again) > self._score(rows.part(hard)))
            rows.adopt(hard[better], again.part(better))
        return rows

    def _start(self, values: Array, trusting: bool) -> Rows:
        """Entries are weighed against what is expected of any sample, or of their own feature."""
        unit, ones = 1 / self.noise.columns.scale[:, None], np.ones(len(values))
        data = np.multiply(values.T, unit.astype(values.dtype), order="C")
        size, varies, step, centres = self._described(values)
        if self.noise.turned:
            usual, along = self.share * size, (unit / self.share) ** 2
            u = np.linalg.lstsq(self.basis, unit, rcond=None)[0] * centres
        else:
            usual = np.exp(self.centre / 2) * ones
            along = squared(self.basis) @ self.prior.variance[:, None] / usual[0] ** 2
            u = self.prior.mean[:, None] * size
        along = np.repeat(along.astype(f32) * (100 if trusting else 1), len(ones), axis=1)
        rows = Rows(data, size, step, varies, usual, u, usual, np.zeros_like(along), u, u)
        return self._judged(rows, self._residuals(rows, along), usual, along, ones > 0, trusting)

    def _described(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """Each row's size, whether it varies, its step and its centre. Samples are all alike."""
        if not self.noise.turned:
            ones = np.ones(len(values))
            return ones, ones, ones, 0 * ones
        facts = describe_lines(values, self.noise.step)
        varies = 1.0 * varies_of(facts)
        size = self.size_per_spread * facts[SPREAD]
        size = np.where(varies, size, np.maximum(size, self.size))
        return size, varies, facts[STEP], centres_of(facts, values.dtype)

    def _settled(self, rows: Rows, exactly: bool, cooling: float | None) -> Rows:
        """A row goes on while its noise is `falling` to the usual, and then while its fit moves."""
        active = np.arange(len(rows.scale))
        part = rows = self._reweighed(rows, *self._solved(rows, exactly), active < 0, None)
        falling = rows.is_noisy
        for _ in range(MOST_STEPS):
            u, doubts = self._solved(part, exactly)
            moves = _lengths(u - part.u) > SETTLED * part.scale + part.rounding
            going = np.flatnonzero(falling | moves)
            # The first part is `rows` itself, which is written to.
            whole = len(going) == len(active) and part is not rows
            last, falling = part if whole else part.part(going), falling[going]
            rows.u[:, active], active = u, active[going]
            if not active.size:
                break
            part = self._reweighed(last, u.take(going, 1), doubts.take(going, 1), falling, cooling)
            rows.scale[active], rows.totals[:, active] = part.scale, part.totals
            falling &= part.is_noisy & (part.scale < (1 - SETTLED / 2) * last.scale)
        return rows

    def _reweighed(
        self, rows: Rows, u: Array, doubts: Array, falling: Array, cooling: float | None
    ) -> Rows:
        """After a solve: learn the noise, and weigh the entries again."""
        table = self._tables[1].T if len(doubts) > len(u) else squared(self.basis).astype(f32)
        move = _lengths(u - rows.u)
        rows, along = rows._replace(u=u), np.ascontiguousarray((table @ doubts).real, f32)
        residuals = self._residuals(rows, along)
        freedom = np.maximum(rows.totals[SOUND] - residuals.taken, 1e-3)
        logs = np.log(np.maximum(residuals.energy / freedom, 1e-12) * rows.scale**2)
        freedom *= self.noise.parts
        logs += 1 / np.maximum(freedom, 1)
        error = error_of(freedom * rows.varies)
        scale = np.exp(drawn_together(logs, error, self.centre, self.between) / 2)
        # A row that says nothing of its noise gets the usual scale, but not before its fit has
        # arrived. Or what the step left over would be taken for outliers.
        left_over = np.sqrt(residuals.energy / (LEAST_KEPT * rows.totals[SOUND] + 1e-9))
        unsettled = np.minimum(left_over * rows.scale, SETTLED * move)
        is_silent = freedom * rows.varies < LEAST_FREEDOM * self.noise.parts
        np.maximum(scale, unsettled, out=scale, where=is_silent)
        if cooling:
            ceiling = np.maximum(cooling * rows.scale, rows.usual)
            np.minimum(scale, ceiling, out=scale, where=falling)
        scale = np.maximum(scale, np.maximum(self._least_scale(rows.size), rows.rounding))
        return self._judged(rows, residuals, scale, along, falling, bool(cooling))

    def _least_scale(self, sizes: Array) -> Array:
        return np.asarray(np.minimum(self.quietest[0], self.quietest[1] * sizes))

    def _solved(self, rows: Rows, exactly: bool) -> tuple[Array, Array]:
        """A Newton step for each row, and its covariance: packed, or just the diagonal."""
        weights, lines = rows.weights, Lines(rows.scale, rows.size, *[rows.varies] * 3)
        steps, precision = under_prior(rows.u, rows.pulls, rows.u[:0], lines, self.prior)
        if not exactly:
            curvature = np.maximum(weights.sum(axis=0), len(weights) / LONGEST_STEP) + precision
            return rows.u + rows.scale * steps / curvature, 1 / curvature
        grams = self._tables[0] @ weights
        precision += 30 * np.finfo(grams.dtype).eps * len(weights)  # It keeps rounding out.
        grams[packed.diagonal(len(steps))] += precision
        packed.solve(grams, steps, invert=True)
        return rows.u + rows.scale * steps, grams

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        return packed.tables(np.ascontiguousarray(self.basis.T, single(self.basis.dtype)))

    def _residuals(self, rows: Rows, along: Array) -> Residuals:
        dtype, z = rows.data.dtype, np.empty_like(rows.weights)
        data, fit, phases = polar(rows.data, self.basis.astype(dtype) @ rows.u.astype(dtype))
        unit = (1 / rows.scale).astype(fit.dtype)
        totals = kernels.whiten_side_by_side(data, fit, unit, rows.weights, along, z)
        return Residuals(z, phases, *totals)

    def _judged(
        self, rows: Rows, found: Residuals, scale: Array, along: Array, falling: Array, damped: bool
    ) -> Rows:
        """Weigh the entries under a new `scale`, in place. `z` is in units of the old one. While a
        row's noise is `falling`, its outliers are not taken to be rare, and the strongest columns
        may be `damped`, since outliers in several of those can bear each other out."""
        z, phases, *_ = found
        columns, growth = self.noise.columns, np.empty((len(z), 0), f32)
        if self.levels is not None:
            half_step = self.noise.step / 2
            means = np.maximum((self.v.mean(axis=0) @ rows.u).real, 0) + half_step
            fit = (self.v * self.levels[:, None]) @ (rows.u / means)
            growth = np.maximum(fit.real * np.sqrt(self.mean_count + half_step), 1).astype(f32)
        own = np.array([rows.size / scale, rows.step / scale, rows.scale / scale, falling], f32)
        others = (np.array([columns.size, columns.step]) / columns.scale).astype(f32)
        entries = kernels.Residuals(z, growth, along, along[:0], rows.weights)
        totals = np.zeros((SCORE + 1, z.shape[1]), f32)
        kernels.judge_side_by_side(entries, own, others, self.laws, totals)
        if damped:
            np.multiply(z, self.damping, out=z, where=falling)
            np.multiply(rows.weights, self.damping, out=rows.weights, where=falling)
        z = z if phases is None else z * phases
        pulls = adjoint(self.basis).astype(z.dtype) @ z
        return rows._replace(scale=scale, pulls=pulls, totals=totals)

    def _is_unusual(self, rows: Rows) -> Array:
        many = self._has_many_outliers(rows.totals[OBSERVED], rows.totals[SOUND])
        return np.asarray(many | rows.is_noisy & (self._apart(rows) > UNUSUAL))

    def _has_many_outliers(self, observed: Array, sound: Array) -> Array:
        by_chance = self.noise.chance * observed
        return np.asarray(observed - sound - by_chance > UNUSUAL * np.sqrt(by_chance + 1))

    def _apart(self, rows: Rows) -> Array:
        """How far each row's noise is from the rest, in deviations of theirs."""
        return np.asarray((2 * np.log(rows.scale) - self.centre) / np.sqrt(self.between + 0.01))

    def _score(self, rows: Rows) -> Array:
        """The log density of a row's entries, each predicted without itself, and of its noise."""
        entries = np.log(2) * rows.totals[SCORE] / self.noise.parts
        entries -= rows.totals[OBSERVED] * np.log(rows.scale)
        entries -= np.log(self.noise.columns.scale).mean() * rows.totals[OBSERVED]
        return np.asarray(entries - np.minimum(abs(self._apart(rows)), 3) ** 2 / 2)


def _lengths(u: Array) -> Array:
    """The basis is white, so this is the root mean square of the fit."""
    return np.asarray(np.sqrt(squared(u).sum(axis=0)))
