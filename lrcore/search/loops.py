"""The search: start; grow while the score rises; settle."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrcore.engine.blocks import Matrix
from lrcore.engine.run import Run
from lrcore.model.estimate import Estimate, has_poor_lines
from lrcore.model.sweep import is_crowded
from lrcore.search import growth, power_iteration
from lrcore.search.annealing import is_mostly_noise, widened
from lrcore.search.descent import (
    BRIEF,
    COOLING,
    REFINING,
    ROUGH,
    Descent,
    Goal,
    descend,
    final_goal,
)
from lrcore.search.restart import is_hard, restarted
from lrcore.search.settings import CLEAR_GAIN, LEAST_GAIN, LOW, MAX_SWEEPS, RESTARTS, Settings
from lrcore.search.spectrum import pruned


@dataclass(frozen=True)
class Search:
    """Each step takes an estimate to a better one. `Run` can resume it from any sweep."""

    matrix: Matrix
    run: Run
    stage: str
    settings: Settings
    outgrown: Callable[[Estimate], bool] = lambda fit: False  # The matrix is too small for it.

    def fit(self, start: Callable[[], Estimate], sampled: bool = False) -> Estimate:
        """`sampled` says that the start is a fit of a sample, and so is near the end."""

        def recorded() -> tuple[Estimate, list[float], bool]:
            fit = self.run.once(f"{self.stage}: start", start)
            # At a given rank, much of the residual may be signal, which no line is excused from.
            fit = fit.with_noise(alike=bool(self.settings.rank))
            self.run.conclude([], True)
            try:
                fit = self.refine(fit) if sampled else self.search(fit)
            except (np.linalg.LinAlgError, FloatingPointError):
                (fit, *_), _ = self.run.recall(f"{self.stage}: growth") or ((fit,), [])
                fit = fit._replace(stable=False)  # The last that was accepted.
            self.run.forget(f"{self.stage}: ")
            return fit, self.run.history, self.run.converged

        fit, history, converged = self.run.once(self.stage, recorded)
        self.run.conclude(history, converged)
        return fit._replace(supported=(pruned(fit) if fit.noise.unshrunk else fit).rank)

    def search(self, fit: Estimate) -> Estimate:
        if fit.rank < (self.settings.rank or 0):  # If it settled, what it lacks would be outliers.
            fit = self._descend(widened(fit), BRIEF).fit
        else:
            fit = self.settle(widened(fit), ROUGH)
        return self.finish(self.grow(fit, ROUGH))

    def grow(self, fit: Estimate, goal: Goal) -> Estimate:
        """Add what the residual shows, for as long as unseen entries are then predicted better."""
        growing = stalled = False
        while self.run.converged and (has_poor_lines(fit) or not fit.noise.exact):
            fit, growing, stalled = self.run.mark(f"{self.stage}: growth", (fit, growing, stalled))
            wider, leftover, annealed = self._propose(fit, growing, stalled)
            fit = fit._replace(leftover=leftover)
            if not wider or self.outgrown(wider):
                return wider or fit
            added = wider.rank - fit.rank
            if annealed:
                # A noise that was forced down flatters the score, until it has found its level.
                wider = self._descend(self._descend(wider, COOLING).fit, goal).fit
                wider = wider.with_noise(unshrunk=bool(self.settings.rank))
            wider = self.settle(wider, goal._replace(baseline=fit.score))
            gain = wider.score - fit.score - CLEAR_GAIN * annealed
            fit, growing = wider if gain > 0 else fit, True
            # Nothing faint was held back, so a further round would bring still less.
            last = leftover < LOW and gain < CLEAR_GAIN and not (annealed or is_hard(fit))
            stalled = last or gain < LEAST_GAIN * added
            # While many outliers pass for noise, even a true component gains little.
            if stalled and (annealed or not is_mostly_noise(fit)):
                break
        return fit

    def finish(self, fit: Estimate) -> Estimate:
        """Make up a rank that was given, and settle for good."""
        if self.outgrown(fit):
            return fit
        if fit.rank < (self.settings.rank or 0) and not fit.noise.exact:
            fit = growth.padded(self.matrix, fit, self.settings, self._random())
        return self.settle(fit, final_goal(self.settings.tol)) if self.run.converged else fit

    def settle(self, fit: Estimate, goal: Goal) -> Estimate:
        """Sweep to the goal, start the lines that are stuck again, and sweep on."""
        state = self._descend(fit, goal)
        fit = state.fit
        # In a crowded line, a second start reaches outliers by chance. The last sweeps allow none.
        hard = is_hard(fit)
        for _ in range(RESTARTS if hard else not (goal.final and is_crowded(fit))):
            mended = self.run.converged and restarted(self.matrix, state, self._random())
            if not (mended and (hard or goal.final)):  # The next trial's sweeps will do.
                return mended or state.fit
            state = self._descend(mended._replace(score=-np.inf), goal)
        return state.fit

    def refine(self, fit: Estimate) -> Estimate:
        """Go on from near the end. If passes are dear, the first two may be all that is needed."""
        if not power_iteration.is_worthwhile(fit):
            return self._complete(self.settle(fit, REFINING))
        step = partial(power_iteration.advance, self.matrix)
        start = power_iteration.TwoSweeps.before(fit, self._random())
        two = self.run.loop(self.stage, start, step, self._limit, part=True)
        mended = self.run.converged and restarted(self.matrix, two.state, self._random())
        fit = mended or two.state.fit
        if not two.lacks_nothing or fit.rank < (self.settings.rank or 0):
            return self._complete(fit)
        return fit if two.is_final(self.settings.tol) and not mended else self.finish(fit)

    def _complete(self, fit: Estimate) -> Estimate:
        """If what the sample missed was most of the noise, outliers could hide in it."""
        grown = self.grow(fit, REFINING)
        if self.run.converged and grown.noise.deviation < fit.noise.deviation / 2:
            return replace(self, stage=f"{self.stage}: again").search(grown)
        return self.finish(grown)

    def _propose(self, fit: Estimate, growing: bool, stalled: bool) -> growth.Proposal:
        arguments = self.matrix, fit, self.settings, growing, stalled, self._random()
        return self.run.once(f"{self.stage}: probe", partial(growth.propose, *arguments))

    def _descend(self, fit: Estimate, goal: Goal) -> Descent:
        step = partial(descend, self.matrix, goal)
        return self.run.loop(self.stage, Descent(fit), step, self._limit, part=True)

    def _random(self) -> np.random.Generator:
        return self.run.random(1, len(self.run.history))

    @property
    def _limit(self) -> int:
        return self.settings.max_iter or MAX_SWEEPS
