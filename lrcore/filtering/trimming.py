"""Robust regression of many rows on one basis: the filtering step of l1 filtering."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.linalg import orthonormalise, triangular_inverse
from lrcore.engine.numbers import double, is_single, narrowed, single, square
from lrcore.engine.quantiles import row_quantiles
from lrcore.model.kernels import f32
from lrcore.model.priors import LONGEST_STEP
from lrcore.model.reweighting import FAR, KEPT_VARIANCE, Regression, by_l1, inlier_chance
from lrcore.model.support import CHEAP_RANK, MOST_RANK, are_stuck, fewest_carriers

OBSERVED, INLIERS, ENERGY = range(3)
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
    """Some rows on their way. The last two fields are of the active ones, in their order."""

    coefficients: Array
    scales: Array
    sharp: Array  # The scale under which a row's inliers are fixed.
    settled: Array
    totals: Array
    pull: Array


def regress(values: Array, basis: Array, expected: Expected, recheck: bool = True) -> Regression:
    """Fit each row of `values` by `coefficients @ basis.T`, ignoring gaps and outliers.

    Trimmed projection settles most rows. With `recheck`, those it does not, or leaves much noisier
    than expected, get the paper's l1 solve.
    """
    (count, width), (floor, deviation) = values.shape, expected
    basis, root = orthonormalise(basis.astype(double(values.dtype), copy=False))
    coefficients, scales = np.zeros((count, len(root)), root.dtype), np.empty(count)
    # In float64, the step that is taken from here lands as near as the basis allows.
    near = floor * (1 if is_single(values.dtype) else 10)
    usual = deviation if deviation > 100 * floor else np.inf
    settled, lost = np.zeros(count, bool), np.zeros(count)
    for tile in cut(count, max(TILE_ENTRIES // width, 16)):
        rows = frozen(values[tile])
        scales[tile] = np.maximum(1.48 * row_quantiles(rows, 0.5, 0, 32), floor)
        found = _trimmed(rows, basis, scales[tile], near, usual)
        coefficients[tile], settled[tile], lost[tile] = found
    scales[scales <= near] = floor
    if recheck and root.size:
        doubted = np.flatnonzero(lost > _harmless(basis))
        for lines in (doubted[part] for part in cut(len(doubted), STUCK_BATCH)):
            settled[lines] &= ~are_stuck(values[lines], basis, coefficients[lines], scales[lines])
        if (hard := np.flatnonzero(~settled | (scales > 10 * deviation))).size:
            coefficients[hard], scales[hard] = by_l1(values[hard], basis, floor)
    return Regression(coefficients @ triangular_inverse(root).T, scales)


def _harmless(basis: Array) -> float:
    """How many outliers a row may have and not be tested for being stuck."""
    width, rank = basis.shape
    if rank <= MOST_RANK and fewest_carriers(basis) < width / 7:
        return 1.5  # Few entries carry some direction.
    return 0.025 * width if rank <= CHEAP_RANK else np.inf


def _trimmed(
    values: Array, basis: Array, scales: Array, floor: float, usual: float
) -> tuple[Array, Array, Array]:
    """Returns the coefficients, which rows settled, and their outliers. Updates `scales`.

    `usual` is the noise, or infinite for rows that should fit exactly.
    """
    transposed = np.ascontiguousarray(basis.T, values.dtype)
    coefficients = np.zeros((len(values), len(transposed)), basis.dtype)
    # A step is only a correction, so float32 does for it however exact the fit must be.
    basis = np.ascontiguousarray(basis, single(values.dtype))
    pull, conjugate = np.empty(values.shape, basis.dtype), basis.conj()
    sharp = SHARP * scales * (usual == np.inf)
    settled, active = np.zeros(len(values), bool), np.arange(len(values))
    totals, rough, lost = np.empty((len(values), 3)), 1e-3 * scales, np.zeros(len(values))
    rows = Trimming(coefficients, scales, sharp, settled, totals, pull)
    for _ in range(QUICK_STEPS):
        current = coefficients[active]
        if usual == np.inf and (scales[active] > rough[active]).all():
            fit = current.astype(basis.dtype) @ basis.T
        else:
            fit = current.astype(values.dtype, copy=False) @ transposed
        _trim(values, active, fit, usual, rows)
        lost[active] = (totals[:, OBSERVED] - totals[:, INLIERS])[: len(active)]
        shifts = pull[: len(active)] @ conjugate
        active = active[: _advance(active, shifts, basis, floor, rows)]
        if not active.size:
            break
    return coefficients, settled, lost


@kernel
def _trim(values: Array, active: Array, fit: Array, usual: float, rows: Trimming) -> None:
    """Fill `pull` with chance * z, each row on its own scale, and total the rows."""
    _, scales, sharp, _, totals, pull = rows
    for n in range(len(active)):
        x, low, out, scale = values[active[n]], fit[n], pull[n], scales[active[n]]
        odds, kept = f32(_ODDS * min(max(scale / usual, 1.0), 8.0)), KEPT_VARIANCE
        unit = f32(1 / scale)
        if scale < sharp[active[n]]:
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
        totals[n, OBSERVED], totals[n, INLIERS] = observed, inliers
        totals[n, ENERGY] = energy / kept


@kernel
def _advance(active: Array, shifts: Array, basis: Array, floor: float, rows: Trimming) -> int:
    """Step each active row. Those still moving go to the front of `active`, and are counted."""
    coefficients, scales, sharp, settled, totals, pull = rows
    (width, rank), count = basis.shape, 0
    left_out, work = np.empty(width + 1, np.int64), np.empty((2, rank), basis.dtype)
    for n in range(len(active)):
        i, inliers, gradient = active[n], totals[n, INLIERS], shifts[n]
        step, before = min(width / (inliers + 1e-9), LONGEST_STEP), scales[i]
        close = before < sharp[i]
        direction, least = gradient, 0.002 if close else 0.05
        if close and inliers > 0.85 * width and _newton(pull[n], basis, gradient, left_out, work):
            direction, step, least = work[0], 1.0, 1e-4
        size = removed = 0.0
        for k in range(rank):
            coefficients[i, k] += step * before * direction[k]
            size += square(step * direction[k])
            removed += step * (direction[k] * gradient[k].conjugate()).real
        moved, spare = size / width, max(inliers - rank, 1.0)
        energy = totals[n, ENERGY] / spare
        left = max(energy - removed / spare, least * energy)
        scales[i] = max(before * np.sqrt(left), floor)
        landed = (scales[i] if least < 1e-3 else before) <= floor and energy < 1
        if landed or (moved < 3e-3 and scales[i] > 0.9 * before):
            settled[i] = inliers > max(0.45 * totals[n, OBSERVED], 3.0 * rank)
        else:
            active[count] = i
            count += 1
    return count


@kernel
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
