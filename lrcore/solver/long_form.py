"""The final form of a long matrix's answer. Each block writes its own part of the long arrays.

In memory they are NumPy's. On a cluster they are in storage, and the driver only names them.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import scipy.linalg

from lrcore.engine.blocks import Array, Block, Matrix, Sliceable
from lrcore.engine.linalg import leading_signs, singular_form, triangular_inverse, triangular_root
from lrcore.engine.numbers import real
from lrcore.judging.messages import row_scores
from lrcore.judging.threshold import OBSERVED, Threshold
from lrcore.long.check import Checker
from lrcore.long.fit import LongFit
from lrcore.solver.final_form import FinalForm, in_units, padded
from lrcore.solver.judge import Census


class Orientation(NamedTuple):
    """Takes the rows of a block to the input's units and orientation."""

    checker: Checker
    turn: Array  # From the white form of the long factor to the orthonormal one.
    units: Array | float  # Of the features, if they are the short side or all alike.
    unit: float
    middle: float

    def units_of(self, rows: slice | Array) -> Any:
        return self.units if self.checker.units is None else self.checker.units[rows]

    def threshold(self, threshold: Threshold, rows: slice | Array) -> Threshold:
        """With the samples as its rows."""
        oriented = threshold.transposed() if self.checker.turned else threshold
        return in_units(oriented, self.units_of(rows), self.middle)


def long_form(matrix: Matrix, fit: LongFit, units: Sliceable) -> FinalForm:
    checker, checked, rows = fit.checker, fit.checked, fit.sample.rows
    (height, width), turned, rank = matrix.shape, checker.turned, checker.rank
    sampled_units = units[rows if turned else slice(None)]
    unit = float(np.median(sampled_units))
    sampled = checker.rule.threshold(fit.estimate.u, fit.estimate.noise.rows)
    middle = float(np.median((sampled.rows if turned else sampled.columns) * sampled_units))

    root, found = triangular_root(checked.gram), checker.partner.shape[1]
    partner = checker.partner if turned else checker.partner * (sampled_units / unit)[:, None]
    left, s, short = singular_form(root[:found, :found], partner)
    turn = triangular_inverse(root) @ scipy.linalg.block_diag(left, np.eye(rank - found))
    short = padded(short.T, rank)
    if turned:  # The signs follow `vt`, as far as the sample shows it.
        signs = leading_signs((checker.white(fit.estimate.u, rows) @ turn).T)
        turn, short = turn * signs.conj(), short * signs
    orientation = Orientation(checker, turn, unit if turned else sampled_units, unit, middle)

    shape = (rank, height) if turned else (height, rank)
    long: dict[str, Any] = {"factor": matrix.store(shape, matrix.dtype, int(turned))}
    vectors = ["limit", *["level"] * bool(sampled.per_level), *["score"] * (not turned)]
    long |= {name: matrix.store((height,), np.float64) for name in vectors}
    long |= {name: matrix.store((height,), bool) for name in ("seen", "signed")[: 1 + turned]}
    if not turned:
        long["observed"] = matrix.store((height,), np.min_scalar_type(width))
    matrix.sum(write_rows_step, orientation, long)

    shared, seen = orientation.threshold(sampled, rows), checked.columns[:, OBSERVED] > 0
    if turned:
        levels = shared.per_level and (shared.per_level[0], long["level"])
        threshold = shared._replace(columns=long["limit"], per_level=levels)
        u, vt, score = (
            short.astype(matrix.dtype),
            long["factor"],
            row_scores(checked.columns) * unit,
        )
        census = Census(seen, long["seen"], long["signed"])
    else:
        levels = shared.per_level and (long["level"], shared.per_level[1])
        threshold = shared._replace(rows=long["limit"], per_level=levels)
        u, vt, score = long["factor"], short.T.astype(matrix.dtype), long["score"]
        census = Census(long["seen"], seen, checked.signed > 0)
    summary, held = checker.summary(checked, height), isinstance(census.seen_columns, np.ndarray)
    return FinalForm(
        u=u,
        s=np.pad(s * unit, (0, rank - found)).astype(real(matrix.dtype)),
        vt=vt,
        noise_scale=summary.deviation * unit,
        outlier_share=summary.outlier_share,
        missing_share=1 - summary.observed / height / width,
        row_score=score,
        threshold=threshold,
        units=cast(Array, units),
        unseen=np.flatnonzero(~census.seen_columns) if held else None,
        observed=checked.columns[:, OBSERVED].astype(np.int64) if turned else long["observed"],
        column_counts=None if turned else checked.columns,
        census=census,
    )


def write_rows_step(block: Block, orientation: Orientation, long: dict[str, Sliceable]) -> None:
    checker, state = orientation.checker, block.state
    factor = np.empty((block.height, checker.rank), long["factor"].dtype)
    limit, level = np.empty((2, block.height))
    for own, rows, u, lines in checker.runs(block):
        factor[own] = checker.white(u, rows) @ orientation.turn
        threshold = orientation.threshold(checker.rule.threshold(u, lines), rows)
        limit[own] = threshold[checker.turned]
        level[own] = threshold.per_level[checker.turned] if threshold.per_level else 0
    vectors = {"limit": limit, "level": level, "score": state["score"] * orientation.unit}
    vectors |= {"observed": state["observed"], "seen": state["observed"] > 0}
    vectors["signed"] = state["signed"]
    for name in vectors.keys() & long.keys():
        long[name][block.rows] = vectors[name]
    if checker.turned:
        long["factor"][:, block.rows] = factor.T
    else:
        long["factor"][block.rows] = factor
    state.clear()
