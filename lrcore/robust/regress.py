"""Robust regression of many rows on one basis: the filtering step of l1 filtering."""

from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, cut, tiles
from lrcore.compiled import frozen, kernel
from lrcore.linalg import orthonormalise, outer_rows, solve_packed, triangular_inverse
from lrcore.robust.kernels import ENERGY, FAR, INLIERS, OBSERVED, odds_at, trim_rows
from lrcore.robust.noise import TIGHT_CUTOFF
from lrcore.robust.sweeps import LONGEST_STEP

QUICK_STEPS = 40
L1_STEPS = 15
COOLING_STEPS = 40
DRAWS = 1500
_ODDS = odds_at(TIGHT_CUTOFF)
_KEPT_VARIANCE = 0.8  # Of normal noise, seen through that window.


class Regression(NamedTuple):
    coefficients: Array
    scales: Array  # The deviation of each row's inliers.


def regress(values: Array, basis: Array, floor: float, expected: float = np.inf) -> Regression:
    """Fit each row of `values` by `coefficients @ basis.T`, ignoring gaps and outliers.

    Trimmed projection settles most rows. Those it does not, or leaves much noisier than
    `expected`, get an l1 solve. `floor` is the deviation of a fit that is exact.
    """
    basis, root = orthonormalise(basis)
    coefficients, scales = np.zeros((len(values), basis.shape[1])), np.empty(len(values))
    settled = np.zeros(len(values), bool)
    narrow = basis.astype(values.dtype)
    for tile in tiles(*values.shape, basis.shape[1]):
        coefficients[tile], scales[tile], settled[tile] = _trimmed(values[tile], narrow, floor)
    hard = np.flatnonzero(~settled | (scales > 10 * expected))
    if basis.shape[1] and hard.size:
        coefficients[hard], scales[hard] = by_l1(values[hard], basis, floor)
    return Regression(coefficients @ triangular_inverse(root).T, scales)


def _trimmed(values: Array, basis: Array, floor: float) -> tuple[Array, Array, Array]:
    (count, width), rank = values.shape, basis.shape[1]
    coefficients, settled = np.zeros((count, rank)), np.zeros(count, bool)
    scales = np.maximum(1.48 * _row_quantiles(frozen(values), 0.5, 0, 64), floor)
    active, totals = np.arange(count), np.empty((count, 4))
    for _ in range(QUICK_STEPS):
        pull = coefficients[active].astype(values.dtype) @ basis.T
        trim_rows(frozen(values), pull, scales[active].astype(values.dtype), _ODDS, totals)
        sums, before = totals[: len(active)].T, scales[active]
        shift = pull @ basis * np.minimum(width / (sums[INLIERS] + 1e-9), LONGEST_STEP)[:, None]
        coefficients[active] += shift
        moved = np.square(shift / before[:, None]).sum(axis=1) / width
        energy = sums[ENERGY] / np.maximum(sums[INLIERS] - rank, 1) / _KEPT_VARIANCE
        # The step has just removed its own share of the residual.
        after = np.maximum(before * np.sqrt(np.maximum(energy - moved, 0.1 * energy)), floor)
        scales[active] = after
        calm = (moved < np.where(before <= floor, 0.25, 1e-3)) & (after > 0.9 * before)
        spare = sums[INLIERS] > np.maximum(0.45 * sums[OBSERVED], 3 * rank)
        settled[active] = calm & spare
        if calm.all():
            break
        if calm.any():
            active, values = active[~calm], values[~calm]
    return coefficients, scales, settled


def by_l1(values: Array, basis: Array, floor: float, cooling: float = np.inf) -> Regression:
    """Minimise each row's absolute residuals by reweighting, then narrow in on its inliers.

    With `cooling` below 1, each step narrows the window by at least that, down to `floor`.
    """
    solver = _WeightedSolver(basis)
    parts = []
    for part in cut(len(values), 256):
        rows = residual = values[part].astype(np.float64)
        for _ in range(L1_STEPS):
            smooth = np.maximum(_row_quantiles(frozen(residual), 0.2, solver.rank, 256), floor)
            weights = smooth[:, None] / np.maximum(np.abs(residual), smooth[:, None])
            coefficients = solver.solve(rows, np.nan_to_num(weights))
            residual = rows - coefficients @ basis.T
        scales = np.maximum(3 * _row_quantiles(frozen(residual), 0.25, solver.rank, 256), floor)
        parts.append(solver.narrow(rows, Regression(coefficients, scales), floor, cooling))
    return Regression(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def by_consensus(row: Array, basis: Array, deviation: float) -> Array:
    """Fit one row that is mostly outliers, from many draws of just enough entries (RANSAC)."""
    known, solver = np.flatnonzero(~np.isnan(row))[:512], _WeightedSolver(basis)
    draws = known[np.random.default_rng(0).integers(len(known), size=(DRAWS, solver.rank))]
    sides = np.einsum("ijk,ij->ik", basis[draws], row[draws])
    guesses = solve_packed(solver.outer[draws].sum(axis=1), sides, False)
    best = np.argsort(-explained(row[known], basis[known], guesses, 2 * deviation))[:8]
    start = Regression(guesses[best], np.full(len(best), 4 * deviation))
    fits = solver.narrow(np.tile(row, (len(best), 1)), start, deviation, 0.7).coefficients
    return np.asarray(fits[explained(row, basis, fits, deviation).argmax()])


def explained(values: Array, basis: Array, coefficients: Array, deviation: float) -> Array:
    """A soft count of each row's entries that lie within the noise."""
    z = np.fmin(np.abs(values - coefficients @ basis.T) / deviation, 30)
    return np.asarray(np.exp(-(z**2) / 8).sum(axis=1))


class _WeightedSolver:
    def __init__(self, basis: Array):
        self.basis, self.rank, self.outer = basis, basis.shape[1], outer_rows(basis)

    def solve(self, values: Array, weights: Array) -> Array:
        sides = np.where(weights > 0, weights * values, 0) @ self.basis
        return np.asarray(solve_packed(weights @ self.outer, sides, False))

    def narrow(self, values: Array, start: Regression, floor: float, cooling: float) -> Regression:
        def squares() -> Array:
            return np.fmin(np.abs(values - coefficients @ self.basis.T) / scales[:, None], 30) ** 2

        coefficients, scales = start
        for _ in range(COOLING_STEPS):
            z2 = squares()
            weights = (z2 < FAR**2) / (1 + 0.05 * np.exp(z2 / 2))
            coefficients = self.solve(values, weights)
            spare = np.maximum(weights.sum(axis=1) - self.rank, 1)
            shrink = np.sqrt((weights * squares()).sum(axis=1) / spare / _KEPT_VARIANCE)
            scales, before = np.maximum(scales * np.minimum(shrink, cooling), floor), scales
            if np.allclose(scales, before, rtol=0.01, atol=0):
                break
        return Regression(coefficients, scales)


@kernel
def _row_quantiles(values: Array, share: float, skip: int, most: int) -> Array:
    """A quantile of each row's non-zero sizes, past the `skip` least, from about `most` of them."""
    quantiles, sizes = np.zeros(len(values)), np.empty(values.shape[1])
    for i in range(len(values)):
        for stride in (max(values.shape[1] // most, 1), 1):
            count = 0
            for j in range(0, values.shape[1], stride):
                if abs(values[i, j]) > 0:
                    sizes[count] = abs(values[i, j])
                    count += 1
            if count:
                at = min(int(skip / stride + share * max(count - skip / stride, 0)), count - 1)
                quantiles[i] = np.partition(sizes[:count], at)[at]
            if count >= most // 4:
                break
    return quantiles
