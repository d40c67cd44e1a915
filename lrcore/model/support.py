"""How well a line's inliers hold each direction of a basis in place.

Where only some entries carry a direction, as in clustered data or a narrow peak, a line can fit
all its other entries and still be wrong along that one.
"""

from functools import cached_property

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.linalg import orthonormalise, outer_rows, pack, unpack
from lrcore.engine.numbers import adjoint, row_energies, squared
from lrcore.engine.sampling import spread_out

TABLE_ENTRIES = 1 << 23
CHEAP_RANK = 12  # Above it, a Gram matrix for each line costs more than the fit.
MOST_RANK = 64  # Above it, too dear even for a sample of the lines.
FAR_OFF = 4.0  # Deviations, beyond which an entry holds nothing in place.
ENTRIES = 1024  # Of a line, in such a sample.
MOST_LEVERAGE = 0.5
MOST_STRENGTH = 4.0  # Times the median entry's, once damped.


class Grams:
    """The packed Gram matrix of a basis under each row of some weights."""

    def __init__(self, basis: Array):
        self.basis, self.rank = basis, basis.shape[1]
        self.batch = int(np.clip(TABLE_ENTRIES // (4 * self.rank**2 + 1), 1, 256))

    def of(self, weights: Array) -> Array:
        # A table of outer products is the quick way for many rows, but grows as the rank squared.
        if self.basis.size * self.rank < min(2 * TABLE_ENTRIES, 100_000 * max(len(weights), 1)):
            return np.asarray(weights @ self._table)
        grams = [pack(adjoint(self.basis) * row @ self.basis) for row in weights]
        return np.reshape(grams, (len(weights), self.rank * (self.rank + 1) // 2))

    @cached_property
    def _table(self) -> Array:
        return outer_rows(self.basis)

    def starved(self, kept: Array, observed: Array) -> Array:
        """Which rows' `kept` entries hold far less of some direction than their number promises."""
        share = kept.sum(axis=1) / np.maximum(observed.sum(axis=1), 1)
        due = np.minimum(0.65 * share, 0.5)[:, None] * observed
        excess = unpack(self.of(kept - due), self.rank)
        # By Gershgorin, a diagonal that outweighs the rest needs no eigenvalues.
        doubted = (2 * np.einsum("nii->ni", excess).real < np.abs(excess).sum(axis=2)).any(axis=1)
        doubted[doubted] = np.linalg.eigvalsh(excess[doubted])[:, 0] < -1e-6
        return np.asarray(doubted)


def fewest_carriers(basis: Array) -> float:
    """About how many entries carry the narrowest direction: a third of all, in a normal basis."""
    tips = np.argsort(-row_energies(basis))[:32]
    loads = squared(basis[tips] @ adjoint(basis))
    loads[np.arange(len(tips)), tips] = 0  # At a high rank, every entry leads its own direction.
    return float((loads.sum(axis=1) ** 2 / (np.square(loads).sum(axis=1) + 1e-300)).min())


def is_uneven(basis: Array) -> bool:
    """Whether few entries carry some direction of an orthonormal basis."""
    return fewest_carriers(basis) < len(basis) / 7


def leverages(factor: Array) -> Array:
    """Of each line, over their mean."""
    return np.asarray(squared(orthonormalise(factor)[0]).mean(axis=1) * len(factor))


def is_dominated(basis: Array, most: float = MOST_LEVERAGE) -> bool:
    """Whether one entry carries over `most` of some direction. Without it, a line's curvature is
    far from the usual; and if it is an outlier, it outvotes the rest."""
    return bool(row_energies(orthonormalise(basis)[0]).max() > most)


def damping_of(strengths: Array) -> Array:
    """Weights under which no entry has far more say than most. `strengths` are variances."""
    strengths = strengths + 1e-300
    return np.asarray(np.clip(MOST_STRENGTH * np.median(strengths) / strengths, 1e-5, 1))


def carriers(factor: Array, random: np.random.Generator) -> Array:
    """Some lines from all over, and those that hold much more than their share of the factor."""
    leverage = leverages(factor)
    leading = np.argsort(-leverage, kind="stable")[: ENTRIES // 4]
    return np.union1d(spread_out(len(factor), ENTRIES, random), leading[leverage[leading] > 5])


def is_coherent(factor: Array) -> bool:
    """Whether some component rests on so few lines that chance outliers can outvote it."""
    return bool(factor.shape[1]) and fewest_carriers(orthonormalise(factor)[0]) < min(
        15, len(factor) / 20
    )


def are_stuck(values: Array, basis: Array, coefficients: Array, scales: Array) -> Array:
    """Which rows take for outliers the very entries that would fix a coefficient."""
    sizes = np.abs(values - coefficients.astype(values.dtype) @ basis.T.astype(values.dtype))
    kept = sizes <= FAR_OFF * scales[:, None]
    return Grams(orthonormalise(basis)[0]).starved(kept, ~np.isnan(sizes))
