"""The alternating rectified gradient methods for min ||W * (Y - U V')||_1, after Kim, Lee, Choi,
Kwak and Oh, "Efficient l1-norm-based low-rank matrix approximations for large-scale problems
using alternating rectified gradient method".

A half-step makes the fixed factor orthonormal, finds a direction for the other, and takes the
step that a weighted median gives. ARG-A's direction comes from the residual's signs; ARG-D's
from proximal steps on the dual problem (equations 42 and 47-49).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import Field

from lrcore.engine.blocks import Array, Block, PerRow
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.linalg import entries_of, orthonormalise, triangular_inverse, triangular_root
from lrcore.engine.run import Advance
from lrcore.methods.base import Fit, Problem, StartParams
from lrcore.methods.shared.long_factor import InBlocks, fetched_rows, first_u, own_rows, take_u
from lrcore.methods.shared.robust_start import starting_point
from lrcore.methods.shared.weighted_median import best_step
from lrcore.model.estimate import Estimate

DUAL_STEPS = 8
SEARCH_TRIES = 2


class ArgParams(StartParams):
    samples: int = Field(100_000, ge=100, le=10**7, description="Entries in the line search.")


class SignParams(ArgParams):
    gamma: float | None = Field(
        None, ge=0, description="Smaller residuals have no sign. Default: noise / 1000."
    )
    inner_steps: int = Field(3, ge=1, le=1000, description="Most steps on one factor in a row.")


class DualParams(ArgParams):
    beta: float = Field(
        1e-4, gt=0, le=1, description="Share of the duality gap that a direction must close."
    )
    eta_min: float | None = Field(
        None, gt=0, description="Least bound on the dual variables. Default: noise / 10,000."
    )


class BothParams(SignParams, DualParams):
    pass


class Move(NamedTuple):
    """What the blocks still have to do: u = (u + step * direction) @ gauge."""

    step: float
    gauge: Array


class State(NamedTuple):
    v: Array
    move: Move
    gram: Array  # Of u, after the move.
    cost: float
    eta: float
    searches: int = 0


def solve_a(problem: Problem, params: SignParams) -> Fit:
    return _solve(problem, params, params, None)


def solve_d(problem: Problem, params: DualParams) -> Fit:
    return _solve(problem, params, None, params)


def solve_ad(problem: Problem, params: BothParams) -> Fit:
    return _solve(problem, params, params, params)


def _solve(
    problem: Problem, params: ArgParams, signs: SignParams | None, dual: DualParams | None
) -> Fit:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    start = starting_point(problem, params)
    if not start.rank:
        return Fit(start)
    u = start.u if params.start == "robust" else 0 * start.u
    # Clipping far outliers moves no minimum, and keeps their size out of the comparisons.
    largest = np.linalg.norm(start.u, axis=1).max() * np.linalg.norm(start.v, axis=1).max()
    bound = 1e3 * max(largest, survey.magnitude)
    dtype = start.noise.precision(matrix.dtype, matrix.shape[0] * start.v.size)
    first, v = first_u(problem, u, params.start == "robust"), start.v.astype(dtype)
    cost, beyond, count, *gram = run.once(
        "arg: start", lambda: matrix.sum(start_step, first, v, bound)
    )
    eta = min(cost / count, start.noise.deviation if params.start == "robust" else np.inf)
    # A checkpoint of an earlier release has no Gram matrix, and its u is whole.
    state = State(start.v, Move(0.0, np.eye(start.rank)), gram[0] if gram else u.T @ u, cost, eta)
    history: list[float] = []
    for stage, rule in (("arg_a", signs), ("arg_d", dual)):
        if rule:
            descent = Descent(problem, start, rule, stage == "arg_d", bound, beyond, count, dtype)
            state = run.loop(stage, state, descent.advance, params.max_iter or 500)
            history += run.history
    run.conclude(history, run.converged)
    rows = fetched_rows(problem)
    found = run.once("arg: finish", lambda: matrix.sum(finish_step, state.move, rows).values)
    return Fit(start._replace(u=found, v=state.v))


@dataclass(frozen=True)
class Descent:
    problem: Problem
    start: Estimate
    params: ArgParams
    by_dual: bool
    bound: float
    beyond: float  # The part of the cost that clipping takes away.
    count: int
    dtype: np.dtype  # Of the products.

    def advance(self, state: State, iteration: int) -> Advance:
        least = self._least_gain(state)
        repeats = 1 if self.by_dual else getattr(self.params, "inner_steps", 1)
        first = state.cost
        for moves_u in (True, False):
            for _ in range(repeats):
                before, state = state.cost, self._half_step(state, moves_u)
                if before - state.cost <= least:
                    break
        return Advance(state, state.cost + self.beyond, first - state.cost <= least)

    def _least_gain(self, state: State) -> float:
        size = min(state.cost, self.count * self.problem.survey.magnitude)
        return max(self.params.tol_or(1e-5) * size, self.count * self.start.noise.floor * 1e-2)

    def _half_step(self, state: State, moves_u: bool) -> State:
        if moves_u:
            v, root = orthonormalise(state.v)
            gauge = root.T
        else:
            root = triangular_root(state.gram)
            v, gauge = state.v @ root.T, triangular_inverse(root)
        move = Move(state.move.step, state.move.gauge @ gauge)
        state = state._replace(v=v, gram=gauge.T @ state.gram @ gauge)
        shift, eta = self._direction(state, move, moves_u)
        state = state._replace(move=Move(0.0, np.eye(len(gauge))), eta=eta)

        matrix = self.problem.matrix
        stride = max(1, matrix.shape[0] * matrix.shape[1] // self.params.samples)
        for _ in range(SEARCH_TRIES if stride > 1 else 1):
            key = int(self.problem.run.random(6, state.searches).integers(1 << 31))
            state = state._replace(searches=state.searches + 1)
            sample = np.concatenate(matrix.sum(sample_step, v, shift, stride, key), axis=1)
            step = best_step(*sample)
            if not step:
                continue
            moved, cost, gram = self._tried(v, shift, step)
            if cost < state.cost:
                move = state.move._replace(step=step * moves_u)
                return state._replace(v=moved, move=move, gram=gram, cost=cost)
        return state

    def _tried(self, v: Array, shift: Array | None, step: float) -> tuple[Array, float, Array]:
        """After a step along the direction: v, the cost, and u's Gram matrix."""
        v, for_u = (v, step) if shift is None else (v + step * shift, 0.0)
        return v, *self.problem.matrix.sum(cost_step, v.astype(self.dtype), for_u, self.bound)

    def _direction(self, state: State, move: Move, moves_u: bool) -> tuple[Array | None, float]:
        """The direction for v; or None, with the direction for u left in the blocks."""
        matrix, noise, params = self.problem.matrix, self.start.noise.deviation, self.params
        v = state.v.astype(self.dtype)
        if not self.by_dual:
            assert isinstance(params, SignParams)
            gamma = 1e-3 * noise if params.gamma is None else params.gamma
            return matrix.sum(sign_step, move, v, moves_u, gamma), state.eta
        assert isinstance(params, DualParams)
        eta_min = params.eta_min or 1e-4 * noise
        eta, shift = max(min(state.eta, state.cost / self.count), eta_min), None
        for number in range(DUAL_STEPS):
            before, pending = shift, None if number else move
            product, size, shift = matrix.sum(
                dual_step, pending, v, before, moves_u, eta, self.bound
            )
            if shift is not None:
                size = float(np.vdot(shift, shift))
                product += 0.0 if before is None else float(np.vdot(shift, before))
            gap = state.cost - (product - size / 2) / eta
            if gap <= self._least_gain(state):  # No direction could close enough to matter.
                break
            primal = self._tried(state.v, shift, 1.0)[1] + size / (2 * eta)
            if state.cost - primal >= params.beta * gap:
                break
            eta = max(eta / 2, eta_min)
        return shift, eta


