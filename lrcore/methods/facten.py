"""factEN, after Kim, Lee and Oh, "Elastic-net regularization of singular values for robust
subspace learning".

    minimise ||W * (Y - D^)||_1 + lambda1/2 (||P||^2 + ||X||^2) + lambda2/2 ||D||^2
    subject to D = P X and D^ = D

The blocks keep P, D^ and both multipliers. One round finishes a step (equations 12, 14 and 15)
and begins the next (8), so D never leaves its tile. Here v is X transposed.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from lrcore.engine.blocks import Array, Block
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.linalg import inverse
from lrcore.engine.run import Advance
from lrcore.methods.base import Fit, Problem, StartParams
from lrcore.methods.shared.long_factor import InBlocks, fetched_rows, first_u, own_rows, take_u
from lrcore.methods.shared.penalty import Penalty
from lrcore.methods.shared.robust_start import starting_point


class FactenParams(StartParams):
    lambda1: float = Field(1.0, ge=0, description="Weight of the nuclear norm. The paper's: 0.001.")
    lambda2: float | None = Field(
        None, ge=0, description="Weight of the squared norm. Default: 0.001 / largest fitted entry."
    )
    beta: float | None = Field(
        None, gt=0, description="First penalty. Default: 1 / noise; 0.5 / size from a random start."
    )
    rho: float = Field(1.2, ge=1, description="Growth of the penalty in each iteration.")
    inner_steps: int | None = Field(
        None,
        ge=1,
        le=1000,
        description="Steps between multiplier updates. Default: 1; 10 from a random start.",
    )


class State(NamedTuple):
    v: Array  # The P in the blocks was solved against this.
    product: Array  # (D + multiplier / beta).T @ P
    gram: Array  # P.T @ P
    beta: float


def solve(problem: Problem, params: FactenParams) -> Fit:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    start = starting_point(problem, params)
    if not start.rank:
        return Fit(start)
    warm = params.start == "robust"
    largest = np.linalg.norm(start.u, axis=1).max() * np.linalg.norm(start.v, axis=1).max()
    lambda2 = params.lambda2
    lambda2 = 1e-3 / max(largest, survey.magnitude) if lambda2 is None else lambda2
    beta = params.beta or (1 / start.noise.deviation if warm else 0.5 / survey.magnitude)
    inner_steps = params.inner_steps or (1 if warm else 10)
    dtype = start.noise.precision(matrix.dtype, matrix.shape[0] * start.v.size)
    most = max(beta, 1e20 / survey.magnitude)

    def ridged(gram: Array, beta: float) -> Array:
        return inverse(gram + params.lambda1 / beta * np.eye(start.rank))

    def begin() -> State:
        solver = start.v @ ridged(start.v.T @ start.v, beta)
        u = first_u(problem, start.u, warm)
        return State(start.v, *matrix.sum(start_step, u, start.v, solver, dtype), beta)

    def advance(state: State, iteration: int) -> Advance:
        for inner in range(inner_steps):
            v = state.product @ ridged(state.gram, state.beta)
            grown = min(params.rho * state.beta, most)
            beta = Penalty.of_step(state.beta, grown, outer=inner == inner_steps - 1)
            product, gram, gaps = matrix.sum(
                elastic_step, v, v @ ridged(v.T @ v, beta.after), lambda2, beta
            )
            state = State(v, product, gram, beta.after)
        # The paper divides by ||Y||_1, which one outlier can set; and it checks D = P X alone,
        # which a good start satisfies before anything has happened.
        gap = max(gaps[:2]) / max(gaps[2], survey.magnitude)
        return Advance(state, gap, gap < params.tol_or(1e-5))

    state = run.loop("facten", run.once("facten: start", begin), advance, params.max_iter or 500)
    u = run.once("facten: finish", lambda: matrix.sum(take_u, fetched_rows(problem)).values)
    return Fit(start._replace(u=u, v=state.v))


def start_step(
    block: Block, u: Array | InBlocks, v: Array, solver: Array, dtype: np.dtype
) -> tuple[Array, Array]:
    u = own_rows(block, u)
    solved = u @ (v.T @ solver)
    block.state.update(
        u=solved,
        estimate=u.astype(dtype) @ v.T.astype(dtype),
        first=np.zeros(block.data.shape, dtype),
        second=np.zeros(block.data.shape, dtype),
    )
    return v @ (u.T @ solved), solved.T @ solved


def elastic_step(
    block: Block, v: Array, solver: Array, lambda2: float, beta: Penalty
) -> tuple[Array, Array, Array]:
    data = frozen(block.data)
    u, estimate, first, second = map(block.edit, ("u", "estimate", "first", "second"))
    vt, solver = np.ascontiguousarray(v.T, first.dtype), solver.astype(first.dtype)
    product, gaps = np.zeros(vt.shape), np.zeros(3)
    for tile in block.tiles(len(vt)):
        work = u[tile].astype(first.dtype) @ vt
        gaps += _update(data[tile], work, estimate[tile], first[tile], second[tile], lambda2, beta)
        u[tile] = solved = work @ solver
        product += solved.T @ work
    return product.T, u.T @ u, gaps


@kernel
def _update(
    data: Array,
    work: Array,
    estimate: Array,
    first: Array,
    second: Array,
    lambda2: float,
    penalty: Penalty,
) -> tuple[float, float, float]:
    """`work` comes in as P X and leaves as D + first / beta, with the next beta."""
    beta, after, ascent = penalty
    first_gap = second_gap = size = 0.0
    share, level, next_level = 1 / (lambda2 + 2 * beta), 1 / beta, 1 / after
    for i in range(len(data)):
        y, px, hat, one, two = data[i], work[i], estimate[i], first[i], second[i]
        for j in range(len(y)):
            fit = np.float64(px[j])
            d = (beta * (fit + hat[j]) + two[j] - one[j]) * share
            free = d - two[j] * level
            rest = y[j] - free
            fitted = free + (min(max(rest, -level), level) if rest == rest else 0.0)
            stepped = one[j] + ascent * (d - fit)
            hat[j], one[j], two[j] = fitted, stepped, two[j] + ascent * (fitted - d)
            px[j] = d + stepped * next_level
            first_gap += abs(d - fit)
            second_gap += abs(fitted - d)
            size += abs(fit)
    return first_gap, second_gap, size
