"""One sweep after another, and the rule that stops them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.run import Advance
from lrcore.model.estimate import Estimate
from lrcore.model.sweep import THIN, Covariances, sweep
from lrcore.search.annealing import cooled, widened
from lrcore.search.settings import (
    DIP,
    DIP_SHARE,
    LEAST_GAIN,
    NEARLY,
    PATIENCE,
    PRUNING_SWEEPS,
    ROUGHLY,
    STILL,
    TOLERANCE,
)
from lrcore.search.spectrum import pruned


class Descent(NamedTuple):
    fit: Estimate
    covariances: Covariances | None = None
    excess: tuple[Array, ...] = ()  # How unusual each row's and column's count of outliers is.
    sweeps: int = 0  # At this rank.
    idle: int = 0  # Sweeps that hardly raised the score.
    moved: float = np.inf  # By the last, in units of the noise.


class Goal(NamedTuple):
    """Stop when a sweep changes the fit, the noise and the score by under `tol`; or when
    `patience` of them have each raised the score by under `gain`."""

    tol: float
    gain: float
    patience: float
    restrain: Callable[[Estimate, Estimate], Estimate] | None = None  # Given the fit before, too.
    baseline: float = np.inf  # The score to beat. Well above it, there is less to wait for.
    final: bool = False

    def for_fit(self, fit: Estimate) -> "Goal":
        if fit.noise.exact:  # A few lines may still be on their way, which the score hardly shows.
            return Goal(ROUGHLY, LEAST_GAIN, PATIENCE)
        if fit.density < THIN and self.tol:  # Amid many outliers, each sweep does less.
            return Goal(min(self.tol, NEARLY), LEAST_GAIN, 4 * self.patience)
        return self._replace(gain=max(self.gain, min((fit.score - self.baseline) / 5, 0.12)))


ROUGH = Goal(ROUGHLY, 0.03, 2, lambda fit, before: widened(fit))
REFINING = ROUGH._replace(restrain=None)
BRIEF = ROUGH._replace(tol=0, gain=np.inf)
COOLING = Goal(0, np.inf, PATIENCE, cooled)


def final_goal(tol: float | None) -> Goal:
    tol = TOLERANCE if tol is None else tol
    return Goal(tol, LEAST_GAIN, 3 if tol >= TOLERANCE else PATIENCE if tol else np.inf, final=True)


def descend(matrix: Matrix, goal: Goal, state: Descent, iteration: int) -> Advance:
    before, sweeps = state.fit, state.sweeps + 1
    # Alternation is slow where many entries are left out, and momentum makes up for that.
    momentum = min(state.sweeps / (state.sweeps + 3), 0.9) * (before.density < 0.7)
    fit, covariances, moved, excess, _ = sweep(matrix, before, state.covariances, momentum)
    fit = goal.restrain(fit, before) if goal.restrain else fit

    tol, gain, patience, *_ = goal.for_fit(fit)
    rise, fall = fit.score - before.score, math.log(fit.noise.deviation / before.noise.deviation)
    # While entries that were taken for outliers are won back, the score dips before it rises.
    dipped = rise < -max(DIP_SHARE * gain, DIP) and sweeps < PATIENCE
    # Once the fit stands still, a rise is only that of a line whose noise keeps falling.
    still = goal.final and max(moved, abs(fall)) < STILL * tol
    idle = state.idle + ((rise < gain or still) and not dipped)
    # The score is of the fit before the step, so it cannot vouch for a step that has grown.
    overshot = goal.final and moved > 2 * state.moved
    done = max(moved, rise, abs(fall)) < tol or (idle >= patience and not overshot)

    # A weak component that stays for long gathers outliers.
    due = (done or sweeps in PRUNING_SWEEPS) and (fit.noise.exact or not fit.noise.unshrunk)
    if due and (fewer := pruned(fit)).rank < fit.rank:
        fit, covariances, sweeps = fewer, None, 1
    state = Descent(fit, covariances, excess, sweeps, idle, moved)
    return Advance(state, moved * fit.noise.deviation, done)
