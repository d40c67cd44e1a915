"""ROUTE, after Guo and Lin, "ROUTE: robust outlier estimation for low rank matrix recovery".

    minimise 1/2 ||U||^2 + 1/2 ||V||^2 + alpha/2 ||sqrt(W) * (Y - L)||^2 + beta ||1 - W||_1
             - gamma * entropy(W)       subject to L = U V

The blocks keep U, the weights W and the multiplier Z. One round updates L, W and Z (equations 8,
11 and 12), then U for the next step, so L never leaves its tile. In nuclear mode, U V is instead
the thresholded L + Z/mu (equation 14).
"""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy import ndimage

from lrcore.engine.blocks import Array, Block
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.linalg import inverse
from lrcore.engine.run import Advance
from lrcore.methods.base import Fit, Problem, StartParams, Weighting
from lrcore.methods.shared.long_factor import InBlocks, fetched_rows, first_u, own_rows, take_u
from lrcore.methods.shared.penalty import Penalty
from lrcore.methods.shared.robust_start import starting_point
from lrcore.methods.shared.thresholding import shrink


class RouteParams(StartParams):
    alpha: float | None = Field(None, gt=0, description="Weight of the fit. Default: 5 / noise.")
    beta: float | None = Field(
        None, gt=0, description="Price of an outlier. Default: that of a residual of 3 * noise."
    )
    gamma: float | None = Field(None, gt=0, description="Weight of entropy. Default: beta / 100.")
    mu: float | None = Field(
        None, gt=0, description="First penalty. Default: alpha; alpha / 50 from a random start."
    )
    rho: float = Field(1.1, ge=1, description="Growth of the penalty in each iteration.")
    inner_steps: int | None = Field(
        None,
        ge=1,
        le=1000,
        description="Steps between multiplier updates. Default: 1; 50 from a random start.",
    )
    weights: Literal["entropy", "hard"] = Field("entropy", description="Soft, or 0 and 1.")
    mode: Literal["bilinear", "nuclear"] = Field(
        "bilinear", description="Update two factors, or threshold the singular values."
    )
    median_filter: int = Field(
        0, ge=0, le=15, description="Side of a median filter on each image's weights; 0 for none."
    )

    @property
    def needs_whole_samples(self) -> bool:
        return self.median_filter > 1


class State(NamedTuple):
    v: Array
    product: Array  # (L + Z/mu).T @ U; in nuclear mode, the basis of the last partial SVD.
    gram: Array
    mu: float


def solve(problem: Problem, params: RouteParams) -> Fit:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    start = starting_point(problem, params)
    warm, nuclear = params.start == "robust", params.mode == "nuclear"
    noise = max(start.noise.deviation, 10 * start.noise.floor)
    alpha = params.alpha or 5 / noise
    beta = params.beta or alpha * (3 * noise) ** 2 / 2
    gamma = 0.0 if params.weights == "hard" else params.gamma or beta / 100
    rule = Weighting(alpha, beta, gamma, params.median_filter)
    if not start.rank:
        return Fit(start, weighting=rule)
    inner_steps = params.inner_steps or (1 if warm else 50)

    def ridged(gram: Array, mu: float) -> Array:
        return inverse(gram + np.eye(start.rank) / mu)

    def begin() -> State:
        mu = params.mu or (alpha if warm else alpha / 50)
        solver = None if nuclear else start.v @ ridged(start.v.T @ start.v, mu)
        u, first_rule = first_u(problem, start.u, warm), rule if warm else None
        product, gram = matrix.sum(start_step, u, start.v, solver, first_rule, problem.sample_shape)
        return State(start.v, start.v if nuclear else product, gram, mu)

    def advance(state: State, iteration: int) -> Advance:
        for inner in range(inner_steps):
            grown = min(params.rho * state.mu, 1e12 * alpha)
            mu = Penalty.of_step(state.mu, grown, outer=inner == inner_steps - 1)
            if nuclear:
                random = run.random(7, iteration, inner)
                v, solver, _, basis = shrink(
                    matrix, state.product, 1 / state.mu, start.rank, problem.memory, random
                )
            else:
                v = state.product @ ridged(state.gram, state.mu)
                solver = v @ ridged(v.T @ v, mu.after)
            product, gram, squares = matrix.sum(
                weighted_step, v, solver, rule, mu, problem.sample_shape
            )
            state = State(v, basis if nuclear else product, gram, mu.after)
        gap = np.sqrt(squares[0]) / max(np.sqrt(squares[1]), survey.magnitude)
        return Advance(state, gap, gap < params.tol_or(1e-6 if matrix.dtype == "f4" else 1e-7))

    state = run.loop("route", run.once("route: start", begin), advance, params.max_iter or 500)
    u = run.once("route: finish", lambda: matrix.sum(take_u, fetched_rows(problem)).values)
    return Fit(start._replace(u=u, v=state.v), weighting=rule)


