"""The entry-by-entry work of the robust fit.

A residual is an inlier with chance 1 / (1 + odds * exp(z**2 / 2)), where z is the residual in
units of the noise: normal inliers against an even background of outliers.
"""

import numpy as np

from lrcore.blocks import Array
from lrcore.compiled import kernel

# What is summed for each row and each column ("line").
TOTALS = 5
OBSERVED, INLIERS, ENERGY, PULL, FILLED = range(TOTALS)  # The last: inliers that are not zero.
FAR = 12.0
f32 = np.float32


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


def odds_at(cutoff: float) -> float:
    """The odds at which a residual of `cutoff` deviations has an even chance."""
    return float((1 + cutoff**2 / 64) ** -32)


def cutoff_at(odds: float) -> float:
    return float(np.sqrt(64 * (odds ** (-1 / 32) - 1)))


@kernel
def _add_to_lines(data: Array, work: Array, row: Array, columns: Array) -> None:
    """Total one row's entries, then add them to their columns relative to the row's own level."""
    observed = inliers = energy = pull = filled = f32(0)
    for j in range(len(data)):
        nonzero = work[INLIERS, j] if abs(data[j]) > 0 else f32(0)
        filled += nonzero
        columns[FILLED, j] += nonzero
    for j in range(work.shape[1]):
        observed += work[OBSERVED, j]
        inliers += work[INLIERS, j]
        energy += work[ENERGY, j]
        pull += work[PULL, j]
    energy *= f32(filled > 0.25)  # A line whose inliers are zeros says nothing about the noise.
    row[FILLED] = filled
    row[OBSERVED], row[INLIERS], row[ENERGY], row[PULL] = observed, inliers, energy, pull
    live = f32(energy > f32(1e-30))
    by_energy = live * inliers / max(energy, f32(1e-30))
    by_pull = live / max(pull, f32(1e-30))
    for j in range(work.shape[1]):
        columns[OBSERVED, j] += work[OBSERVED, j]
    for j in range(work.shape[1]):
        columns[INLIERS, j] += work[INLIERS, j]
    for j in range(work.shape[1]):
        columns[ENERGY, j] += work[ENERGY, j] * by_energy
    for j in range(work.shape[1]):
        columns[PULL, j] += work[PULL, j] * by_pull


@kernel
def weigh(
    data: Array, fit: Array, pull: Array, by_row: Array, by_column: Array, odds: Array,
    shell: float, rows: Array, columns: Array,
) -> float:  # fmt: skip
    """Fill `pull` with chance * z, and total the lines.

    Returns how many residuals lie between `shell` and twice that: the outliers' density there.
    """
    work = np.empty((TOTALS, data.shape[1]), f32)
    seen, chances, energies, pulls = work[OBSERVED], work[INLIERS], work[ENERGY], work[PULL]
    totals = np.zeros_like(work)
    low, high = f32(shell), f32(2 * shell)
    in_shell = 0.0
    for i in range(len(data)):
        x, fitted, out, scale = data[i], fit[i], pull[i], by_row[i]
        prior, count = f32(odds[i]), f32(0)
        for j in range(len(x)):  # Apart, so that float64 data does not narrow the next loop.
            out[j] = (x[j] - fitted[j]) * (by_column[j] * scale)
        for j in range(len(x)):
            z = out[j]
            size = abs(f32(z))
            near = size < f32(FAR)
            z2 = size * size if near else f32(0)
            chance = inlier_chance(z2, prior) if near else f32(0)
            out[j] = chance * z if near else f32(0)
            count += f32(1) if (size > low) & (size < high) else f32(0)
            seen[j] = f32(1) if size == size else f32(0)
            chances[j], energies[j], pulls[j] = chance, chance * z2, chance * chance * z2
        in_shell += float(count)
        _add_to_lines(x, work, rows[i], totals)
    columns += totals
    return in_shell


@kernel
def weigh_with_doubt(
    data: Array, fit: Array, doubt: Array, by_row: Array, by_column: Array, odds: Array,
    shell: float, rows: Array, columns: Array,
) -> float:  # fmt: skip
    """As `weigh`, where `doubt` is the fit's own variance.

    Replaces `doubt` by the least-squares weights and `fit` by the weighted data.
    """
    work = np.empty((TOTALS, data.shape[1]), f32)
    seen, chances, energies, pulls = work[OBSERVED], work[INLIERS], work[ENERGY], work[PULL]
    totals = np.zeros_like(work)
    low, high = f32(shell), f32(2 * shell)
    in_shell = 0.0
    for i in range(len(data)):
        x, out, weights, scale = data[i], fit[i], doubt[i], by_row[i]
        prior, count = f32(odds[i]), f32(0)
        for j in range(len(x)):
            unit = by_column[j] * scale
            z = f32((x[j] - out[j]) * unit)
            extra = f32(min(max(weights[j] * unit * unit, 0.0), 1e4))
            widened = np.sqrt(f32(1) + extra)
            size = abs(z) / widened
            near = size < f32(FAR)
            z2 = z * z if near else f32(0)
            chance = inlier_chance(size * size, prior * widened) if near else f32(0)
            weights[j] = chance * unit * unit
            out[j] = weights[j] * x[j] if near else 0.0
            count += f32(1) if (size > low) & (size < high) else f32(0)
            seen[j] = f32(1) if size == size else f32(0)
            chances[j], pulls[j] = chance, chance * chance * z2
            energies[j] = chance * (z2 + min(extra, f32(1))) if z2 > 0 else f32(0)
        in_shell += float(count)
        _add_to_lines(x, work, rows[i], totals)
    columns += totals
    return in_shell
