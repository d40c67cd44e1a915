"""Changes of basis between sweeps: turning the factors, and dropping or adding directions."""

import numpy as np

from lrcore.blocks import Array
from lrcore.linalg import orthonormalise, triangular_inverse, triangular_root
from lrcore.robust.noise import Noise
from lrcore.robust.sweeps import LEADING, Factors, Spread, Swept, regauged, spread_of


def aligned(swept: Swept, noise: Noise) -> tuple[Factors, Array]:
    """Turn the factors to their singular directions, whose strengths are in units of the noise."""
    if not swept.factors.rank:
        return swept.factors, np.empty(0)
    white = swept.factors.v / noise.columns[:, None]
    strengths, for_u, for_v = turn(swept.spread.gram, white.T @ white)
    return transformed(swept.factors, for_u, for_v), strengths


def without_spikes(swept: Swept, noise: Noise, height: int, edge: float) -> Factors | None:
    """The factors less any direction that only one or two lines hold up; None if there is none.

    A spare direction can copy a single line, outliers and all, and would then look strong.
    """
    factors = swept.factors
    rows, columns = swept.spread, spread_of(factors.v / noise.columns[:, None])
    for spread, other, length in ((rows, columns, height), (columns, rows, len(factors.v))):
        gram = _without_leaders(spread) if 8 * factors.rank < length else None
        if gram is not None:
            strengths, for_own, for_other = turn(gram, other.gram)
            count = int((strengths > 0.7 * edge).sum())
            if count < factors.rank:
                turns = (for_own, for_other) if spread is rows else (for_other, for_own)
                return first(transformed(factors, *turns), count)
    return None


def first(factors: Factors, count: int) -> Factors:
    keep = np.eye(factors.rank, count)
    return transformed(factors, keep, keep)


def extended(factors: Factors, directions: Array, noise: Noise) -> Factors:
    """New directions start with u = 0, under a prior wide enough to let them take the residual."""
    rank, count = factors.rank, directions.shape[1]
    white = orthonormalise(np.hstack([factors.v, directions]) / noise.columns[:, None])[0]
    wider = first(factors, rank + count)
    wider.v[:, rank:] = white[:, rank:] * noise.columns[:, None]
    wider.u_moment[rank:, rank:] = np.eye(count) * len(white) * noise.deviation**2
    return wider._replace(previous=wider.v)


def _without_leaders(spread: Spread) -> Array | None:
    lines = spread.leaders.values
    if not len(lines):
        return None
    leverage = np.square(lines @ triangular_inverse(triangular_root(spread.gram))).sum(axis=1)
    others = lines[leverage <= LEADING]
    return None if len(others) == len(lines) else spread.rest + others.T @ others


def turn(own: Array, other: Array) -> tuple[Array, Array, Array]:
    """Strengths, and the changes that diagonalise both Gram matrices and make `other` identity."""
    root = triangular_root(other)
    _, strengths, axes = np.linalg.svd(triangular_root(own) @ root.T)
    return strengths, root.T @ axes.T, triangular_inverse(root) @ axes.T


def transformed(factors: Factors, for_u: Array, for_v: Array) -> Factors:
    return Factors(
        factors.v @ for_v,
        factors.gauge @ for_u,
        factors.previous @ for_v,
        None if factors.covariance is None else regauged(factors.covariance, for_v),
        factors.u_mean @ for_u,
        for_u.T @ factors.u_moment @ for_u,
    )