def weights_of(data: Array, low_rank: Array, rule: Weighting, shape: tuple[int, ...]) -> Array:
    """The weights of whole samples, each of the given shape; 0 at gaps."""
    weights = np.empty(data.shape, low_rank.dtype)
    _weigh(frozen(data), frozen(low_rank), weights, rule.alpha, rule.beta, rule.gamma)
    if rule.median_filter > 1:
        gaps = np.isnan(data)
        images = np.where(gaps, 1, weights).reshape(-1, *shape)
        filtered = ndimage.median_filter(images, rule.median_filter, axes=(1, 2))
        weights = np.where(gaps, 0, filtered.reshape(data.shape))
    return weights


def start_step(
    block: Block,
    u: Array | InBlocks,
    v: Array,
    solver: Array | None,
    rule: Weighting | None,
    shape: tuple[int, ...],
) -> tuple[Array, Array]:
    data, u = block.data, own_rows(block, u)
    fit = u.astype(data.dtype) @ v.T.astype(data.dtype)
    weights = weights_of(data, fit, rule, shape) if rule else (~np.isnan(data)).astype(data.dtype)
    solved = u if solver is None else u @ (v.T @ solver)
    block.state.update(u=solved, weights=weights, multiplier=np.zeros_like(data))
    if solver is None:
        block.state["target"] = fit
    return v @ (u.T @ solved), solved.T @ solved


def weighted_step(
    block: Block, v: Array, solver: Array, rule: Weighting, mu: Penalty, shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    data, nuclear = frozen(block.data), "target" in block.state
    weights, multiplier = block.edit("weights"), block.edit("multiplier")
    vt, solver = np.ascontiguousarray(v.T, data.dtype), solver.astype(data.dtype)
    u, product, squares = np.empty((block.height, len(vt))), np.zeros(vt.shape), np.zeros(2)
    for tile in block.tiles(len(vt)):
        u[tile] = block.state["target"][tile] @ solver if nuclear else block.state["u"][tile]
        work = u[tile].astype(data.dtype) @ vt
        low_rank = np.empty_like(work)
        squares += _update(
            data[tile], work, low_rank, weights[tile], multiplier[tile], rule.alpha, mu
        )
        weights[tile] = weights_of(data[tile], low_rank, rule, shape)
        if nuclear:
            block.edit("target")[tile] = work
        else:
            u[tile] = solved = work @ solver
            product += solved.T @ work
    block.state["u"] = u
    return product.T, u.T @ u, squares


@kernel
def _update(
    data: Array,
    work: Array,
    low_rank: Array,
    weights: Array,
    multiplier: Array,
    alpha: float,
    mu: Penalty,
) -> tuple[float, float]:
    """`work` comes in as U V and leaves as L + Z / mu, with the next mu."""
    gap = size = 0.0
    trust, level, next_level, ascent = alpha / mu.now, 1 / mu.now, 1 / mu.after, mu.ascent
    for i in range(len(data)):
        y, uv, low, w, z = data[i], work[i], low_rank[i], weights[i], multiplier[i]
        for j in range(len(y)):
            fit, pull = np.float64(uv[j]), trust * w[j]
            moved = ((pull * (y[j] - fit) if pull > 0 else 0.0) - z[j] * level) / (pull + 1)
            stepped = z[j] + ascent * moved
            low[j], z[j], uv[j] = fit + moved, stepped, fit + moved + stepped * next_level
            gap += moved * moved
            size += fit * fit
    return gap, size


@kernel
def _weigh(
    data: Array, low_rank: Array, weights: Array, alpha: float, beta: float, gamma: float
) -> None:
    band = 37 * gamma  # Outside it the sigmoid is 0 or 1 to the last bit, and exp can be skipped.
    for i in range(len(data)):
        y, low, w = data[i], low_rank[i], weights[i]
        for j in range(len(y)):
            excess = alpha / 2 * (np.float64(y[j]) - low[j]) ** 2 - beta
            w[j] = 0.5 if abs(excess) < band else 1.0 if excess < 0 else 0.0
        for j in range(len(y)):
            if w[j] == 0.5:
                excess = alpha / 2 * (np.float64(y[j]) - low[j]) ** 2 - beta
                w[j] = 1 / (1 + np.exp(excess / gamma))
