"""Settles the model on the sample, fits every row, and goes back for what the sample missed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Sliceable
from lrcore.engine.run import Run
from lrcore.judging.outlier_patterns import Findings, inspect
from lrcore.judging.tally import tally
from lrcore.long.check import Checked, Checker, check_rows_step, fit_rows_step
from lrcore.long.populations import Populations
from lrcore.long.sample import Sample, draw
from lrcore.model.estimate import Estimate

RARE_POPULATIONS = 3  # At the most. Each costs a pass.
LEAST_MISFITS = 32
LEAST_CURED = 0.25  # Of the misfits.
LEAST_SHARE = 1e-4  # Of all the rows, for each component.


class LongFit(NamedTuple):
    """The rest is in the blocks' state."""

    sample: Sample
    estimate: Estimate  # Of the sample's rows.
    checker: Checker
    checked: Checked
    findings: Findings = Findings(np.empty(0, int), np.empty(0, int), False)

    def rechecked(self, matrix: Matrix, run: Run, estimate: Estimate, rank: int) -> "LongFit":
        """For the answer of a method that has left its own u in the blocks."""
        checker = Checker(matrix, self.sample, estimate, self.checker.units, rank)
        checked = run.once("assess", lambda: matrix.sum(check_rows_step, checker))
        return self._replace(estimate=estimate, checker=checker, checked=checked)


def fit_long(
    matrix: Matrix,
    run: Run,
    settle: Callable[[Sample, Run], Estimate],
    units: Sliceable | None,
    rank: int | None,
) -> LongFit:
    """`settle` fits the model to a sample. `units` are the rows', if they differ."""

    def inspected(sample: Sample, estimate: Estimate) -> Findings:
        checked = tally(sample.matrix, sample.survey, estimate)
        found = inspect(sample.matrix, estimate, checked, run.random(12))
        twisted = sample.rows[found.twisted[0]], found.twisted[1]
        return found._replace(rows=sample.rows[found.rows], twisted=twisted)

    def fitted(stage: str, sample: Sample, estimate: Estimate) -> LongFit:
        checker = Checker(matrix, sample, estimate, units, rank or 0)
        checked = run.once(stage, lambda: matrix.sum(fit_rows_step, populations.fit, checker))
        return LongFit(sample, estimate, checker, checked)

    def settled_alone(sample: Sample, places: Array) -> Estimate:
        own = Run(run.seed, lambda now: run.report("sample", now.iteration))
        return settle(Sample.of(sample.matrix, places, run), own)

    sample = draw(matrix, run)
    estimate = common = settle(sample, run)
    populations = Populations.of(common, sample.matrix)
    fit = fitted("rows", sample, common)
    for number in range(1, RARE_POPULATIONS + 1):
        if (misfits := fit.checked.misfits).total < LEAST_MISFITS:
            break
        sample = Sample.of(matrix, np.union1d(fit.sample.rows, misfits.rows), run)
        places = np.flatnonzero(np.isin(sample.rows, misfits.rows))
        other = run.once(f"sample: misfits {number}", partial(settled_alone, sample, places))
        wider = populations.with_another(other, common, sample.matrix, places)
        estimate = wider.estimate(sample.matrix, common)
        if not _is_population(fit, estimate, places, matrix.shape[0], rank):
            estimate = populations.estimate(sample.matrix, common)
            break
        populations = wider
        fit = fitted(f"rows {number}", sample, estimate)
    return fit._replace(findings=run.once("inspect", partial(inspected, sample, estimate)))


def _is_population(
    fit: LongFit, wider: Estimate, places: Array, height: int, rank: int | None
) -> bool:
    """Whether a few more components bring many of the misfits, at `places`, to the usual noise."""
    added, lines = wider.rank - fit.estimate.rank, wider.noise.rows.part(places)
    ratios = fit.checker.rule.relative_noise(wider.u[places], wider.v, lines)
    is_quiet = ratios < fit.checker.most_noise
    cured = np.mean(is_quiet & (lines.mass > 0.8 * np.median(wider.noise.rows.mass)))
    room = min((len(wider.v) - fit.estimate.rank) / 3, (rank or np.inf) - fit.estimate.rank)
    share = cured * fit.checked.misfits.total / height
    return bool(0 < added <= room and cured > LEAST_CURED and share > LEAST_SHARE * added)
