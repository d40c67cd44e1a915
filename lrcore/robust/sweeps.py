"""One pass of the robust fit: weigh the entries, improve u in the blocks, then improve v.

The quick sweep takes a preconditioned gradient step and costs m n r. The careful sweep solves
each line's weighted least squares under a learned normal prior, and carries each line's
uncertainty into the weights (variational Bayes); it costs m n r**2 and copes with thin or banded
data.
"""

from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow
from lrcore.compiled import frozen, kernel
from lrcore.linalg import (
    inverse,
    outer_rows,
    pack,
    solve_packed,
    triangular_inverse,
    triangular_root,
    unpack,
)
from lrcore.robust.kernels import INLIERS, TOTALS, weigh, weigh_with_doubt
from lrcore.robust.noise import SHARP, Noise, Totals, keep_rows, row_odds, row_scales

# Weights are at most 1, so any step below 2 is stable however the gaps lie.
LONGEST_STEP = 1.9
LEADING = 0.45  # The leverage above which a line leads a direction.


class Factors(NamedTuple):
    """The shared half of the fit. The blocks hold u, and multiply it by `gauge` when next used."""

    v: Array
    gauge: Array
    previous: Array  # v one sweep ago, for momentum.
    covariance: Array | None  # Of each row of v, packed; None after a quick sweep.
    u_mean: Array
    u_moment: Array  # The mean of the outer products of u's rows.

    @property
    def rank(self) -> int:
        return int(self.v.shape[1])


class Spread(NamedTuple):
    """A factor's Gram matrix, with the lines that lead a direction kept apart from the rest."""

    rest: Array
    leaders: PerRow

    @property
    def gram(self) -> Array:
        return np.asarray(self.rest + self.leaders.values.T @ self.leaders.values)


def spread_of(factor: Array) -> Spread:
    gram = factor.T @ factor
    leading = np.square(factor @ triangular_inverse(triangular_root(gram))).sum(axis=1) > LEADING
    others = factor[~leading] if leading.any() else None
    return Spread(gram if others is None else others.T @ others, PerRow(factor[leading]))


class Sums(NamedTuple):
    """What the blocks return. "White" values are divided by their line's noise."""

    totals: Totals
    sides: Array
    grams: Array | None
    spread: Spread
    u_sum: Array
    u_moment: Array
    moved: float


class Swept(NamedTuple):
    factors: Factors
    totals: Totals
    spread: Spread
    change: float  # Root mean square over all entries, in units of the noise.


def current_u(block: Block, gauge: Array) -> Array:
    return np.asarray(block.state["u"] @ gauge)


def quick_sweep(matrix: Matrix, factors: Factors, noise: Noise) -> Swept:
    height = matrix.shape[0]
    white_v = factors.v / noise.columns[:, None]
    gram = white_v.T @ white_v
    v = factors.v.astype(noise.precision(matrix.dtype, height * factors.v.size))
    solver = white_v @ inverse(gram)
    # A step is only a correction: where it is tiny, its rounding cannot show.
    tiny = noise.deviation < 1e-3 * noise.magnitude
    narrowed = solver.astype(np.float32 if tiny else v.dtype)
    sums = matrix.sum(quick_step, v, narrowed, factors.gauge, noise._replace(pulls=None), gram)
    steps = _steps(height, sums.totals.columns[INLIERS], factors.rank, noise)
    shift = sums.sides @ inverse(sums.spread.gram) * steps[:, None]
    shift -= solver @ (white_v.T @ shift)  # The blocks have moved that way.
    return _swept(matrix, factors, noise, sums, factors.v + shift * noise.columns[:, None], None)


