"""Fits the model: sweep until it settles, add what the residual shows, and keep the addition if
unseen entries are then predicted better."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.run import Advance, Run
from lrcore.model.annealing import cooled, held, is_loud
from lrcore.model.estimate import Estimate, lags_of
from lrcore.model.growth import propose, propose_hidden, rank_budget
from lrcore.model.lookout import Lookout
from lrcore.model.rank import pruned
from lrcore.model.restart import LAGGING, restarted
from lrcore.model.start import from_factors
from lrcore.model.sweep import THIN, Memory, Pace, is_crowded, needs_care, sweep

MAX_SWEEPS = 600
TOLERANCE = 0.005  # A sweep that moves the fit by less than this much of the noise is the last.
NEARLY = 0.04  # The same, for a fit that is good enough to start another method from.
ROUGHLY = 0.15  # The same, for a fit that is good enough to probe.
NEGLIGIBLE = 0.25  # Of the error that the noise leaves; it adds 3% to that.
LEAST_GAIN = 1e-3  # In the score: what a sweep, or an added component, is expected to bring.
GUESS_GAIN = 0.05  # And a guess that most of the entries are outliers.
STUMBLE = 0.2  # A fall of the score in one sweep.
PATIENCE = 20  # Sweeps.


class Settings(NamedTuple):
    turned: bool = False  # The rows are the features.
    rank: int | None = None  # Aimed at, if it is given;
    most: int | None = None  # otherwise the rank is at most this, or what the shape allows.
    max_iter: int | None = None
    tol: float | None = None


class Search(NamedTuple):
    fit: Estimate
    growing: bool = True
    best: Estimate | None = None  # What `fit` was grown from,
    offered: int = 0  # and by how many components.
    memory: Memory | None = None
    sweeps: int = 0  # Since anything but a sweep changed the fit.
    idle: int = 0  # Of those, the ones that gained little.
    restarts: int = 0
    cooling: int = 0  # For so many sweeps, the noise is made to fall.
    plunging: bool = False  # The noise is already slight, and falling fast.
    moved: float = 0.0  # In the last sweep.
    lookout: Lookout | None = None

    def again(self, fit: Estimate) -> "Search":
        return self._replace(fit=fit, sweeps=0, idle=0, cooling=0)


@dataclass(frozen=True)
class ModelFit:
    matrix: Matrix
    run: Run
    stage: str
    settings: Settings
    outgrown: Callable[[Estimate], bool] = lambda fit: False  # The matrix is too small for it.

    def from_estimate(self, start: Estimate) -> Estimate:
        return self.search(lambda: from_factors(self.matrix, start, self.run.random(2)), held)

    def search(
        self, start: Callable[[], Estimate], hold: Callable[[Estimate], Estimate]
    ) -> Estimate:
        """`hold` restrains the noise for as long as the rank grows."""

        def advance(search: Search, iteration: int) -> Advance:
            try:
                return self._advance(search, hold, self.run.random(1, iteration))
            except (np.linalg.LinAlgError, FloatingPointError):
                last = search.best or search.fit
                return Advance(Search(last._replace(stable=False)), last.noise.deviation, True)

        # At a given rank, much of the residual may be signal, which no line is excused from.
        first = self.run.once(f"{self.stage}: start", start).with_noise(
            alike=bool(self.settings.rank)
        )
        limit = self.settings.max_iter or MAX_SWEEPS
        fit = self.run.loop(self.stage, Search(hold(first)), advance, limit).fit
        return fit._replace(supported=(pruned(fit) if fit.noise.insistent else fit).rank)

    def _advance(
        self, search: Search, hold: Callable[[Estimate], Estimate], random: np.random.Generator
    ) -> Advance:
        before, pace = search.fit, _pace(search)
        lookout = search.lookout if search.sweeps else Lookout.posted(before, random)
        watching = search.growing and search.sweeps < 2 and not (pace.careful or before.noise.exact)
        fit, memory, moved, excess, lookout = sweep(
            self.matrix, before, pace, search.memory, lookout if watching else None
        )
        # Quick sweeps close in at a steady rate, which tells how far there is still to go.
        to_go = (
            moved * moved / search.moved if lookout and search.sweeps and search.moved else np.inf
        )
        fit = hold(fit) if search.growing else fit
        if cooling := search.sweeps < search.cooling:
            fit = cooled(fit, before)
        deviation, idle = fit.noise.deviation, fit.score - before.score < _worthwhile(search, fit)
        # A crowded fit's score can stumble, and what was added is not judged at that moment.
        on_trial = search.best and search.sweeps < PATIENCE
        stumbled = on_trial and is_crowded(fit) and fit.score < before.score - STUMBLE
        fall, slight = deviation / before.noise.deviation, deviation < 1e-3 * fit.noise.magnitude
        search = search._replace(
            fit=fit, memory=memory, sweeps=search.sweeps + 1, moved=moved,
            lookout=lookout or search.lookout,
            idle=0 if cooling or stumbled else search.idle + idle,
            plunging=slight and fall < 0.3 and not fit.noise.exact,
        )  # fmt: skip

        unrest = moved if search.growing else max(moved, abs(math.log(fall)))
        settled, done = search.sweeps >= 2 and self._has_settled(search, before, unrest), False
        if (settled or search.sweeps in (2, 4, 8, 16)) and (
            fit.noise.exact or not fit.noise.insistent
        ):
            fewer = pruned(fit)
            if fewer.rank < fit.rank:
                search = search._replace(fit=fewer, memory=None, sweeps=1, cooling=0, lookout=None)
                settled &= fewer.rank > 0.9 * fit.rank
        if self._is_final(search, to_go, fall):
            mended = restarted(self.matrix, fit, excess, random)
            if not mended:
                return Advance(search, moved * deviation, True)
            search = search.again(mended)._replace(restarts=search.restarts + 1)
        elif settled:
            search, done = self._next(search, excess, random)
            done |= self.outgrown(search.fit)
        return Advance(search, moved * deviation, done)

    def _is_final(self, search: Search, to_go: float, fall: float) -> bool:
        """Whether a fit that began near its end needs neither a probe nor another sweep."""
        fit, tol = search.fit, self.settings.tol
        # What the noise leaves unknown of the fit, in its own units.
        error = math.sqrt(fit.rank * (1 / len(fit.u) + 1 / len(fit.v)) / fit.density)
        near = to_go < (NEGLIGIBLE * error if tol is None else tol) and abs(math.log(fall)) < 0.05
        return near and not search.restarts and self._lacks_nothing(search)

    def _lacks_nothing(self, search: Search) -> bool:
        fit, lookout = search.fit, search.lookout
        if (
            search.best
            or not (lookout and lookout.is_quiet)
            or fit.rank < (self.settings.rank or 0)
        ):
            return False
        return not (is_loud(fit) or any((lag > LAGGING).any() for lag in lags_of(fit.noise)))

    def _has_settled(self, search: Search, before: Estimate, unrest: float) -> bool:
        fit, tol, thin = search.fit, self.settings.tol, search.fit.density < THIN
        if search.growing and not fit.noise.exact:
            if not search.best and fit.rank < (self.settings.rank or 0):
                return True
            return search.idle >= (
                1 if unrest < (NEARLY if thin else ROUGHLY) else 8 if thin else 2
            )
        if search.idle < PATIENCE and _is_catching_up(before, fit):
            return False
        if fit.noise.exact:
            return unrest < ROUGHLY or search.idle >= PATIENCE
        tol = TOLERANCE if tol is None else tol
        return unrest < tol or (
            tol > 0 and search.idle >= (PATIENCE if thin or tol < TOLERANCE else 3)
        )

    def _next(
        self, search: Search, excess: tuple[Array, ...], random: np.random.Generator
    ) -> tuple[Search, bool]:
        """What to do with a fit that has settled, and whether that is nothing."""
        fit = search.fit
        if fit.noise.insistent and not self.settings.rank:
            return search._replace(fit=fit.with_noise(insistent=False), idle=0), False
        hard = fit.noise.exact or fit.density < THIN or fit.noise.chance > 0.25
        allowed = 3 if hard else search.growing + (not is_crowded(fit))
        mended = restarted(self.matrix, fit, excess, random) if search.restarts < allowed else None
        if mended:
            search = search._replace(fit=mended, restarts=search.restarts + 1)
            if hard or not search.growing:
                return search.again(mended), False
        lagging = any((lag > LAGGING).any() for lag in lags_of(fit.noise))
        if not search.growing or (fit.noise.exact and not lagging):
            return search, True
        return self._grown(search, bool(mended), random), False

    def _grown(self, search: Search, mended: bool, random: np.random.Generator) -> Search:
        fit, best, given = search.fit, search.best, bool(self.settings.rank)
        wanted = given and best and fit.rank > best.rank and fit.noise.chance < 0.5
        if best and not wanted and fit.score < best.score + LEAST_GAIN * search.offered:
            return Search(fit if fit.score > best.score else best, growing=False, sweeps=1)
        if self._lacks_nothing(search):
            return Search(fit, growing=False, sweeps=int(not mended))
        room = self.room(fit)
        proposal = propose(self.matrix, fit, room, given, search.offered, random)
        fit = fit._replace(leftover=proposal.leftover)
        if not proposal.wider and mended:  # The lines that lag may be about to catch up.
            return search.again(fit)._replace(offered=0)
        if not proposal.wider and room:
            proposal = propose_hidden(self.matrix, fit, room, given, random)
        if not proposal.wider:
            return Search(fit, growing=False, memory=search.memory, sweeps=1)
        return Search(
            proposal.wider._replace(leftover=0.0, score=-np.inf),
            best=fit._replace(score=fit.score + GUESS_GAIN * proposal.guessed),
            offered=proposal.wider.rank - fit.rank,
            cooling=PATIENCE * proposal.guessed,
        )

    def room(self, fit: Estimate) -> int:
        most = self.settings.rank or self.settings.most or rank_budget(self.matrix.shape)
        return max(most - fit.rank, 0)


def _pace(search: Search) -> Pace:
    # Alternation is slow where many entries are left out, and momentum makes up for that.
    momentum = min(search.sweeps / (search.sweeps + 3), 0.9) * (search.fit.density < 0.7)
    return Pace(needs_care(search.fit), momentum, 4 if search.plunging else 1)


def _worthwhile(search: Search, fit: Estimate) -> float:
    """The gain in score below which a sweep counts as idle."""
    if fit.density < THIN or not search.growing:
        return LEAST_GAIN
    so_far = fit.score - search.best.score if search.best else 0.0
    return float(np.clip(0.2 * so_far, 0.03, 0.12))


def _is_catching_up(before: Estimate, after: Estimate) -> bool:
    """Whether some line's noise is still falling towards that of the rest."""
    pairs = zip(lags_of(before.noise), lags_of(after.noise), strict=True)
    return any(((old > LAGGING / 2) & (new < 0.6 * old)).any() for old, new in pairs)
