"""Settles the model on the sample, fits every row, and goes back for what the sample missed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, LongArray, Matrix
from lrcore.engine.run import Run
from lrcore.long.check import Checked, Checker, check_rows_step, fit_rows_step
from lrcore.long.sample import Sample, draw
from lrcore.model.estimate import Estimate, Lines
from lrcore.model.outlier_patterns import Findings, inspect
from lrcore.model.outlier_rule import tally
from lrcore.model.rows import RowModel

RETURNS = 2
# Misfits join the sample up to this many times their share, if that makes at least so many rows.
EMPHASIS, LEAST_ADDED = 20, 16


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
    units: LongArray | None,
    rank: int | None,
) -> LongFit:
    """`settle` fits the model to a sample. `units` are the rows', if they differ."""

    def inspected(sample: Sample, estimate: Estimate) -> Findings:
        checked = tally(sample.matrix, sample.survey, estimate)
        found = inspect(sample.matrix, estimate, checked, run.random(12))
        return found._replace(rows=sample.rows[found.rows])

    def fitted(stage: str, sample: Sample, estimate: Estimate, findings: Findings) -> LongFit:
        checker = Checker(matrix, sample, estimate, units, rank or 0)
        fitter = partial(_fit_rows, RowModel(estimate))
        checked = run.once(stage, lambda: matrix.sum(fit_rows_step, fitter, checker))
        return LongFit(sample, estimate, checker, checked, findings)

    def resettled(stage: str, sample: Sample) -> tuple[Estimate, Findings, list[float], bool]:
        own = Run(run.seed, lambda now: run.report(stage, now.iteration))
        estimate = settle(sample, own)
        return estimate, inspected(sample, estimate), own.history, own.converged

    first = draw(matrix, run)
    settled = settle(first, run)
    fit = fitted("rows", first, settled, run.once("inspect", partial(inspected, first, settled)))
    for number in range(1, RETURNS + 1):
        misfits, stage = fit.checked.misfits, f"sample, with misfits {number}"
        count = EMPHASIS * misfits.total * len(first.rows) // matrix.shape[0]
        if count < LEAST_ADDED:
            break
        sample = Sample.of(matrix, np.union1d(fit.sample.rows, misfits.rows[:count]), run)
        wider, findings, history, converged = run.once(stage, partial(resettled, stage, sample))
        if wider.rank <= fit.estimate.rank:
            return fit._replace(findings=findings)
        run.conclude(history, converged)
        fit = fitted(f"rows {number}", sample, wider, findings)
    return fit


def _fit_rows(model: RowModel, values: Array, rows: slice) -> tuple[Array, Lines]:
    return model.fit(values)
