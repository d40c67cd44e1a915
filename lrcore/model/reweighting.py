"""The slow and sure ways to fit rows on a basis, for those that trimmed projection cannot."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.linalg import solve_packed, triangular_inverse, triangular_root
from lrcore.engine.quantiles import row_quantiles
from lrcore.model.kernels import f32
from lrcore.model.support import Grams

L1_STEPS = 15
COOLING_STEPS = 40
REOPENINGS = 4
FAR = 12.0
KEPT_VARIANCE = 0.8  # Of normal noise, seen through the tight window.


@kernel
def nearly_exp(z2: np.float32) -> np.float32:
    """Stands in for exp(z2 / 2), which does not vectorise."""
    grown = f32(1) + z2 * f32(1 / 64)
    for _ in range(5):
        grown *= grown
    return grown


@kernel
def inlier_chance(z2: np.float32, odds: np.float32) -> np.float32:
    return f32(1) / (f32(1) + odds * nearly_exp(z2))


class Regression(NamedTuple):
    coefficients: Array
    scales: Array  # The deviation of each row's inliers.


def by_l1(values: Array, basis: Array, floor: float) -> Regression:
    """Minimise each row's absolute residuals by reweighting, then narrow in on its inliers."""
    whitening = triangular_inverse(triangular_root(basis.T @ basis))
    solver, parts = _Solver(basis @ whitening, floor), []
    for part in cut(len(values), solver.grams.batch):
        rows = values[part].astype(np.float64)
        parts.append(solver.freed(rows, solver.narrowed(rows, solver.least_absolute(rows))))
    coefficients, scales = (np.concatenate(field) for field in zip(*parts, strict=True))
    return Regression(coefficients @ whitening.T, scales)


def least_absolute(values: Array, basis: Array, floor: float) -> Array:
    """The coefficients that minimise each row's absolute residuals."""
    whitening = triangular_inverse(triangular_root(basis.T @ basis))
    solver = _Solver(basis @ whitening, floor)
    parts = (values[part].astype(np.float64) for part in cut(len(values), solver.grams.batch))
    return np.vstack([solver.least_absolute(rows).coefficients for rows in parts]) @ whitening.T


def explained(values: Array, basis: Array, coefficients: Array, deviation: Array | float) -> Array:
    """A soft count of each row's entries that lie within the noise."""
    residual = coefficients @ basis.T
    residual -= values
    return np.asarray(_soft_counts(residual, np.full(len(residual), deviation, np.float64)))


class _Solver:
    """Each row stops on its own, so that its answer does not depend on its neighbours."""

    def __init__(self, basis: Array, floor: float):
        self.basis, self.rank, self.floor = basis, basis.shape[1], floor
        self.grams = Grams(basis)

    def least_absolute(self, values: Array) -> Regression:
        residual, known = values, np.nan_to_num(values)
        for _ in range(L1_STEPS):
            smooth = self._quantiles(residual, 0.2)[:, None].clip(self.floor)
            weights = np.fmax(smooth / np.maximum(np.abs(residual), smooth), 0)  # 0 for gaps.
            coefficients = solve_packed(self.grams.of(weights), weights * known @ self.basis)
            residual = values - coefficients @ self.basis.T
        return Regression(coefficients, (3 * self._quantiles(residual, 0.25)).clip(self.floor))

    def narrowed(self, values: Array, start: Regression, goals: Array | None = None) -> Regression:
        """Refit within a shrinking window. Towards any `goals`, it shrinks at a steady pace."""
        (coefficients, scales), active = start, np.arange(len(values))
        for _ in range(COOLING_STEPS):
            before = scales[active]
            pull = values[active] - coefficients[active] @ self.basis.T
            weights = np.empty_like(pull)
            energy = _weigh(pull, before, weights)
            sides = pull @ self.basis
            shifts = solve_packed(self.grams.of(weights), sides)
            coefficients[active] += shifts
            left = np.maximum(energy - (shifts * sides).sum(axis=1) / before**2, 1e-12 * energy)
            shrink = np.sqrt(left / np.maximum(weights.sum(axis=1) - self.rank, 1) / KEPT_VARIANCE)
            if goals is None:
                scales[active] = np.maximum(before * shrink, self.floor)
            else:
                scales[active] = np.maximum(before * shrink.clip(0.4, 0.8), goals[active])
            active = active[np.abs(scales[active] - before) > 0.01 * before]
            if not active.size:
                break
        return Regression(coefficients, scales)

    def freed(self, values: Array, fit: Regression) -> Regression:
        """Directions that settle early close the window on the rest. Where that has happened,
        open it until it lets every direction in, narrow it gently, and keep the better fit."""
        (coefficients, scales), active = fit, np.arange(len(values))
        for _ in range(REOPENINGS if self.rank else 0):
            sizes = np.abs(values[active] - coefficients[active] @ self.basis.T)
            wide = self._opened(sizes, 3 * scales[active]) / 3
            starved = wide > 1.5 * scales[active]
            active, wide = active[starved], wide[starved]
            if not active.size:
                break
            rows, before = values[active], coefficients[active]
            other = self.narrowed(rows, Regression(before.copy(), 1.5 * wide), scales[active])
            old, new = (
                explained(rows, self.basis, one, scales[active])
                for one in (before, other.coefficients)
            )
            better = new > old + 0.5
            active = active[better]
            coefficients[active], scales[active] = (field[better] for field in other)
        return Regression(coefficients, scales)

    def _opened(self, sizes: Array, windows: Array) -> Array:
        observed, active = ~np.isnan(sizes), np.arange(len(sizes))
        while active.size:
            kept = sizes[active] <= windows[active, None]
            active = active[self.grams.starved(kept, observed[active])]
            beyond = np.where(sizes[active] > windows[active, None], sizes[active], np.inf)
            windows[active] = 2 * beyond.min(axis=1)
        return windows

    def _quantiles(self, residual: Array, share: float) -> Array:
        return np.asarray(row_quantiles(frozen(residual), share, self.rank, 256))


@kernel
def _soft_counts(residual: Array, deviations: Array) -> Array:
    counts = np.empty(len(residual))
    for i in range(len(residual)):
        row, unit, count = residual[i], 0.5 / deviations[i], f32(0)
        for j in range(len(row)):
            z = f32(row[j] * unit)
            count += f32(1) / nearly_exp(z * z) if abs(z) < f32(FAR) else f32(0)
        counts[i] = count
    return counts


@kernel
def _weigh(residual: Array, scales: Array, weights: Array) -> Array:
    """Fill `weights`, multiply `residual` by them, and return each row's energy in its scale."""
    energies = np.empty(len(residual))
    for i in range(len(residual)):
        row, out, unit, energy = residual[i], weights[i], 1 / scales[i], 0.0
        for j in range(len(row)):
            z2 = (row[j] * unit) ** 2
            near = z2 < FAR**2
            out[j] = inlier_chance(f32(z2), f32(0.05)) if near else 0.0
            energy += out[j] * z2 if near else 0.0
            row[j] = out[j] * row[j] if near else 0.0
        energies[i] = energy
    return energies
