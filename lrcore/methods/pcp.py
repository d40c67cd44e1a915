"""Principal component pursuit by the inexact augmented Lagrange multiplier method.

    minimise ||L||_* + weight * ||S||_1   subject to   L + S = M on the observed entries

Each iteration sets S = shrink(M - L + Y/mu), L = SVT(M - S + Y/mu) and Y += mu * (M - L - S).
The blocks keep Y/mu and the SVT's target.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from lrcore.engine.blocks import Array, Block, PerRow
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.numbers import clipped, is_single, square
from lrcore.engine.run import Advance
from lrcore.methods.base import Fit, Params, Problem
from lrcore.methods.shared.long_factor import among, fetched_rows
from lrcore.methods.shared.robust_start import robust_estimate
from lrcore.methods.shared.thresholding import SPARE, Shrunk, shrink
from lrcore.model.estimate import without_noise
from lrcore.search.settings import NEARLY


class PcpParams(Params):
    weight: float | None = Field(
        None, gt=0, description="Of the l1 term. Default: 1 / sqrt(observed share * long side)."
    )
    rho: float = Field(1.5, gt=1, description="Growth of the penalty in each iteration.")
    truncate: bool = Field(
        True, description="On noisy data, cut the convex solution to the estimated rank."
    )


class State(NamedTuple):
    shrunk: Shrunk
    level: float  # 1 / mu
    inliers: float = 0.0


def solve(problem: Problem, params: PcpParams) -> Fit:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    height, width = matrix.shape
    observed = run.once("pcp: start", lambda: matrix.sum(start_step))
    weight = params.weight or 1 / np.sqrt(observed / min(height, width))
    tolerance = params.tol_or(1e-6 if is_single(matrix.dtype) else 1e-10)

    def advance(state: State, iteration: int) -> Advance:
        shrunk, level = state.shrunk, state.level
        next_level = level / _growth(params.rho, state.inliers / observed)
        gap, inliers = matrix.sum(
            pursuit_step, shrunk.v, shrunk.solver, next_level / level, weight * next_level
        )
        size = np.linalg.norm(shrunk.values) or survey.magnitude * np.sqrt(observed)
        gap = np.sqrt(gap) / size if iteration else 1.0
        random = run.random(5, iteration)
        shrunk = shrink(matrix, shrunk.basis, next_level, None, problem.memory, random)
        return Advance(State(shrunk, next_level, inliers), gap, gap <= tolerance)

    none = np.zeros((width, 0))
    basis = run.random(5).standard_normal((width, min(width, (problem.rank or 0) + SPARE)))
    first = State(Shrunk(none, none, np.zeros(0), basis), survey.magnitude * np.sqrt(observed))
    shrunk, _, inliers = run.loop("pcp", first, advance, params.max_iter or 500)
    rows = fetched_rows(problem)
    u = run.once("pcp: finish", lambda: matrix.sum(finish_step, shrunk.solver, rows).values)

    rank = int((shrunk.values > 10 * tolerance * shrunk.values.max(initial=0)).sum())
    estimate = without_noise(u, shrunk.v, matrix.dtype, survey)._replace(supported=rank)
    if problem.long:  # The blocks hold their rows' noise as the model found it.
        estimate = estimate._replace(noise=problem.long.estimate.noise)
    # Noise leaves the convex solution meeting little more than it has unknowns for.
    doubtful = inliers < max(1.3 * rank * (height + width - rank), 0.5 * observed, 400)
    if params.truncate and doubtful and run.converged:
        history, converged = run.history, run.converged
        robust = robust_estimate(problem, None, NEARLY).estimate
        if robust.noise.exact:
            run.note("The convex solution missed an exact split, so `auto` took over from `pcp`.")
            return Fit(robust, method="auto")
        run.conclude(history, converged)
        estimate, rank = robust._replace(u=u, v=shrunk.v), min(rank, robust.rank or rank)
    elif problem.rank and problem.rank < rank:
        estimate = estimate._replace(leftover=np.inf)
    rank = min(problem.rank or rank, len(shrunk.values))
    if rank < len(shrunk.values):
        run.note(f"Cut the convex solution from rank {len(shrunk.values)} to {rank}.")
    if problem.long:
        run.once("pcp: cut", lambda: matrix.sum(cut_step, rank))
    return Fit(estimate._replace(u=u[:, :rank].copy(), v=shrunk.v[:, :rank].copy()))


def _growth(rho: float, inlier_share: float) -> float:
    """Slower where much is clipped or missing: a penalty that outruns L freezes it too soon."""
    return rho if inlier_share > 0.9 or not inlier_share else 1 + (rho - 1) * 0.4


def start_step(block: Block) -> int:
    block.state.update(target=np.zeros_like(block.data), multiplier=np.zeros_like(block.data))
    return int(np.count_nonzero(~np.isnan(block.data)))


def pursuit_step(
    block: Block, v: Array, solver: Array, ratio: float, clip: float
) -> tuple[float, float]:
    data, target, multiplier = frozen(block.data), block.edit("target"), block.edit("multiplier")
    solver, vt = solver.astype(data.dtype), np.ascontiguousarray(v.T, data.dtype)
    totals = np.zeros(2)
    for tile in block.tiles(len(vt)):
        low_rank = target[tile] @ solver @ vt
        totals += _update(data[tile], low_rank, target[tile], multiplier[tile], ratio, clip)
    return totals[0], totals[1]


def finish_step(block: Block, solver: Array, rows: Array | None) -> PerRow:
    u = block.state["target"] @ solver
    block.drop("target", "multiplier")
    if rows is not None:  # The model's own u may yet be preferred.
        block.state["convex"] = u
    return among(block, u, rows)


def cut_step(block: Block, rank: int) -> None:
    block.state["u"] = block.state.pop("convex")[:, :rank].copy()


@kernel
def _update(
    data: Array, low_rank: Array, target: Array, multiplier: Array, ratio: float, clip: float
) -> tuple[float, float]:
    gap = inliers = 0.0
    for i in range(len(data)):
        x, low, t, y = data[i], low_rank[i], target[i], multiplier[i]
        for j in range(len(x)):
            stepped = t[j] - low[j]
            gap += square(1.0 * stepped - y[j])
            y[j] = stepped * ratio
            rest = x[j] - low[j] + y[j]
            inliers += 1.0 if abs(rest) <= clip else 0.0
            t[j] = low[j] + (clipped(rest, clip) if rest == rest else 0.0)
    return gap, inliers
