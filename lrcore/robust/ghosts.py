"""Directions that only outliers hold up.

A block of outliers can draw a direction while the window is wide. It stays after the window has
shut that block out, since no inlier then speaks for or against it.
"""

import numpy as np

from lrcore.blocks import Array, Matrix, Window
from lrcore.robust import gauge
from lrcore.robust.noise import GROUP, Noise
from lrcore.robust.support import StuckTest
from lrcore.robust.sweeps import Factors
from lrcore.sampling import spread_out

WINDOW_WIDTH = 1024


def without_ghosts(
    matrix: Matrix, factors: Factors, noise: Noise, rows: Array, u: Array,
    random: np.random.Generator,
) -> Factors | None:  # fmt: skip
    """The factors less their ghosts, or None. `u` is that of some `rows`."""
    columns = spread_out(matrix.shape[1], WINDOW_WIDTH, random)
    if factors.rank < 2 or not StuckTest(factors.v[columns]).thorough:
        return None
    arguments = (u, factors.v[columns], noise.deviation * noise.columns[columns], noise.share)
    (turns,) = matrix.map([Window(rows, columns, _sound_directions, arguments)])
    return turns and gauge.transformed(factors, *turns)


def _sound_directions(
    values: Array, u: Array, v: Array, scales: Array, share: float
) -> tuple[Array, Array] | None:
    """The changes of u and v that leave the ghosts out. Only starved rows carry those."""
    values, v = values / scales, v / scales[:, None]
    starved = StuckTest(v)(values, u, 1.0)
    sound = u[~starved]
    if starved.sum() < GROUP or len(sound) < 3 * u.shape[1]:
        return None
    strengths, for_u, for_v = gauge.turn(sound.T @ sound, v.T @ v)
    u, v = u[starved] @ for_u, v @ for_v
    edge = np.sqrt(len(sound)) + np.sqrt(len(v))
    suspects = np.linalg.norm(u, axis=0) > 2 * np.maximum(strengths, edge)
    sizes = np.abs(values[starved] - u @ v.T)

    def is_hollow(directions: Array) -> bool:
        energy = np.square(u[:, directions] @ v[:, directions].T)
        return bool(energy[sizes < 4].sum() < 0.5 * share * energy[~np.isnan(sizes)].sum())

    ghosts = np.flatnonzero(suspects)
    if not is_hollow(ghosts):  # Ghosts may be mixed with each other, or with sound directions.
        ghosts = ghosts[[is_hollow(one) for one in ghosts[:, None]]]
    if not 0 < len(ghosts) < len(suspects):
        return None
    return np.delete(for_u, ghosts, axis=1), np.delete(for_v, ghosts, axis=1)