def quick_step(
    block: Block, v: Array, solver: Array, gauge: Array, noise: Noise, gram: Array
) -> Sums:
    data, dtype = frozen(block.data), v.dtype
    u, scales = current_u(block, gauge), row_scales(block, noise)
    by_row, by_column = ((1 / part).astype(data.dtype) for part in (scales, noise.columns))
    vt = np.ascontiguousarray(v.T, dtype)
    rows, columns = np.empty((block.height, TOTALS)), np.zeros((TOTALS, len(v)))
    sides = np.zeros(vt.shape, solver.dtype)
    odds, in_shell, moved = row_odds(scales, noise), 0.0, 0.0
    for tile in block.tiles(len(vt)):
        fit = u[tile].astype(dtype) @ vt
        pull = np.empty(fit.shape, solver.dtype)
        in_shell += weigh(
            data[tile], fit, pull, by_row[tile], by_column, odds[tile], noise.shell,
            rows[tile], columns,
        )  # fmt: skip
        steps = _steps(len(v), rows[tile, INLIERS], len(vt), noise)
        shift = pull @ solver * steps[:, None]
        moved += np.vdot(shift @ gram, shift)
        u[tile] += shift * scales[tile, None]
        sides += (u[tile] * by_row[tile, None]).astype(pull.dtype).T @ pull
    block.state.pop("covariance", None)
    totals = Totals(columns, in_shell, *keep_rows(block, noise, scales, rows))
    return _sums(block, u, totals, sides.T.astype(np.float64), None, moved)


def _steps(length: int, inliers: Array, rank: int, noise: Noise) -> Array:
    """Near an exact fit, the error lies along the entries that are left out, and each of those
    takes about rank / length from the curvature there."""
    extra = 0.8 * rank * (noise.deviation < SHARP * noise.magnitude) * (length - inliers).clip(0, 1)
    return np.asarray(np.minimum((length + extra) / (inliers + 1e-9), LONGEST_STEP))


def careful_sweep(matrix: Matrix, factors: Factors, noise: Noise, momentum: float) -> Swept:
    v, rank = factors.v, factors.rank
    # Weighted, or the wandering of corrupt columns would be passed on to the sound ones.
    drift, weighted = v - factors.previous, v / noise.columns[:, None] ** 2
    ahead = v + momentum * (drift - v @ (inverse(weighted.T @ v) @ (weighted.T @ drift)))
    sums = matrix.sum(careful_step, factors._replace(previous=ahead), noise._replace(pulls=None))
    moment = v.T @ v
    if factors.covariance is not None:
        moment += unpack(factors.covariance.sum(axis=0), rank)
    prior = _prior(v.mean(axis=0), moment / len(v))
    if not noise.doubts:
        prior = _damping(v, sums.spread.gram, noise.columns)
    assert sums.grams is not None
    solved, covariance = _solve(sums.grams, sums.sides, prior, sums.totals.columns[INLIERS], noise)
    return _swept(matrix, factors, noise, sums, solved, covariance)


def careful_step(block: Block, factors: Factors, noise: Noise) -> Sums:
    """Weighs the entries against `factors.v`, but solves against `factors.previous`."""
    data, v, ahead, rank = frozen(block.data), factors.v, factors.previous, factors.rank
    u, scales = current_u(block, factors.gauge), row_scales(block, noise)
    twice_off_diagonal = pack(2 - np.eye(rank))
    v_covariance = factors.covariance
    if v_covariance is None:
        v_covariance = np.zeros((len(v), len(twice_off_diagonal)))
    v_outer = outer_rows(ahead) + v_covariance
    v_doubt = (np.hstack([v_outer, v_covariance]) * np.tile(twice_off_diagonal, 2)).T
    prior = _prior(factors.u_mean, factors.u_moment)
    white_v = v / noise.columns[:, None]
    gram = white_v.T @ white_v

    before = block.state.get("covariance")
    shape = (block.height, len(twice_off_diagonal))
    reusable = before is not None and before.shape == shape
    covariance = block.edit("covariance") if reusable else np.zeros(shape)
    rows, columns = np.empty((block.height, TOTALS)), np.zeros((TOTALS, len(v)))
    grams, sides = np.zeros(v_outer.shape), np.zeros(v.shape)
    odds, in_shell, moved = row_odds(scales, noise), 0.0, 0.0
    for tile in block.tiles(len(twice_off_diagonal)):
        if before is not None:
            covariance[tile] = regauged(before[tile], factors.gauge)
        weighted = u[tile] @ v.T
        weights = np.hstack([covariance[tile], outer_rows(u[tile])]) @ v_doubt
        in_shell += weigh_with_doubt(
            data[tile], weighted, weights, 1 / scales[tile], 1 / noise.columns,
            odds[tile], noise.shell, rows[tile], columns,
        )  # fmt: skip
        if not noise.doubts:
            prior = _damping(u[tile], gram, scales[tile])
        solved, covariance[tile] = _solve(
            weights @ v_outer, weighted @ ahead, prior, rows[tile, INLIERS], noise
        )
        shift = (solved - u[tile]) / scales[tile, None]
        moved += np.vdot(shift @ gram, shift * (rows[tile, INLIERS, None] > rank + 1))
        u[tile] = solved
        grams += weights.T @ (outer_rows(solved) + covariance[tile])
        sides += weighted.T @ solved
    block.state["covariance"] = covariance
    totals = Totals(columns, in_shell, *keep_rows(block, noise, scales, rows))
    sums = _sums(block, u, totals, sides, grams, moved)
    return sums._replace(u_moment=sums.u_moment + unpack(covariance.sum(axis=0), rank))


