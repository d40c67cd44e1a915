"""Cyclic weighted medians for min ||W * (X - U V')||_1, after Meng, Xu, Zhang and Zhao, "A cyclic
weighted median method for L1 low-rank matrix factorization with missing entries".

Each entry of V, then of U, is set to its exact minimiser. A median is not a sum, so the columns
are updated on blocks of the transposed matrix.
"""

import numpy as np

from lrcore.engine.blocks import Array, Block, PerRow
from lrcore.engine.compiled import kernel
from lrcore.engine.run import Advance
from lrcore.methods.base import Fit, Problem, StartParams, random_factors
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

    def advance(pair: Pair, iteration: int) -> Advance:
        v, _, first_gain = matrix.transposed().sum(median_step, PerRow(pair.v), pair.u)
        u, cost, second_gain = matrix.sum(median_step, PerRow(pair.u), v.values)
        if cost > pair.cost:  # By rounding alone: nothing is left to gain.
            return Advance(pair, pair.cost, True)
        least = max(params.tol_or(1e-5) * min(cost, size), 1e-14 * size)
        return Advance(Pair(u.values, v.values, cost), cost, first_gain + second_gain <= least)

    pair = run.loop("cwm", Pair(start.u, start.v), advance, params.max_iter or 200)
    return Fit(start._replace(u=pair.u, v=pair.v))


def _start(problem: Problem, params: StartParams) -> Estimate:
    (height, width), rank = problem.matrix.shape, problem.rank
    # With unknowns for a third of the entries, too few are left over to learn the noise from.
    if not rank or 3 * rank * (height + width - rank) <= height * width:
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
