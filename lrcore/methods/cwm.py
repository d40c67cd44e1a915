"""Cyclic weighted medians for min ||W * (X - U V')||_1, after Meng, Xu, Zhang and Zhao, "A cyclic
weighted median method for L1 low-rank matrix factorization with missing entries".

Each entry of V, then of U, is set to its exact minimiser. A median is not a sum, so the columns
are updated on blocks of the transposed matrix; for a long matrix, of its transposed sample.
"""

import numpy as np

from lrcore.engine.blocks import Array, Block, PerRow
from lrcore.engine.compiled import kernel
from lrcore.engine.run import Advance
from lrcore.methods.base import Fit, Problem, StartParams, random_factors
from lrcore.methods.shared.long_factor import InBlocks, among, first_u, own_rows, take_u
from lrcore.methods.shared.observed_rows import Pair, gather, observed_rows, reweighted_start
from lrcore.methods.shared.robust_start import starting_point
from lrcore.methods.shared.weighted_median import l1_step
from lrcore.model.estimate import Estimate, without_noise


def solve(problem: Problem, params: StartParams) -> Fit:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    start = _start(problem, params)
    if not start.rank:
        return Fit(start)
    size = (matrix.entries or matrix.shape[0] * matrix.shape[1]) * survey.magnitude

    long = problem.long
    columns = (long.sample.matrix if long else matrix).transposed()

    def advance(pair: Pair, iteration: int) -> Advance:
        v, _, first_gain = columns.sum(median_step, PerRow(pair.v), pair.u)
        if long:
            first = None if iteration else first_u(problem, start.u, params.start == "robust")
            u, cost, gain = matrix.sum(long_median_step, first, v.values, long.sample.rows)
        else:
            u, cost, gain = matrix.sum(median_step, PerRow(pair.u), v.values)
        if cost > pair.cost:  # By rounding, or by the sample's error: nothing is left to gain.
            if long:
                matrix.sum(undo_step)
            return Advance(pair, pair.cost, True)
        gain = pair.cost - cost if long else first_gain + gain
        least = max(params.tol_or(1e-5) * min(cost, size), 1e-14 * size)
        return Advance(Pair(u.values, v.values, cost), cost, gain <= least)

    pair = run.loop("cwm", Pair(start.u, start.v), advance, params.max_iter or 200)
    if long:
        run.once("cwm: finish", lambda: matrix.sum(take_u, long.sample.rows).values)
    return Fit(start._replace(u=pair.u, v=pair.v))


def _start(problem: Problem, params: StartParams) -> Estimate:
    (height, width), rank = problem.matrix.shape, problem.rank
    # With unknowns for a third of the entries, too few are left over to learn the noise from.
    if problem.long or not rank or 3 * rank * (height + width - rank) <= height * width:
        return starting_point(problem, params)
    warm = params.start == "robust"
    start = reweighted_start(problem, rank) if warm else None
    u, v = (start.u, start.v) if start else random_factors(problem, rank)
    return without_noise(u, v, problem.matrix.dtype, problem.survey)


def median_step(block: Block, own: Array, other: Array) -> tuple[PerRow, float, float]:
    own, totals = own.copy(), np.zeros(2)
    for tile, *entries in observed_rows(block):
        totals += _cycle(*entries, own[tile], other)
    return PerRow(own), totals[0], totals[1]


def long_median_step(
    block: Block, first: InBlocks | None, v: Array, rows: Array
) -> tuple[PerRow, float, float]:
    """Leaves u with the block, and the one before it. Returns u's `rows`."""
    before = block.state["before"] = own_rows(block, first) if first else block.state["u"]
    (u,), cost, gain = median_step(block, before, v)
    block.state["u"] = u
    return among(block, u, rows), cost, gain


def undo_step(block: Block) -> None:
    block.state["u"] = block.state["before"]


@kernel
def _cycle(
    starts: Array, columns: Array, values: Array, own: Array, other: Array
) -> tuple[float, float]:
    """One pass over each row's coefficients. Returns the cost, and how far it fell."""
    longest = np.diff(starts).max()
    basis, work = np.empty((own.shape[1], longest)), np.empty((3, longest))
    cost = gain = 0.0
    for i in range(len(own)):
        count = gather(starts, columns, values, i, own[i], other, basis, work[0])
        residual = work[0, :count]
        for k in range(own.shape[1]):
            slopes = basis[k, :count]
            step = l1_step(residual, slopes, work[1], work[2])
            own[i, k] += step
            for n in range(count):
                after = residual[n] - step * slopes[n]
                gain += abs(residual[n]) - abs(after)
                residual[n] = after
        for n in range(count):
            cost += abs(residual[n])
    return cost, gain
