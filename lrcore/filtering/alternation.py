"""A quick start for a seed: alternate trimmed least squares, at the rank that a gap shows.

It serves where the components stand clear, the noise is even and the outliers are scattered. Such
a seed that is exact needs no model of its noise at all.
"""

from functools import partial

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import frozen
from lrcore.engine.factors import gram_of
from lrcore.engine.linalg import orthonormalise
from lrcore.engine.numbers import adjoint, single
from lrcore.engine.run import Advance, Run
from lrcore.engine.sampling import Survey
from lrcore.filtering.trimming import INLIERS, Trimming, landing_scale, sizes_of, trim
from lrcore.model.estimate import Estimate, Lines, Noise, middle, rounding
from lrcore.model.kernels import Pair
from lrcore.model.noise import LEAST_CHANCE, excess_of, settled_in
from lrcore.model.support import is_coherent, is_dominated
from lrcore.search.settings import Settings
from lrcore.search.spectrum import pruned

CLIP = 3.0  # Times an entry's likely size.
SPARE_VECTORS = 8
LEAST_GAP, CLEAR_GAP = 1.25, 2.0  # Between neighbouring singular values.
SHORTEST = 100  # Entries of a line. With fewer, some line is nearly always unlike the rest.
FIRST_STEPS, MOST_ROUNDS = 3, 40
STALLED = 0.9  # Of the noise, what a round leaves.
UNEVEN = 2.0  # The noisiest line over the quietest.
MOST_SAY = 1 / 3  # Of a line, in its own fit.
CLUSTERED = 6.0  # Standard errors of a line's count of outliers.


def alternated(
    values: Array, survey: Survey, settings: Settings, most: int, run: Run
) -> Estimate | None:
    """At a rank of up to `most`. None if the seed is not of that kind."""
    if survey.step or min(values.shape) < SHORTEST:  # Ties would pass for an exact fit.
        return None
    floor = rounding(values.dtype) * survey.magnitude
    near, both = landing_scale(floor, values.dtype), (frozen(values), frozen(values.T.copy()))
    sizes, most = [sizes_of(one, floor) for one in both], min(most, settings.room(values.shape, 0))
    v = _leading(values, sizes, most + SPARE_VECTORS, run.random(31))
    if not 0 < v.shape[1] <= most:
        return None
    rows, columns = (Trimming.of(one, v.shape[1], values.dtype) for one in sizes)
    limit = min(settings.max_iter or MOST_ROUNDS, MOST_ROUNDS)
    u = run.loop("alternation", v, partial(_round, both, (rows, columns), near), limit)
    if not (run.converged and _is_plain(rows, columns, near)):
        return None
    deviation = middle(rows.scales) if rows.scales.max() > near else floor / 100
    observed, inliers = rows.counts
    noise = Noise(
        Lines.plain(np.full(len(u), deviation), 1)._replace(mass=inliers),
        Lines.plain(np.ones(len(v)), 1)._replace(mass=columns.counts[INLIERS]),
        floor,
        survey.magnitude,
        turned=settings.turned,
        chance=max(1 - inliers.sum() / observed.sum(), LEAST_CHANCE),
        parts=survey.parts,
    )
    fit = settled_in(Estimate(u, columns.coefficients, noise, supported=v.shape[1]), values.dtype)
    # Least squares raises a needless component to the edge of the noise.
    halved = fit._replace(u=u / 2).with_noise(unshrunk=True)
    is_needed = pruned(halved).rank == fit.rank
    return fit if is_needed and _is_spread(fit.u) and _is_spread(fit.v) else None


def _is_spread(factor: Array) -> bool:
    """A component that lives in a few lines fits their outliers as exactly as it would signal."""
    return not (is_dominated(factor, MOST_SAY) or is_coherent(factor))


def _is_plain(rows: Trimming, columns: Trimming, floor: float) -> bool:
    """Whether all lines are exact or all are as noisy, and none has more outliers than its due."""
    scales, sides = np.append(rows.scales, columns.scales), (rows, columns)
    exact = scales.max() <= floor and all(side.settled.all() for side in sides)
    even = 10 * floor < scales.max() < UNEVEN * scales.min()
    excess = (excess_of(seen, seen - kept).max() for seen, kept in (side.counts for side in sides))
    return bool((exact or even) and max(excess) < CLUSTERED)


def _leading(values: Array, sizes: list[Array], count: int, random: np.random.Generator) -> Array:
    """A basis for the rows, from the clipped values' singular vectors down to the last plain gap.
    One limit for rows and columns of all `sizes` would distort them into further components."""
    with np.errstate(all="ignore"):
        limits = np.outer(CLIP * sizes[0] / middle(sizes[0]), sizes[1])
        clipped = (values / np.maximum(np.abs(values), limits)).astype(single(values.dtype))
    clipped[np.isnan(clipped)] = 0
    right = random.standard_normal((values.shape[1], count))
    for _ in range(2):
        image = adjoint(clipped) @ (clipped @ right.astype(clipped.dtype))
        right = orthonormalise(image)[0]
    squares, axes = np.linalg.eigh(gram_of(clipped @ right.astype(clipped.dtype)))
    heights = np.sqrt(np.maximum(squares[::-1], 1e-6 * squares[-1] + 1e-30))
    gaps = heights[:-1] / heights[1:]
    (plain,) = np.nonzero(gaps >= np.clip(gaps.max(), LEAST_GAP, CLEAR_GAP))
    leading = right @ axes[:, ::-1][:, : plain.max(initial=-1) + 1]
    return orthonormalise(leading.conj() * sizes[1][:, None])[0]


def _round(
    both: Pair, sides: tuple[Trimming, Trimming], floor: float, basis: Array, number: int
) -> Advance:
    """A step for the rows, and one for the columns. The state is the basis of the last step."""
    rows, columns = sides
    usual, worst, unsettled = _standing(sides)
    for values, own, other in (both[0], rows, columns), (both[1], columns, rows):
        if number or own is columns:
            across, root = orthonormalise(other.coefficients)
            own.coefficients[:] = basis @ root.T if number else 0
            basis = across
        trim(values, basis, own, floor, np.inf, steps=1 if number else FIRST_STEPS)
    now, now_worst, left = _standing(sides)
    if now > floor:
        return Advance(basis, now, now > STALLED * usual)
    return Advance(basis, now, not left or (left >= unsettled and now_worst > STALLED * worst))


def _standing(sides: tuple[Trimming, Trimming]) -> tuple[float, float, int]:
    """The usual line's noise, the worst, and how many lines have not settled."""
    scales = np.concatenate([side.scales for side in sides])
    return middle(scales), float(scales.max()), sum(int((~side.settled).sum()) for side in sides)
