"""One sweep after another, and the rule that stops them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.run import Advance
from lrcore.model.estimate import POOR, Estimate, relative_noise
from lrcore.model.sweep import THIN, Covariances, sweep
from lrcore.search.annealing import cooled, widened
from lrcore.search.settings import LEAST_GAIN, NEARLY, PATIENCE, ROUGHLY, TOLERANCE
from lrcore.search.spectrum import pruned


class Descent(NamedTuple):
    fit: Estimate
    covariances: Covariances | None = None
    excess: tuple[Array, ...] = ()  # How unusual each row's and column's count of outliers is.
    sweeps: int = 0  # At this rank.
    idle: int = 0  # Sweeps that hardly raised the score.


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
        if fit.noise.exact:
            return Goal(ROUGHLY, LEAST_GAIN, PATIENCE)
        if fit.density < THIN and self.tol:  # Each sweep does less.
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
    idle = state.idle + (rise < gain)
    done = max(moved, rise, abs(fall)) < tol or idle >= patience
    if (goal.final or fit.noise.exact) and idle < PATIENCE:
        done = done and not _is_catching_up(before, fit)

    if (done or sweeps in (2, 4, 8, 16)) and (fit.noise.exact or not fit.noise.unshrunk):
        fewer = pruned(fit)
        if fewer.rank < fit.rank:
            done = done and fewer.rank > 0.9 * fit.rank
            fit, covariances, sweeps = fewer, None, 1
    return Advance(
        Descent(fit, covariances, excess, sweeps, idle), moved * fit.noise.deviation, done
    )


def _is_catching_up(before: Estimate, after: Estimate) -> bool:
    """Whether some line's noise is still falling to that of the rest, which the mean hides."""
    pairs = zip(relative_noise(before.noise), relative_noise(after.noise), strict=True)
    return any(((old > POOR / 2) & (new < 0.6 * old)).any() for old, new in pairs)
