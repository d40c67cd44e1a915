"""Directions that only outliers hold up.

A block of outliers can draw a direction while the window is wide. It stays after the window has
shut that block out, since no inlier then speaks for or against it.
"""

import numpy as np

from lrcore.blocks import Array, Matrix, Window, cut
from lrcore.robust import gauge
from lrcore.robust.noise import GROUP, Noise
from lrcore.robust.sweeps import Factors

WINDOW_ENTRIES = 1 << 21


def without_ghosts(
    matrix: Matrix, factors: Factors, noise: Noise, rows: Array, u: Array, starved: Array
) -> Factors | None:
    """The factors less their ghosts, or None. `u` and `starved` are those of some `rows`."""
    sound, white = u[~starved], factors.v / noise.columns[:, None]
    if starved.sum() < GROUP or len(sound) < 3 * factors.rank:
        return None
    strengths, for_u, for_v = gauge.turn(sound.T @ sound, white.T @ white)
    rows, u, v = rows[starved], u[starved] @ for_u, factors.v @ for_v
    edge = noise.deviation * (np.sqrt(len(sound)) + np.sqrt(len(v)))
    suspects = np.linalg.norm(u, axis=0) > 2 * np.maximum(strengths, edge)
    if not suspects.any():
        return None
    limits, everything = 4 * noise.deviation * noise.columns, slice(0, len(v))
    windows = [
        Window(rows[part], everything, _energies, (u[part], v, limits, suspects))
        for part in cut(len(rows), max(WINDOW_ENTRIES // len(v), 1))
    ]
    in_inliers, observed = sum(matrix.map(windows))
    hollow = in_inliers < 0.5 * noise.share * observed
    keep = ~(suspects & (hollow[:-1] | hollow[-1]))
    if keep.all() or not keep.any():
        return None
    return gauge.transformed(factors, for_u[:, keep], for_v[:, keep])


def _energies(values: Array, u: Array, v: Array, limits: Array, suspects: Array) -> Array:
    """In the inliers and in all observed entries: of each direction, then of the suspects' sum."""
    sizes = np.abs(values - u @ v.T)
    together = np.square(u[:, suspects] @ v[:, suspects].T)
    return np.array(
        [
            [*(kept @ v**2 * u**2).sum(axis=0), together[kept].sum()]
            for kept in (sizes < limits, ~np.isnan(sizes))
        ]
    )
