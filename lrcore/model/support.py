"""How well a line's inliers hold each direction of a basis in place.

Where only some entries carry a direction, as in clustered data or a narrow peak, a line can fit
all its other entries and still be wrong along that one.
"""

from functools import cached_property

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import frozen, kernel
from lrcore.engine.linalg import orthonormalise, outer_rows, pack, unpack
from lrcore.engine.sampling import spread_out

TABLE_ENTRIES = 1 << 23
CHEAP_RANK = 12  # Above it, a Gram matrix for each line costs more than the fit.
MOST_RANK = 64  # Above it, too dear even for a sample of the lines.
ENTRIES = 1024  # Of a line, in such a sample.


class Grams:
    """The packed Gram matrix of a basis under each row of some weights."""

    def __init__(self, basis: Array):
        self.basis, self.rank = basis, basis.shape[1]
        # A table of outer products is the quick way, but grows with the rank squared.
        self._table = outer_rows(basis) if basis.size * self.rank < 2 * TABLE_ENTRIES else None
        self.batch = int(np.clip(TABLE_ENTRIES // (4 * self.rank**2 + 1), 1, 256))

    def of(self, weights: Array) -> Array:
        if self._table is not None:
            return np.asarray(weights @ self._table)
        return np.array([pack(self.basis.T * row @ self.basis) for row in weights])

    def starved(self, kept: Array, observed: Array) -> Array:
        """Which rows' `kept` entries hold far less of some direction than their number promises."""
        share = kept.sum(axis=1) / np.maximum(observed.sum(axis=1), 1)
        due = np.minimum(0.65 * share, 0.5)[:, None] * observed
        excess = unpack(self.of(kept - due), self.rank)
        return np.asarray(np.linalg.eigvalsh(excess)[:, 0] < -1e-6)


def fewest_carriers(basis: Array) -> float:
    """About how many entries carry the narrowest direction: a third of all, in a normal basis."""
    tips = np.argsort(-np.square(basis).sum(axis=1))[:32]
    loads = np.square(basis[tips] @ basis.T)
    loads[np.arange(len(tips)), tips] = 0  # At a high rank, every entry leads its own direction.
    return float((loads.sum(axis=1) ** 2 / (np.square(loads).sum(axis=1) + 1e-300)).min())


def leverages(factor: Array) -> Array:
    """Of each line, over their mean."""
    return np.asarray(np.square(orthonormalise(factor)[0]).mean(axis=1) * len(factor))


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


class StuckTest:
    """Finds rows that take for outliers the very entries that would fix a coefficient."""

    def __init__(self, basis: Array):
        self._basis, (length, rank) = basis, basis.shape
        self._white = np.ascontiguousarray(orthonormalise(basis)[0])
        # Along so narrow a direction, a row's count of outliers cannot tell whether it is stuck.
        self.narrow = 0 < rank <= MOST_RANK and fewest_carriers(self._white) < length / 7
        self.thorough = self.narrow or rank <= CHEAP_RANK

    @cached_property
    def _grams(self) -> Grams:
        return Grams(self._white)

    def __call__(self, values: Array, coefficients: Array, scales: Array | float) -> Array:
        fit = coefficients.astype(values.dtype) @ self._basis.T.astype(values.dtype)
        limits = np.full(len(values), 4 * scales)
        if not self.thorough:
            return np.asarray(_pulled(frozen(values), fit, self._white, limits))
        sizes = np.abs(values - fit)
        return self._grams.starved(sizes <= limits[:, None], ~np.isnan(sizes))


@kernel
def _pulled(values: Array, fit: Array, basis: Array, limits: Array) -> Array:
    """Tries only the direction in which each row's outliers pull together."""
    pull, better = np.empty(basis.shape[1]), np.empty(basis.shape[1])
    found, far = np.zeros(len(values), np.bool_), np.empty(len(basis) + 1, np.int64)
    for i in range(len(values)):
        count, by_chance, pull[:] = 0, 0.0, 0.0
        for j in range(len(basis)):
            far[count] = j
            count += abs(values[i, j] - fit[i, j]) > limits[i]
        for j in far[:count]:
            sign = 1.0 if values[i, j] > fit[i, j] else -1.0
            for k in range(len(pull)):
                pull[k] += sign * basis[j, k]
                by_chance += basis[j, k] ** 2
        if count < 3 or by_chance < 0.25 or np.dot(pull, pull) < 1.5 * by_chance + 0.5:
            continue
        for _ in range(4):  # Towards the direction that the outliers hold most of.
            better[:] = 0
            for j in far[:count]:
                along = np.dot(basis[j], pull)
                for k in range(len(pull)):
                    better[k] += along * basis[j, k]
            pull[:] = better
        held = np.dot(basis, pull) ** 2
        outside = held[far[:count]].sum()
        found[i] = outside > 0.5 * held[values[i] == values[i]].sum()
    return found
