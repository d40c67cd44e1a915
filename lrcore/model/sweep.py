"""One pass over the data: weigh the entries, solve the rows in their blocks, then the columns.

A quick sweep costs m n r, since it takes every line's curvature to be alike. A careful one costs
m n r**2: it solves each line exactly, and so knows what the fit would be without each entry.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix, PerRow
from lrcore.engine.linalg import inverse, triangular_root
from lrcore.model import kernels
from lrcore.model.estimate import Estimate, Lines, blur_of
from lrcore.model.kernels import (
    COLUMN_TOTALS,
    ENERGY,
    FREEDOM,
    KEPT,
    MASS,
    OBSERVED,
    ROW_TOTALS,
    SOUND,
    UNIT,
    f32,
)
from lrcore.model.lookout import Lookout
from lrcore.model.noise import excess_of, relearned, score_of
from lrcore.model.priors import Prior, improved, priors_of, shares_of, traits_of, with_sizes
from lrcore.model.tiles import Dense, Judged, Scale, Solved, law_of, tiles_of

THIN = 0.45  # Below this density, sweeps are careful, and progress is slow.
CHEAP_WORK = 3e7  # Entries times rank squared, up to which sweeps are always careful.
COHERENT = 25  # Where a few lines carry a component, a hundred times as much is worth while.
CAREFUL_MEMORY = 1e7  # Width times rank squared, beyond which sweeps are never careful.
# Once, at the end of a sweep, and the user is then warned of a breakdown.
_overflow_is_checked = np.errstate(over="ignore", invalid="ignore")


class Pace(NamedTuple):
    careful: bool
    momentum: float
    steps: int  # Quick ones, before the noise and the priors are learned again.


class Memory(NamedTuple):
    """What one careful sweep leaves for the next."""

    covariances: Array  # Of v's rows, in the basis `u @ back`.
    back: Array
    drift: Array  # How v moved, apart from its change of basis.


class Swept(NamedTuple):
    fit: Estimate
    memory: Memory | None
    moved: float  # The fit's change, in units of the noise.
    excess: tuple[Array, ...]  # How unusual each row's and column's count of outliers is.
    lookout: Lookout | None


class Sums(NamedTuple):
    u: PerRow
    rows: PerRow
    columns: Array
    pulls: Array
    grams: Array | None
    seen: PerRow  # Along the lookout's vectors. Its pulls follow those of the fit.


def scale_for(matrix: Matrix, fit: Estimate, traits: Array) -> Scale:
    dtype = fit.noise.precision(matrix.dtype, len(fit.u) * fit.v.size)
    return Scale(np.ascontiguousarray(fit.v.T, dtype), traits, law_of(fit.noise))


def is_crowded(fit: Estimate) -> bool:
    """Whether a line has fewer than seven sound entries for each unknown."""
    return 7 * fit.rank > fit.density * min(len(fit.u), len(fit.v))


def needs_care(fit: Estimate) -> bool:
    """Whether sweeps should be careful."""
    if not 0 < fit.v.size * fit.rank <= CAREFUL_MEMORY:
        return False
    affordable = CHEAP_WORK * (100 if fit.coherence > COHERENT else 1)
    cheap = len(fit.u) * fit.v.size * fit.rank <= affordable
    return cheap or fit.density < THIN or is_crowded(fit)


@_overflow_is_checked
def sweep(
    matrix: Matrix, fit: Estimate, pace: Pace, memory: Memory | None, lookout: Lookout | None = None
) -> Swept:
    watched = np.ascontiguousarray((lookout.vectors if lookout else fit.v[:, :0]).T, f32)
    last, noise = fit.v, fit.noise
    if memory and pace.momentum:
        fit = fit._replace(v=last + pace.momentum * memory.drift)
    of_u, of_v = priors_of(fit)
    traits = traits_of(fit, of_u, of_v)
    link = of_u.back.T @ of_v.back  # From the rows' basis to the columns'.
    carried, solving = None, None
    if pace.careful:
        carried = memory and Memory(memory.covariances, of_u.back.T @ memory.back, np.empty(0))
        # Under slight noise, float32 would lose the priors, which lines with few entries need.
        slight = noise.rows.typical(blur_of(noise.rows, noise.columns)) < 1e-3
        solving = np.dtype(np.float64 if slight and (fit.rank <= 32 or fit.density < 0.5) else f32)

    fit, last = fit._replace(u=fit.u @ of_u.turn, v=fit.v @ of_u.back), last @ of_u.back
    for _ in range(1 if pace.careful else pace.steps):
        sums = matrix.sum(
            sweep_step, PerRow(fit.u), PerRow(np.stack(noise.rows, axis=1)), PerRow(traits[0]),
            scale_for(matrix, fit, traits[1]), of_u, link, solving, carried, watched,
        )  # fmt: skip
        u, columns = sums.u.values, noise.columns._replace(mass=sums.columns[MASS])
        pulls, image = np.split(sums.pulls, [fit.rank])
        if lookout:
            basis, energy = u @ link / noise.rows.scale[:, None], sums.rows.values[:, ENERGY].sum()
            lookout = lookout.stepped(fit, basis, pulls.T, sums.seen.values, image.T, energy)
        if not pace.careful:
            pulls = _after_rows_moved(fit, u, pulls, columns, link, of_v)
        v = improved(fit.v @ (of_u.turn.T @ of_v.turn), pulls, sums.grams, columns, of_v, len(u))
        before, last = fit._replace(v=last), v @ link.T
        fit = fit._replace(u=u, v=last)
    moved, drift = _distance(before, fit.u, fit.v)
    totals = sums.rows.values.T, sums.columns
    if not np.isfinite(moved + totals[0].sum()):
        raise FloatingPointError

    leverages = 1 - traits[0][:, KEPT], 1 - traits[1][KEPT]
    fit = fit._replace(
        noise=relearned(fit, *totals, matrix.dtype, moved),
        score=score_of(noise, *totals),
        spare=float(totals[0][FREEDOM].sum() / max(totals[1][SOUND] @ columns.varies, 1e-9)),
        coherence=max(float(one.max() / (one.mean() + 1e-30)) for one in leverages),
    )
    # The covariances are in units of the noise, whose two parts have been rescaled.
    back = link * noise.rows.typical(fit.noise.rows.scale / noise.rows.scale)
    memory = None if sums.grams is None else Memory(sums.grams, back, drift)
    excess = tuple(excess_of(one[OBSERVED], one[OBSERVED] - one[SOUND]) for one in totals)
    return Swept(with_sizes(fit), memory, moved, excess, lookout)


def _after_rows_moved(
    before: Estimate, u: Array, pulls: Array, columns: Lines, link: Array, prior: Prior
) -> Array:
    """A quick sweep weighs the entries once. Take from the columns' pulls what the rows have since
    explained, and allow for a basis that is white only as the rows were."""
    scale, identity = before.noise.rows.scale[:, None], np.eye(before.rank)
    basis = u @ link / scale
    weighted = basis.T * shares_of(before.noise.rows)
    explained = weighted @ ((u - before.u) / scale) @ before.v.T * (columns.mass / columns.scale)
    gram = weighted @ basis + prior.doubt + 1e-9 * identity
    return np.asarray((identity + prior.doubt) @ inverse(gram) @ (pulls - explained))


def _distance(before: Estimate, u: Array, v: Array) -> tuple[float, Array]:
    """The root mean square change of the fit, in units of the noise. No line counts for much."""
    rows, columns = before.noise.rows.scale[:, None], before.noise.columns.scale[:, None]
    basis, change = before.v / columns, (v - before.v) / columns
    turn = inverse(basis.T @ basis) @ (basis.T @ change)  # This much of it only changes the basis.
    white, drift = u / rows, change - basis @ turn
    parts = (
        (u - before.u + u @ turn.T) / rows,
        drift @ triangular_root(white.T @ white / len(u)).T,
    )
    squares = sum(np.einsum("ij,ij->i", part, part).clip(0, 1).mean() for part in parts)
    return float(np.sqrt(squares)), drift * columns


@_overflow_is_checked
def sweep_step(
    block: Block, u: Array, lines: Array, traits: Array, scale: Scale, prior: Prior, link: Array,
    solving: np.dtype | None, memory: Memory | None, watched: Array,
) -> Sums:  # fmt: skip
    """`solving` is the type for a careful sweep's solves, and None for a quick one."""
    (rank, width), dtype = scale.vt.shape, f32 if solving is None else solving
    basis = (scale.vt * scale.traits[UNIT]).astype(dtype)
    tables = None if solving is None else [kernels.products(basis, f32(k)) for k in (1, 2)]
    u, rows = u.copy(), np.empty((block.height, ROW_TOTALS))
    columns, pulls = np.zeros((COLUMN_TOTALS, width)), np.zeros((rank + len(watched), width))
    both, seen = np.vstack([basis, watched]), np.empty((block.height, len(watched)), dtype)
    grams = None if tables is None else np.zeros_like(tables[0])

    def white(factor: Array, own: slice) -> Array:
        return np.ascontiguousarray(factor.T * traits[own, UNIT], dtype)

    def solve(tile: Dense, own: slice, judged: Judged) -> Array | None:
        curvatures = tile.along(judged.weights, tables[0]) if tables else None
        weighed = Lines(*lines[own].T)._replace(mass=judged.rows[:, MASS])
        along = tile.along(judged.pulls, both)
        u[own], seen[own] = (
            improved(u[own], along[:rank], curvatures, weighed, prior, width),
            along[rank:].T,
        )
        return curvatures

    for own, tile in tiles_of(block, rank if grams is None else len(grams)):
        judged = scale.weigh(tile, u[own], traits[own])
        covariances = solve(tile, own, judged)
        if tables and covariances is not None:
            across = memory and tile.product(
                kernels.products(white(u[own] @ memory.back, own), f32(2)), memory.covariances
            )
            solved = Solved(judged.weights, tile.product(covariances, tables[1]), across)
            judged, before = scale.weigh(tile, u[own], traits[own], solved), u[own].copy()
            solve(tile, own, judged)
            explained = judged.weights * tile.product(white(u[own] - before, own), basis)
            judged = judged._replace(pulls=judged.pulls - explained)
            grams += tile.across(
                judged.weights, kernels.products(white(u[own] @ link, own), f32(1))
            )
        rows[own] = judged.rows
        columns += judged.columns
        pulls += tile.across(judged.pulls, np.vstack([white(u[own] @ link, own), seen[own].T]))
    return Sums(PerRow(u), PerRow(rows), columns, pulls, grams, PerRow(seen))
