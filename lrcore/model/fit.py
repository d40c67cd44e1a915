"""Fits the model: sweep until it settles, add what the residual shows, and keep the addition if
unseen entries are then predicted better."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrcore.blocks import Matrix
from lrcore.model.estimate import Estimate, blur_of, lags_of
from lrcore.model.plain import as_it_stands
from lrcore.model.priors import with_sizes
from lrcore.model.rank import Spectrum, extended, probe, pruned
from lrcore.model.restart import LAGGING, restarted
from lrcore.model.start import FIRST_CHANCE, FIRST_TAILS, from_factors, from_medians
from lrcore.model.sweep import Memory, Swept, sweep
from lrcore.run import Advance, Run
from lrcore.sampling import Survey

MAX_SWEEPS = 600
TOLERANCE = 0.005  # A sweep that moves the fit by less than this much of the noise is the last.
NEARLY = 0.04  # The same, for a fit that is good enough to start another method from.
ROUGHLY = 0.15  # The same, for a fit that is good enough to probe.
LEAST_GAIN = 1e-3  # In the score: what a sweep, or an added component, is expected to bring.
ECHO = 0.5  # A component below this share of the strongest may be only its distortion.
FAINT = 0.8  # Where the spectrum has no gap, components this near the edge are worth a try.
LEAST_PROBE = 12
HELD = 200.0
COOLING, COOLING_SWEEPS, NARROWED_CHANCE = 0.96, 20, 0.7
THIN = 0.45  # Below this density, sweeps are careful, and progress is slow.
CHEAP_WORK = 3e7  # Entries times rank squared, up to which sweeps are always careful.
COHERENT = 25  # Where a few lines carry a component, far more is worth while.
CAREFUL_MEMORY = 1e7  # Width times rank squared, beyond which they never are.
import os
DEBUG = os.environ.get("DBG")


class Settings(NamedTuple):
    turned: bool = False  # The rows are the features.
    rank: int | None = None  # Aimed at, if it is given;
    most: int | None = None  # otherwise the rank is at most this, or what the shape allows.
    max_iter: int | None = None
    tol: float | None = None


class Search(NamedTuple):
    fit: Estimate
    best: Estimate | None = None  # What `fit` was grown from.
    offered: int = 0  # By so many components.
    growing: bool = True
    memory: Memory | None = None
    sweeps: int = 0  # Since anything but a sweep changed the fit.
    idle: int = 0  # Of those, the ones that gained little.
    restarts: int = 0
    cooling: int = 0  # For so many sweeps, the noise is made to fall.


def rank_budget(shape: tuple[int, int]) -> int:
    side = min(shape)
    return max(1, min(side - 1, int(8 * math.sqrt(side))))


@dataclass(frozen=True)
class ModelFit:
    matrix: Matrix
    run: Run
    stage: str
    settings: Settings

    def from_nothing(self, survey: Survey) -> Estimate:
        turned, random = self.settings.turned, self.run.random(2)
        fit = self._search(lambda: from_medians(self.matrix, survey, turned, random))
        plain = self.run.once(
            f"{self.stage}: plain", lambda: as_it_stands(self.matrix, survey, fit, self.settings.rank)
        )
        if plain:
            self.run.conclude([], True)
        return plain or fit

    def from_estimate(self, start: Estimate) -> Estimate:
        return self._search(lambda: from_factors(self.matrix, start, self.run.random(2)))

    def _search(self, start: Callable[[], Estimate]) -> Estimate:
        begun = self.run.once(f"{self.stage}: start", start)
        # At a given rank, much of the residual may be signal, which no line should be excused from.
        first = Search(_wary(_with_noise(begun, alike=bool(self.settings.rank))))
        limit = self.settings.max_iter or MAX_SWEEPS
        fit = self.run.loop(self.stage, first, self._advance, limit).fit
        return fit._replace(supported=(pruned(fit) if fit.noise.insistent else fit).rank)

    def _advance(self, search: Search, iteration: int) -> Advance:
        try:
            return self._step(search, iteration)
        except (np.linalg.LinAlgError, FloatingPointError):
            if DEBUG: raise
            last = search.best or search.fit
            return Advance(Search(last._replace(stable=False)), last.noise.deviation, True)

    def _step(self, search: Search, iteration: int) -> Advance:
        before = search.fit
        # Alternation is slow where many entries are left out, and momentum makes up for that.
        momentum = min(search.sweeps / (search.sweeps + 3), 0.8) * (before.density < 0.7)
        swept = sweep(self.matrix, before, self._is_careful(search), search.memory, momentum)
        if not np.isfinite(swept.fit.score + swept.moved + swept.fit.noise.deviation):
            raise FloatingPointError
        fit = _wary(swept.fit) if search.growing else swept.fit
        if search.sweeps < search.cooling:
            fall = min(COOLING * before.noise.deviation / fit.noise.deviation, 1)
            fit, search = _scaled(fit, fall), search._replace(idle=-1)
        search = search._replace(fit=fit, memory=swept.memory, sweeps=search.sweeps + 1)
        search = search._replace(idle=search.idle + (fit.score - before.score < _worthwhile(search)))
        if DEBUG: print(iteration, "r", fit.rank, f"score {fit.score:.4f} moved {swept.moved:.3f} dev {fit.noise.deviation:.3g} p {fit.noise.chance:.3f} nu {fit.noise.tails:.1f} care {swept.memory is not None} exact {fit.noise.exact} grow {search.growing}")
        unrest = max(swept.moved, abs(math.log(fit.noise.deviation / before.noise.deviation)) * (not search.growing))
        settled, done = self._has_settled(search, before, unrest), False
        if settled or search.sweeps % 3 == 2:
            fewer = pruned(fit) if fit.noise.exact or not fit.noise.insistent else fit
            if fewer.rank < fit.rank:
                search = search._replace(fit=fewer, memory=None, sweeps=1, cooling=0)
                settled &= fewer.rank > 0.9 * fit.rank
        if settled:
            search, done = self._next(search, swept, self.run.random(1, iteration))
        return Advance(search, swept.moved * fit.noise.deviation, done)

    def _has_settled(self, search: Search, before: Estimate, moved: float) -> bool:
        fit, tol = search.fit, self.settings.tol
        if search.sweeps < 2:
            return False
        if search.growing and not fit.noise.exact:
            if not search.best and fit.rank < (self.settings.rank or 0):
                return True
            if fit.density < THIN:
                return search.idle >= (1 if moved < NEARLY else 8)
            return search.idle >= (1 if moved < ROUGHLY else 2)
        if search.idle < 20 and _is_catching_up(before, fit):
            return False
        if fit.noise.exact:
            return moved < ROUGHLY or search.idle >= 20
        patience = 20 if fit.density < THIN or (tol is not None and tol < TOLERANCE) else 3
        return moved < (TOLERANCE if tol is None else tol) or (search.idle >= patience and tol != 0)

    def _next(self, search: Search, swept: Swept, random: np.random.Generator) -> tuple[Search, bool]:
        """What to do with a fit that has settled, and whether that is nothing."""
        fit = search.fit
        if fit.noise.insistent and not self.settings.rank:
            return search._replace(fit=_with_noise(fit, insistent=False), idle=0), False
        hard = fit.noise.exact or fit.density < 0.7
        if search.restarts < (3 if hard else search.growing + (not _is_crowded(fit))) and (
            again := restarted(self.matrix, fit, swept.excess, random)
        ):
            if DEBUG: print("restart", (again.u != fit.u).any(1).sum(), (again.v != fit.v).any(1).sum())
            search = search._replace(fit=again, restarts=search.restarts + 1)
            if hard or not search.growing:
                return search._replace(sweeps=0, idle=0, cooling=0), False
        if not search.growing:
            return search, True
        grown = self._grown(search, random, search.fit is not fit)
        return grown, fit.noise.exact and not grown.growing and grown.fit.u is fit.u

    def _grown(self, search: Search, random: np.random.Generator, mended: bool) -> Search:
        fit, best, given = search.fit, search.best, self.settings.rank
        if best and not (given and fit.rank > best.rank and fit.noise.chance < 0.5):
            if fit.score < best.score + LEAST_GAIN * search.offered:
                return Search(fit if fit.score > best.score else best, growing=False, sweeps=1)
        room = (given or self.settings.most or rank_budget(self.matrix.shape)) - fit.rank
        lagging, lagging_columns = (lag > LAGGING for lag in lags_of(fit.noise))
        if fit.noise.exact and not (lagging.any() or lagging_columns.any()):
            return search._replace(best=None, growing=False)
        width = max(LEAST_PROBE, room if given else min(2 * fit.rank, 96))
        start, spectrum = fit, probe(self.matrix, fit, width, random)
        fit = fit._replace(leftover=float(spectrum.heights[0]))
        count = _worth_adding(spectrum, fit.rank)
        if not count and mended:  # The lines that lag may be about to catch up.
            return search._replace(sweeps=0, idle=0, cooling=0)
        if not count and room and lagging.sum() > 1:
            spectrum = probe(self.matrix, fit, width, random, lagging)
            count = int((spectrum.heights > max(1, ECHO * spectrum.heights[0])).sum())
        if not count and room and _is_loud(fit):
            narrow = _narrowed(fit)
            found = probe(self.matrix, narrow, width, random)
            cheap = self.matrix.shape[0] * self.matrix.shape[1] < 1e5
            if found.heights[0] > (0.85 if cheap else 1):
                start, spectrum, count = narrow, found, room if given else int((found.heights > FAINT).sum())
                fit = fit._replace(score=fit.score + 0.05)  # So wild a guess must pay off clearly.
        if DEBUG: print(spectrum.heights.round(2)[:12], count)
        if not count and given and not fit.noise.exact:
            start, count = _with_noise(fit, insistent=True), len(spectrum.heights)
        if min(count, room) <= 0:
            return Search(fit, growing=False, memory=search.memory, sweeps=1)
        wider = extended(start, spectrum, min(count, room))._replace(leftover=0.0, score=-np.inf)
        return Search(wider, fit, wider.rank - fit.rank, cooling=COOLING_SWEEPS * (wider.noise.chance == NARROWED_CHANCE))

    def _is_careful(self, search: Search) -> bool:
        (height, width), rank, density = self.matrix.shape, search.fit.rank, search.fit.density
        if not 0 < width * rank**2 <= CAREFUL_MEMORY:
            return False
        crowded = _is_crowded(search.fit, 4 if search.growing else 7)
        affordable = CHEAP_WORK * (15 if search.fit.coherence > COHERENT else 1)
        return height * width * rank**2 <= affordable or density < THIN or crowded


def _is_crowded(fit: Estimate, each: int = 7) -> bool:
    """Whether a row has fewer than so many entries for each unknown."""
    return each * fit.rank > fit.density * min(len(fit.u), len(fit.v))


def _worthwhile(search: Search) -> float:
    """The gain in score below which a sweep counts as idle."""
    if search.fit.density < THIN or not search.growing:
        return LEAST_GAIN
    so_far = search.fit.score - search.best.score if search.best else 0.0
    return float(np.clip(0.2 * so_far, 0.03, 0.12))


def _worth_adding(spectrum: Spectrum, rank: int) -> int:
    heights = spectrum.heights
    clear, wanted = int((heights > 1).sum()), max((heights > ECHO * heights[0]).sum(), rank // 2 * (rank > 8))
    if 0 < clear < len(heights) and heights[clear - 1] < 1.1 * heights[clear]:
        clear = int((heights > FAINT).sum())
    return int(min(clear, wanted))


def _with_noise(fit: Estimate, **changes: object) -> Estimate:
    return fit._replace(noise=fit.noise._replace(**changes))  # type: ignore[arg-type]


def _wary(fit: Estimate) -> Estimate:
    """How the noise is held while components may still be missing.

    Outliers can hide among those, so they are not taken to be rare. And the noise falls neither
    below the data's steps, nor so far below that of a few lines that a component of theirs would
    be lost to rounding.
    """
    noise, sides = fit.noise, [fit.noise.rows, fit.noise.columns]
    clarity = 1 / noise.rows.typical(blur_of(*sides))
    for axis, lag in enumerate(lags_of(noise._replace(exact=False))):
        if (worst := min(np.sort(lag)[-2:][0], clarity)) > HELD:
            raised = sides[axis].scale * np.maximum(worst / HELD / np.maximum(lag, 1), 1)
            sides[axis] = sides[axis]._replace(scale=raised)
    rows, columns = sides
    features, usual = sides[not noise.turned], columns.typical(columns.scale)
    deviation = rows.typical(rows.scale) * usual
    coarser = max(0.25 * noise.step * features.typical(features.step) / deviation, 1)
    rows = rows._replace(scale=rows.scale * usual * coarser)
    return _with_noise(
        fit, rows=rows, columns=columns._replace(scale=columns.scale / usual), tails=FIRST_TAILS,
        chance=max(noise.chance, FIRST_CHANCE),
        exact=noise.exact and deviation * coarser < 1.5 * noise.deviation,
    )  # fmt: skip


def _is_loud(fit: Estimate) -> bool:
    rows, columns = fit.noise.rows, fit.noise.columns
    return rows.typical(blur_of(rows, columns)) > 0.5 and fit.noise.deviation > 4 * fit.noise.step


def _narrowed(fit: Estimate) -> Estimate:
    """Takes much of the noise for outliers: where they are many, they can pass for wide noise."""
    return with_sizes(_with_noise(_scaled(fit, 0.3), chance=NARROWED_CHANCE, insistent=True))


def _scaled(fit: Estimate, factor: float) -> Estimate:
    return _with_noise(fit, rows=fit.noise.rows._replace(scale=fit.noise.rows.scale * factor))


def _is_catching_up(before: Estimate, after: Estimate) -> bool:
    """Whether some line's noise is still falling towards that of the rest."""
    pairs = zip(lags_of(before.noise), lags_of(after.noise), strict=True)
    return any(((old > LAGGING / 2) & (new < 0.6 * old)).any() for old, new in pairs)
