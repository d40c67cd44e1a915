"""Directions that live in only some rows or columns.

A fit of everything takes such lines for corrupt ones, or finds their direction only in part. Once
the other lines have fixed the common directions, these can be solved on their own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lrcore.blocks import Array, Matrix, Window, cut
from lrcore.linalg import carriers, orthonormalise
from lrcore.outliers import OBSERVED, OUTLIERS, Tally, tally
from lrcore.robust.filtering import LEAST_SIDE, STRIP_ENTRIES, column_strip, recover_seed, row_strip
from lrcore.robust.fit import Estimate
from lrcore.robust.noise import GROUP
from lrcore.robust.reweighting import agreed_multiples, by_l1, explained
from lrcore.run import Run
from lrcore.sampling import Survey, spread_out

STRAY_FACTOR = 8.0
# Outliers that share a pattern are still outliers, unless they fill about half of their lines.
STRAY_SHARE = 0.45
ROUNDS = 3
ALTERNATIONS = 16


def with_local_directions(
    matrix: Matrix, run: Run, survey: Survey, rank: int | None, estimate: Estimate
) -> tuple[Estimate, Tally]:
    """The estimate, widened while the lines that it fits poorly share directions; and its tally."""
    checked = run.once("check, refined", partial(tally, matrix, survey, estimate))
    for number in range(1, ROUNDS + 1) if estimate.rank and not estimate.trailing else ():
        for turned, name in enumerate(("rows", "columns")):
            widen = partial(_widened, matrix, run, rank, estimate, checked, bool(turned))
            if wider := widen(f"stray {name} {number}"):
                break
        else:
            break
        after = run.once(f"check {number}", partial(tally, matrix, survey, wider))
        # A lost direction shows as outliers, or else as noise.
        louder = after.deviation > 1.25 * checked.deviation + 100 * estimate.noise.floor
        if louder or after.outlier_share > checked.outlier_share + 1e-3:
            break
        estimate, checked = wider, after
    return estimate, checked


def _widened(
    matrix: Matrix, run: Run, rank: int | None, found: Estimate, checked: Tally, turned: bool,
    stage: str,
) -> Estimate | None:  # fmt: skip
    noise = found.noise
    sides = [(found.u, found.rows / noise.deviation), (found.v, noise.columns)]
    (own, factors), (other, other_factors) = sides[turned], sides[not turned]
    lines = checked.columns if turned else checked.rows
    shares = lines[:, OUTLIERS] / np.maximum(lines[:, OBSERVED], 1)
    stray = (factors > STRAY_FACTOR) | (shares > max(STRAY_SHARE, np.quantile(shares, 0.25) + 0.3))
    common, basis, group = _common_part(own, other, stray, noise.deviation)
    height, room = STRIP_ENTRIES // len(other), (rank or len(other)) - basis.shape[1]
    if min(len(group), height) < GROUP or room < 1:
        return None

    def window(picks: Array, function: Callable[..., Any], *arguments: Any) -> Window:
        place = (slice(0, len(other)), picks) if turned else (picks, slice(0, len(other)))
        return Window(place[0], place[1], function, arguments)

    picks = group[spread_out(len(group), min(height, LEAST_SIDE), run.random(11))]
    before = (own[picks], other)
    deviation = max(noise.deviation, 30 * noise.floor)  # Rounding error is no direction.
    first = window(picks, solve_group, turned, basis, before, room, deviation, run.seed)
    (solved,) = run.once(stage, partial(matrix.map, [first]))
    if not solved:
        return None
    coefficients, other, scales = solved
    own = np.pad(common, ((0, 0), (0, other.shape[1] - basis.shape[1])))
    factors = factors.copy()
    own[picks], factors[picks] = coefficients, scales / noise.deviation
    rest, sizes = np.setdiff1d(group, picks), np.sqrt(np.square(coefficients).mean(axis=0))
    parts = [rest[part] for part in cut(len(rest), height)]
    settings = (column_strip if turned else row_strip, other, sizes, noise.floor, noise.deviation)
    strips = partial(matrix.map, [window(part, *settings) for part in parts])
    for part, fit in zip(parts, run.once(f"{stage}: strips", strips), strict=True):
        own[part], factors[part] = fit.coefficients, fit.scales / noise.deviation
    factors[group] = np.maximum(factors[group], 1)
    (u, rows), (v, columns) = [(own, factors), (other, other_factors)][:: -1 if turned else 1]
    return Estimate(u, v, rows * noise.deviation, noise._replace(columns=columns), 0.0, len(v.T))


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
    if GROUP <= stray.sum() < len(own) - own.shape[1]:  # The strays may hold up a false direction.
        other, root = orthonormalise(other)
        own = own @ root.T
        _, s, turn = np.linalg.svd(np.linalg.qr(own[~stray], mode="r"))
        used = turn[: max(1, (s > 3 * deviation * np.sqrt(len(own) + len(other))).sum())].T
        own, other = own @ used, other @ used
    return own, other, np.flatnonzero(stray)


def solve_group(
    values: Array, turned: bool, basis: Array, before: tuple[Array, Array], room: int,
    deviation: float, seed: int,
) -> tuple[Array, Array, Array] | None:  # fmt: skip
    """The lines' coefficients, the basis with their directions added, and the lines' deviations."""
    values = np.ascontiguousarray(values.T if turned else values)
    proposals = [basis[:, :0], _one_direction(values.astype(np.float64), basis, deviation)]
    if len(values) >= 4 * GROUP:
        proposals.append(_directions_of_own_fit(values, basis, room, deviation, seed))

    def worth(coefficients: Array, wider: Array) -> float:
        """Any direction meets one entry in each line, so each must explain more than that."""
        met = explained(values, wider, coefficients, deviation).sum()
        return float(met - 1.5 * sum(values.shape) * wider.shape[1])

    best, found = worth(*before), None
    for directions in proposals:
        wider = np.hstack([basis, directions])
        coefficients, scales = by_l1(values, wider, deviation, cooling=0.85)
        # A line with few entries can be met exactly by a wild fit.
        unsure = explained(values, wider, coefficients, deviation) < 1.5 * wider.shape[1]
        kept = np.linalg.lstsq(wider, before[1] @ before[0][unsure].T)[0].T
        coefficients[unsure], scales[unsure] = kept, deviation
        # Even junk gains a little from a refit, and more from a further direction.
        luck = 0.1 if wider.shape[1] > before[1].shape[1] else 0.01 * (not directions.size)
        if (value := worth(coefficients, wider) - luck * values.size) > best:
            best, found = value, (coefficients, wider, scales)
    return found


def _directions_of_own_fit(
    values: Array, basis: Array, room: int, deviation: float, seed: int
) -> Array:
    fit, common = recover_seed(values, seed, None, None, None, None)[0], orthonormalise(basis)[0]
    if not fit.rank:
        return fit.v
    scaled = fit.v @ orthonormalise(fit.u)[1].T
    left, s, _ = np.linalg.svd(scaled - common @ (common.T @ scaled), full_matrices=False)
    edge = 1.5 * max(deviation, fit.noise.deviation) * np.sqrt(values.shape).sum()
    return np.asarray(left[:, s > edge][:, :room])


def _one_direction(values: Array, basis: Array, deviation: float) -> Array:
    """By alternation, which needs no more than a few lines."""
    common, scales = by_l1(values, basis, deviation)
    clipped = (values - common @ basis.T).clip(-2 * scales[:, None], 2 * scales[:, None])
    loadings = np.linalg.svd(np.nan_to_num(clipped), full_matrices=False)[0][:, 0]
    scales = scales / 4
    for step in range(ALTERNATIONS):
        windows = np.maximum(scales, np.median(scales))
        rest = (values - common @ basis.T) / windows[:, None]
        direction = agreed_multiples(rest, loadings / windows)
        wider = np.column_stack([basis, direction / (np.linalg.norm(direction) or 1)])
        coefficients, scales = by_l1(values, wider, deviation)
        common, loadings = coefficients[:, :-1], coefficients[:, -1]
        if step > 1 and np.median(scales) > 0.9 * np.median(windows):
            break
    return wider[:, -1:]
