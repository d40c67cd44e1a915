"""A direction that lives in few rows or columns.

A fit of everything takes such lines for corrupt ones, or finds their direction only in part. Once
the other lines have fixed the common directions, the few can be solved on their own.
"""

from functools import partial

import numpy as np

from lrcore.blocks import Array, Matrix, Window
from lrcore.linalg import carriers, orthonormalise
from lrcore.robust.fit import Estimate
from lrcore.robust.noise import GROUP
from lrcore.robust.regress import by_l1, explained
from lrcore.run import Run

STRAY_FACTOR = 8.0
MOST_ENTRIES = 1 << 22
ALTERNATIONS = 16
VOTERS = 8


def with_local_direction(matrix: Matrix, run: Run, rank: int | None, found: Estimate) -> Estimate:
    """The estimate, or a better one if the lines that it fits poorly share a direction."""
    if found.trailing or not found.rank:
        return found
    deviation = found.noise.deviation
    sides = [(found.u, found.rows / deviation), (found.v, found.noise.columns)]
    for turned, name in enumerate(("rows", "columns")):
        (own, factors), (other, other_factors) = sides[turned], sides[1 - turned]
        common, basis, group = _common_part(own, other, factors > STRAY_FACTOR, deviation)
        few = GROUP <= len(group) <= min(len(own) // 10, MOST_ENTRIES // len(other))
        if not few or basis.shape[1] == rank:
            continue
        place = (slice(0, len(other)), group) if turned else (group, slice(0, len(other)))
        arguments = (turned, basis, (own[group], other), deviation)
        window = Window(place[0], place[1], solve_group, arguments)
        (solved,) = run.once(f"local {name}", partial(matrix.map, [window]))
        if solved:
            coefficients, other, scales = solved
            own, factors = np.pad(common, ((0, 0), (0, 1))), factors.copy()
            own[group], factors[group] = coefficients, np.maximum(scales / deviation, 1)
            (u, rows), (v, columns) = [(own, factors), (other, other_factors)][:: 1 - 2 * turned]
            noise = found.noise._replace(columns=columns)
            return Estimate(u, v, rows * deviation, noise, supported=u.shape[1])
    return found


def _common_part(own: Array, other: Array, stray: Array, deviation: float) -> tuple[Array, ...]:
    """The factors less the directions that few lines carry, and the lines that these then fail."""
    while own.shape[1] > 1 and carriers(own) is not None:
        other, root = orthonormalise(other)
        own = own @ root.T
        loadings = np.square(orthonormalise(own)[0]).sum(axis=1)
        for _ in range(2):
            ordinary = own[~stray & (loadings <= np.quantile(loadings, 0.95))]
            turn = np.linalg.svd(np.linalg.qr(ordinary, mode="r"))[2].T
            loadings = np.abs(own @ turn[:, -1])
        stray = stray | (loadings > max(8 * np.median(loadings), 3 * deviation))
        own, other = own @ turn[:, :-1], other @ turn[:, :-1]
    return own, other, np.flatnonzero(stray)


def solve_group(
    values: Array, turned: bool, basis: Array, before: tuple[Array, Array], deviation: float
) -> tuple[Array, Array, Array] | None:
    """The lines' coefficients, the basis with one more direction, and the lines' deviations."""
    values = np.array(values.T if turned else values, np.float64, order="C")
    common, scales = by_l1(values, basis, deviation)
    clipped = (values - common @ basis.T).clip(-2 * scales[:, None], 2 * scales[:, None])
    loadings = np.linalg.svd(np.nan_to_num(clipped), full_matrices=False)[0][:, 0]
    scales = scales / 4
    for step in range(ALTERNATIONS):
        windows = np.maximum(scales, np.median(scales))
        rest = (values - common @ basis.T) / windows[:, None]
        direction = _agreed(rest, loadings / windows)
        wider = np.column_stack([basis, direction / (np.linalg.norm(direction) or 1)])
        coefficients, scales = by_l1(values, wider, deviation)
        common, loadings = coefficients[:, :-1], coefficients[:, -1]
        if step > 1 and np.median(scales) > 0.9 * np.median(windows):
            break
    gain = explained(values, wider, coefficients, deviation).sum()
    gain -= explained(values, before[1], before[0], deviation).sum()
    # Any new direction meets one entry in each column.
    free = 1.5 * len(basis) * (wider.shape[1] - before[1].shape[1])
    return (coefficients, wider, scales) if gain > free else None


def _agreed(rest: Array, loadings: Array) -> Array:
    """For each column of `rest`, the multiple of `loadings` that most of its entries agree on."""

    def agreement(guess: Array) -> Array:
        z = np.fmin(np.abs(rest - np.outer(loadings, guess)), 30)
        return np.asarray(np.exp(-(z**2) / 18) * (z < 11))

    known, voters = np.nan_to_num(rest), np.argsort(-np.abs(loadings))[:VOTERS]
    guesses = np.array([0 * known[0], *(known[k] / loadings[k] for k in voters if loadings[k])])
    size = np.median(np.abs(guesses)) or 1.0
    # A tie goes to the smaller value.
    votes = [agreement(one).sum(axis=0) - 0.1 * np.log1p(np.abs(one) / size) for one in guesses]
    best = guesses[np.argmax(votes, axis=0), np.arange(rest.shape[1])]
    for _ in range(2):
        weights = agreement(best)
        best = loadings @ (weights * known) / (loadings**2 @ weights + 1e-30)
    return np.asarray(best)
