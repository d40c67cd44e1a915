"""Robust regression of many rows on one basis: the filtering step of l1 filtering."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.engine.compiled import frozen, inlined, kernel
from lrcore.engine.linalg import orthonormalise, triangular_inverse
from lrcore.engine.numbers import double, is_single, narrowed, single, square
from lrcore.engine.quantiles import row_quantiles
from lrcore.model.kernels import Pair, f32
from lrcore.model.priors import LONGEST_STEP
from lrcore.model.reweighting import FAR, KEPT_VARIANCE, Regression, by_l1, inlier_chance
from lrcore.model.support import CHEAP_RANK, MOST_RANK, are_stuck, is_uneven

OBSERVED, INLIERS = range(2)
SHARP = 0.01  # Of a row's size. A fit that is this close has told its outliers apart.
TILE_ENTRIES = 1 << 17
STUCK_BATCH = 512
QUICK_STEPS = 60
NEWTON_STEPS = 8
# At these odds, a residual of so many deviations has an even chance: before that, and after it.
_ODDS, _SHARP_ODDS = ((1 + cutoff**2 / 64) ** -32 for cutoff in (2.8, 4.5))


class Expected(NamedTuple):
    """Of the rows that are to be fitted."""

    floor: float  # The deviation of an exact fit,
    deviation: float  # and of a usual one.


class Trimming(NamedTuple):
    """Some rows on their way. Steps change it in place."""

    coefficients: Array
    scales: Array
    sizes: Array  # The first scales.
    settled: Array
    counts: Array  # Of the observed entries, and of the inliers.

    @classmethod
    def of(cls, sizes: Array, rank: int, dtype: np.dtype) -> "Trimming":
        count, coefficients = len(sizes), np.zeros((len(sizes), rank), double(dtype))
        return cls(coefficients, sizes.copy(), sizes, np.zeros(count, bool), np.empty((2, count)))


class Step(NamedTuple):
    """Of the rows that are still active, in their order."""

    active: Array
    sharp: Array  # Whether the inliers are fixed.
    energy: Array
    pull: Array


def regress(values: Array, basis: Array, expected: Expected, recheck: bool = True) -> Regression:
    """Fit each row of `values` by `coefficients @ basis.T`, ignoring gaps and outliers.

    Trimmed projection settles most rows. With `recheck`, those it does not, or leaves much noisier
    than expected, get the paper's l1 solve.
    """
    values, (floor, deviation) = frozen(values), expected
    basis, root = orthonormalise(basis.astype(double(values.dtype), copy=False))
    rows = Trimming.of(sizes_of(values, floor), len(root), values.dtype)
    near = landing_scale(floor, values.dtype)
    trim(values, basis, rows, near, deviation if deviation > 100 * floor else np.inf)
    coefficients, scales, _, settled, counts = rows
    scales[scales <= near] = floor
    if recheck and root.size:
        doubted = np.flatnonzero(counts[OBSERVED] - counts[INLIERS] > _harmless(basis))
        for lines in (doubted[part] for part in cut(len(doubted), STUCK_BATCH)):
            settled[lines] &= ~are_stuck(values[lines], basis, coefficients[lines], scales[lines])
        if (hard := np.flatnonzero(~settled | (scales > 10 * deviation))).size:
            coefficients[hard], scales[hard] = by_l1(values[hard], basis, floor)
    return Regression(coefficients @ triangular_inverse(root).T, scales)


def sizes_of(values: Array, floor: float) -> Array:
    """Of each row, roughly."""
    return np.asarray(np.maximum(1.48 * row_quantiles(values, 0.5, 0, 32), floor))


def landing_scale(floor: float, dtype: np.dtype) -> float:
    """In float64, the step that is taken from here lands as near as the basis allows."""
    return floor * (1 if is_single(dtype) else 10)


def _harmless(basis: Array) -> float:
    """How many outliers a row may have and not be tested for being stuck."""
    width, rank = basis.shape
    if rank <= MOST_RANK and is_uneven(basis):
        return 1.5
    return 0.025 * width if rank <= CHEAP_RANK else np.inf


def trim(
    values: Array,
    basis: Array,
    rows: Trimming,
    floor: float,
    usual: float,
    steps: int = QUICK_STEPS,
) -> None:
    """Step each row until it settles. The basis is orthonormal.

    `usual` is the noise, or infinite for rows that should fit exactly.
    """
    width, rank = basis.shape
    transposed = np.ascontiguousarray(basis.T, values.dtype)
    # A step is only a correction, so float32 does for it however exact the fit must be.
    basis = np.ascontiguousarray(basis, single(values.dtype))
    height, conjugate = min(max(TILE_ENTRIES // width, 16), len(values)), basis.conj()
    energy, pull = np.empty(height), np.empty((height, width), basis.dtype)
    work = np.empty(width + 1, np.int64), np.empty((2, rank), basis.dtype)
    rows.settled[:] = False
    for tile in cut(len(values), max(height, 1)):
        active = np.arange(tile.start, tile.stop)
        for _ in range(steps):
            current, left = rows.coefficients[active], rows.scales[active] / rows.sizes[active]
            if usual == np.inf and left.min() > 1e-3:
                fit = current.astype(basis.dtype) @ basis.T
            else:
                fit = current.astype(values.dtype, copy=False) @ transposed
            step = Step(active, (left < SHARP) & (usual == np.inf), energy, pull)
            _weigh(values, fit, usual, rows, step)
            shifts = pull[: len(active)] @ conjugate
            if not (active := active[: _advance(shifts, basis, floor, rows, step, work)]).size:
                break


@kernel
def _weigh(values: Array, fit: Array, usual: float, rows: Trimming, step: Step) -> None:
    """Fill `pull` with chance * z, each row on its own scale, and total the rows."""
    for n in range(len(step.active)):
        i = step.active[n]
        x, low, out, scale = values[i], fit[n], step.pull[n], rows.scales[i]
        odds, kept = f32(_ODDS * min(max(scale / usual, 1.0), 8.0)), KEPT_VARIANCE
        unit = f32(1 / scale)
        if step.sharp[n]:
            odds, kept = f32(_SHARP_ODDS), 1.0
        observed = inliers = energy = f32(0)
        for j in range(len(x)):
            z = narrowed(x[j] - low[j]) * unit
            size = square(z)
            near = size < f32(FAR**2)
            z2 = size if near else f32(0)
            chance = inlier_chance(z2, odds) if near else f32(0)
            out[j] = chance * z if near else f32(0)
            observed += f32(1) if size == size else f32(0)
            inliers += chance
            energy += chance * z2
        rows.counts[OBSERVED, i], rows.counts[INLIERS, i] = observed, inliers
        step.energy[n] = energy / kept


@kernel
def _advance(
    shifts: Array, basis: Array, floor: float, rows: Trimming, now: Step, scratch: Pair
) -> int:
    """Step each active row. Those still moving go to the front of `active`, and are counted."""
    (coefficients, scales, _, settled, counts), (active, sharp, energies, pull) = rows, now
    (width, rank), (left_out, work), count = basis.shape, scratch, 0
    for n in range(len(active)):
        i, close, gradient = active[n], sharp[n], shifts[n]
        inliers, before = counts[INLIERS, i], scales[i]
        step = min(width / (inliers + 1e-9), LONGEST_STEP)
        direction, least = gradient, 0.002 if close else 0.05
        if close and inliers > 0.85 * width and _newton(pull[n], basis, gradient, left_out, work):
            direction, step, least = work[0], 1.0, 1e-4
        size = removed = 0.0
        for k in range(rank):
            coefficients[i, k] += step * before * direction[k]
            size += square(step * direction[k])
            removed += step * (direction[k] * gradient[k].conjugate()).real
        moved, spare = size / width, max(inliers - rank, 1.0)
        energy = energies[n] / spare
        left = max(energy - removed / spare, least * energy)
        scales[i] = max(before * np.sqrt(left), floor)
        landed = (scales[i] if least < 1e-3 else before) <= floor and energy < 1
        if landed or (moved < 3e-3 and scales[i] > 0.9 * before):
            settled[i] = inliers > max(0.45 * counts[OBSERVED, i], 3.0 * rank)
        else:
            active[count] = i
            count += 1
    return count


@inlined
def _newton(pull: Array, basis: Array, gradient: Array, left_out: Array, work: Array) -> bool:
    """Put the least-squares step on the inliers in `work[0]`, if few entries are left out.

    The basis is orthonormal, so the curvature is the identity less those entries' outer products.
    """
    count = 0
    for j in range(len(pull)):
        left_out[count] = j
        count += pull[j] == 0
    if count > 0.15 * len(pull):
        return False
    step, better = work[0], work[1]
    for k in range(len(step)):
        step[k] = gradient[k]
    for _ in range(NEWTON_STEPS):
        for k in range(len(step)):
            better[k] = gradient[k]
        for j in left_out[:count]:
            along = f32(0)
            for k in range(len(step)):
                along += basis[j, k] * step[k]
            for k in range(len(step)):
                better[k] += along * basis[j, k].conjugate()
        change = size = f32(0)
        for k in range(len(step)):
            change, size = change + square(better[k] - step[k]), size + square(better[k])
            step[k] = better[k]
        if change < 1e-5 * size:
            break
    return True