def regauged(covariance: Array, gauge: Array) -> Array:
    """Packed covariances of the rows of a factor, after it is multiplied by `gauge`."""
    return _regauge(covariance, np.ascontiguousarray(gauge))


@kernel
def _regauge(covariance: Array, gauge: Array) -> Array:
    old, new = gauge.shape
    out = np.zeros((len(covariance), new * (new + 1) // 2))
    full, half, result = np.empty((old, old)), np.empty((old, new)), np.empty((new, new))
    for n in range(len(covariance) if old and new else 0):
        for i in range(old):
            for j in range(i + 1):
                full[i, j] = full[j, i] = covariance[n, i * (i + 1) // 2 + j]
        np.dot(gauge.T, np.dot(full, gauge, half), result)
        for i in range(new):
            for j in range(i + 1):
                out[n, i * (i + 1) // 2 + j] = result[i, j]
    return out


def _prior(mean: Array, moment: Array) -> tuple[Array, Array]:
    """The packed precision of a normal prior, and the precision times the mean."""
    precision = inverse(moment - np.outer(mean, mean) + np.diag(1e-4 * np.diag(moment)))
    return pack(precision), precision @ mean


def _damping(lines: Array, gram: Array, scales: Array) -> tuple[Array, Array]:
    """In a prior's form: holds each line where it is along directions that its data leaves open."""
    weights = 1e-5 / scales[:, None] ** 2
    return weights * pack(gram), weights * (lines @ gram)


def _solve(
    grams: Array, sides: Array, prior: tuple[Array, Array], inliers: Array, noise: Noise
) -> tuple[Array, Array]:
    covariance = grams + prior[0]
    solved = solve_packed(covariance, sides + prior[1], noise.doubts)
    # The doubt of an underdetermined line would pin the other factor where it stands.
    covariance *= noise.doubts * np.clip(inliers - sides.shape[1] + 1, 0, 1)[:, None]
    return solved, covariance


def _sums(
    block: Block, u: Array, totals: Totals, sides: Array, grams: Array | None, moved: float
) -> Sums:
    block.state["u"] = u
    white = u / block.state["scales"][:, None]
    return Sums(totals, sides, grams, spread_of(white), u.sum(axis=0), u.T @ u, float(moved))


def _swept(
    matrix: Matrix, before: Factors, noise: Noise, sums: Sums, v: Array, covariance: Array | None
) -> Swept:
    height, width = matrix.shape
    shift = (v - before.v) / noise.columns[:, None]
    shift[sums.totals.columns[INLIERS] <= before.rank + 1] = 0
    moved = sums.moved + np.vdot(shift @ sums.spread.gram, shift)
    factors = Factors(
        v, np.eye(before.rank), before.v, covariance, sums.u_sum / height, sums.u_moment / height
    )
    return Swept(factors, sums.totals, sums.spread, np.sqrt(abs(moved) / height / width))