def _moved(block: Block, move: Move) -> Array:
    u = block.state["u"] + move.step * block.state["direction"] if move.step else block.state["u"]
    block.state["u"] = u @ move.gauge
    return block.state["u"]


def start_step(
    block: Block, u: Array | InBlocks, v: Array, bound: float
) -> tuple[float, float, int, Array]:
    block.state["u"] = own_rows(block, u)
    beyond = count = 0
    for tile in block.tiles():
        sizes = np.abs(block.data[tile], dtype=np.float64)
        beyond += (sizes[sizes > bound] - bound).sum()
        count += int(np.count_nonzero(sizes == sizes))
    cost, gram = cost_step(block, v, 0.0, bound)
    return cost, float(beyond), int(count), gram


def sign_step(block: Block, move: Move, v: Array, moves_u: bool, gamma: float) -> Array | None:
    data, u = frozen(block.data), _moved(block, move)
    vt = np.ascontiguousarray(v.T, v.dtype)
    direction = np.zeros(u.shape if moves_u else v.shape)
    for tile in block.tiles(len(vt)):
        rows = u[tile].astype(v.dtype)
        signs = _signs(data[tile], rows @ vt, gamma)
        if moves_u:
            direction[tile] = signs @ vt.T
        else:
            direction += signs.T @ rows
    if moves_u:
        block.state["direction"] = direction
    return None if moves_u else direction


