"""The slow and sure ways to fit rows on a basis, for those that trimmed projection cannot."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.engine.compiled import frozen, inlined, kernel
from lrcore.engine.factors import gram_of
from lrcore.engine.linalg import (
    orthonormalise,
    solve_packed,
    triangular_inverse,
    triangular_root,
    unpack,
)
from lrcore.engine.numbers import double, square
from lrcore.engine.quantiles import row_quantiles
from lrcore.model.kernels import f32
from lrcore.model.support import FAR_OFF, Grams

L1_STEPS = 15
COOLING_STEPS = 40
VOTES, VOTERS = 3, 12
LEAST_ODDS = 3.0  # The logarithm of those by which a line's new fit must be likelier.
FAR = 12.0
KEPT_VARIANCE = 0.8  # Of normal noise, seen through the tight window.


@inlined
def nearly_exp(z2: np.float32) -> np.float32:
    """Stands in for exp(z2 / 2), which does not vectorise."""
    grown = f32(1) + z2 * f32(1 / 64)
    for _ in range(5):
        grown *= grown
    return grown


@inlined
def inlier_chance(z2: np.float32, odds: np.float32) -> np.float32:
    return f32(1) / (f32(1) + odds * nearly_exp(z2))


class Regression(NamedTuple):
    coefficients: Array
    scales: Array  # The deviation of each row's inliers.


def by_l1(values: Array, basis: Array, floor: float) -> Regression:
    """Minimise each row's absolute residuals by reweighting, then narrow in on its inliers."""
    whitening = triangular_inverse(triangular_root(gram_of(basis)))
    solver, parts = _Solver(basis @ whitening, floor), []
    for part in cut(len(values), solver.grams.batch):
        rows = values[part].astype(double(values.dtype))
        parts.append(solver.voted(rows, solver.narrowed(rows, solver.least_absolute(rows))))
    coefficients, scales = (np.concatenate(field) for field in zip(*parts, strict=True))
    return Regression(coefficients @ whitening.T, scales)


def least_absolute(values: Array, basis: Array, floor: float) -> Array:
    """The coefficients that minimise each row's absolute residuals."""
    whitening = triangular_inverse(triangular_root(gram_of(basis)))
    solver = _Solver(basis @ whitening, floor)
    parts = (
        values[part].astype(double(values.dtype)) for part in cut(len(values), solver.grams.batch)
    )
    return np.vstack([solver.least_absolute(rows).coefficients for rows in parts]) @ whitening.T


def by_vote(values: Array, basis: Array, found: Array, scales: Array) -> Array:
    """Along the component that a line's outliers hold most of, let each of its main entries
    propose a value. Least absolute residuals can be outvoted where those entries are few."""
    white, root = orthonormalise(basis)
    residuals = (values - found @ basis.T) / scales
    lost = unpack(Grams(white).of(1.0 * (np.abs(residuals) > FAR_OFF)), basis.shape[1])
    directions = np.linalg.eigh(lost)[1][:, :, -1]
    loads, lines = directions @ white.T, np.arange(len(values))
    steps, costs = np.zeros(len(values)), cost_of(residuals) - LEAST_ODDS
    for voter in np.argsort(-np.abs(loads) * (values == values), axis=1)[:, :VOTERS].T:
        step = np.nan_to_num(residuals[lines, voter] / (loads[lines, voter] + 1e-30))
        cost = cost_of(residuals - step[:, None] * loads)
        steps, costs = np.where(cost < costs, step, steps), np.minimum(cost, costs)
    return np.asarray(found + (scales * steps[:, None] * directions) @ triangular_inverse(root).T)


def cost_of(residuals: Array) -> Array:
    """Of each line, in units of its noise. One gross miss is as bad as another."""
    return np.asarray(np.nansum(np.log(4 + np.minimum(np.abs(residuals), 1e4) ** 2), axis=1) / 2)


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
            coefficients = solve_packed(self.grams.of(weights), weights * known @ self.basis.conj())
            residual = values - coefficients @ self.basis.T
        return Regression(coefficients, (3 * self._quantiles(residual, 0.25)).clip(self.floor))

    def narrowed(self, values: Array, start: Regression) -> Regression:
        """Refit within a shrinking window."""
        (coefficients, scales), active = start, np.arange(len(values))
        for _ in range(COOLING_STEPS):
            before = scales[active]
            pull = values[active] - coefficients[active] @ self.basis.T
            weights = np.empty(pull.shape)
            energy = _weigh(pull, before, weights)
            sides = pull @ self.basis.conj()
            shifts = solve_packed(self.grams.of(weights), sides)
            coefficients[active] += shifts
            removed = (shifts * sides.conj()).real.sum(axis=1) / before**2
            left = np.maximum(energy - removed, 1e-12 * energy)
            shrink = np.sqrt(left / np.maximum(weights.sum(axis=1) - self.rank, 1) / KEPT_VARIANCE)
            scales[active] = np.maximum(before * shrink, self.floor)
            active = active[np.abs(scales[active] - before) > 0.01 * before]
            if not active.size:
                break
        return Regression(coefficients, scales)

    def voted(self, values: Array, fit: Regression) -> Regression:
        """Directions that settle early close the window on the rest. A vote wins one back."""
        (coefficients, scales), active = fit, np.arange(len(values))
        for _ in range(VOTES):
            before = coefficients[active]
            after = by_vote(values[active], self.basis, before, scales[active, None])
            moved = (after != before).any(axis=1)
            if not (active := active[moved]).size:
                break
            start = Regression(after[moved], scales[active])
            coefficients[active], scales[active] = self.narrowed(values[active], start)
        return fit

    def _quantiles(self, residual: Array, share: float) -> Array:
        return np.asarray(row_quantiles(frozen(residual), share, self.rank, 256))


@kernel
def _weigh(residual: Array, scales: Array, weights: Array) -> Array:
    """Fill `weights`, multiply `residual` by them, and return each row's energy in its scale."""
    energies = np.empty(len(residual))
    for i in range(len(residual)):
        row, out, unit, energy = residual[i], weights[i], 1 / scales[i], 0.0
        for j in range(len(row)):
            z2 = square(row[j] * unit)
            near = z2 < FAR**2
            out[j] = inlier_chance(f32(z2), f32(0.05)) if near else 0.0
            energy += out[j] * z2 if near else 0.0
            row[j] = out[j] * row[j] if near else 0.0
        energies[i] = energy
    return energies