def dual_step(
    block: Block,
    move: Move | None,
    v: Array,
    shift: Array | None,
    moves_u: bool,
    eta: float,
    bound: float,
) -> tuple[float, float, Array | None]:
    """One proximal step from the last direction. A `move` starts a new search.

    Returns the product of the dual variables and the residual; and the new direction for v, or the
    squared size of that for u.
    """
    data, state = frozen(block.data), block.state
    u = _moved(block, move) if move else state["u"]
    before = state["direction"] if moves_u and not move else np.zeros(u.shape)
    if "dual" not in state:
        state["dual"] = np.zeros(data.shape, v.dtype)
    dual, trial = block.edit("dual"), (u + before).astype(v.dtype)
    vt = np.ascontiguousarray((v if shift is None else v + shift).T, v.dtype)
    found, product = np.zeros(u.shape if moves_u else v.shape), 0.0
    for tile in block.tiles(len(vt)):
        product += _ascend(data[tile], trial[tile] @ vt, dual[tile], float(not move), eta, bound)
        if moves_u:
            found[tile] = dual[tile] @ vt.T
        else:
            found += dual[tile].T @ trial[tile]
    if not moves_u:
        return product, 0.0, found
    state["direction"] = found
    return product + float(np.vdot(found, before)), float(np.vdot(found, found)), None


def sample_step(block: Block, v: Array, shift: Array | None, stride: int, key: int) -> list[Array]:
    """The residual and the direction at one entry in every `stride`, however blocks are cut."""
    width, u = len(v), block.state["u"]
    first, last = block.rows.start * width, block.rows.stop * width
    cells = np.arange(first // stride, -(-last // stride))
    scrambled = (cells + key).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)
    picks = cells * stride + scrambled.astype(np.int64) % stride
    i, j = np.divmod(picks[(picks >= first) & (picks < last)] - first, width)
    residual = block.data[i, j] - entries_of(u, v, i, j)
    pair = (block.state["direction"], v) if shift is None else (u, shift)
    return [np.stack([residual, entries_of(*pair, i, j)])[:, ~np.isnan(residual)]]


def cost_step(block: Block, v: Array, step: float, bound: float) -> tuple[float, Array]:
    data, u = frozen(block.data), block.state["u"]
    u = u + step * block.state["direction"] if step else u
    vt = np.ascontiguousarray(v.T, v.dtype)
    tiles = block.tiles(len(vt))
    return sum(_cost(data[t], u[t].astype(v.dtype) @ vt, bound) for t in tiles), u.T @ u


def finish_step(block: Block, move: Move, rows: Array | None) -> PerRow:
    _moved(block, move)
    return take_u(block, rows)


@kernel
def _signs(data: Array, fit: Array, gamma: float) -> Array:
    for i in range(len(data)):
        x, out = data[i], fit[i]
        for j in range(len(x)):
            residual = x[j] - out[j]
            out[j] = 1 if residual > gamma else -1 if residual < -gamma else 0
    return fit


@kernel
def _cost(data: Array, fit: Array, bound: float) -> float:
    cost = 0.0
    for i in range(len(data)):
        x, low = data[i], fit[i]
        for j in range(len(x)):
            cost += abs(min(max(x[j], -bound), bound) - low[j]) if x[j] == x[j] else 0.0
    return cost


@kernel
def _ascend(data: Array, fit: Array, dual: Array, keep: float, eta: float, bound: float) -> float:
    product = 0.0
    for i in range(len(data)):
        x, low, y = data[i], fit[i], dual[i]
        for j in range(len(x)):
            residual = min(max(x[j], -bound), bound) - low[j] if x[j] == x[j] else 0.0
            stepped = min(max(keep * y[j] + residual, -eta), eta)
            y[j] = stepped
            product += stepped * residual
    return product
