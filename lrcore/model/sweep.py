"""One pass over the data: weigh the entries, solve the rows in their blocks, then the columns.

A quick sweep costs m n r, since it takes every line's curvature to be alike. A careful one costs
m n r**2: it solves each line exactly, and so knows what the fit would be without each entry.
"""

from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, Block, Matrix, PerRow
from lrcore.linalg import inverse, triangular_root
from lrcore.model import kernels
from lrcore.model.estimate import Estimate, Lines, blur_of
from lrcore.model.kernels import COLUMN_TOTALS, FREEDOM, KEPT, MASS, OBSERVED, ROW_TOTALS, SOUND, UNIT, f32
from lrcore.model.noise import excess_of, relearned, score_of
from lrcore.model.priors import Prior, improved, priors_of, shares_of, traits_of, with_sizes
from lrcore.model.tiles import Scale, Solved, law_of, tiles_of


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


class Sums(NamedTuple):
    u: PerRow
    rows: PerRow
    columns: Array
    pulls: Array
    grams: Array | None


def scale_for(matrix: Matrix, fit: Estimate, traits: Array) -> Scale:
    dtype = fit.noise.precision(matrix.dtype, len(fit.u) * fit.v.size)
    return Scale(np.ascontiguousarray(fit.v.T, dtype), traits, law_of(fit.noise))


def sweep(matrix: Matrix, fit: Estimate, careful: bool, memory: Memory | None = None, momentum: float = 0.0) -> Swept:
    last = fit.v
    if memory and momentum:
        fit = fit._replace(v=last + momentum * memory.drift)
    (height, width), noise = matrix.shape, fit.noise
    of_u, of_v = priors_of(fit)
    row_traits, column_traits = traits_of(fit, of_u, of_v)
    before = fit._replace(u=fit.u @ of_u.turn, v=fit.v @ of_u.back)
    link = of_u.back.T @ of_v.back  # From the rows' basis to the columns'.
    memory = memory._replace(back=of_u.back.T @ memory.back, drift=np.empty(0)) if memory and careful else None
    # Where the noise is slight, float32 would lose the priors, and lines with few entries need them.
    slight = noise.rows.typical(blur_of(noise.rows, noise.columns)) < 1e-3
    solving = np.dtype(np.float64 if slight else f32) if careful else None
    sums = matrix.sum(
        sweep_step, PerRow(before.u), PerRow(np.stack(noise.rows, axis=1)), PerRow(row_traits),
        scale_for(matrix, before, column_traits), of_u, link, solving, memory,
    )  # fmt: skip
    u, pulls, columns = sums.u.values, sums.pulls, noise.columns._replace(mass=sums.columns[MASS])
    shift = (u - before.u) / noise.rows.scale[:, None]
    v = fit.v @ of_v.turn
    if not careful:  # The entries were weighed before the rows moved.
        basis = u @ link / noise.rows.scale[:, None]
        weighted = basis.T * shares_of(noise.rows)
        explained = weighted @ shift @ before.v.T
        pulls = pulls - explained * (columns.mass / columns.scale)
        # The basis is white only as the rows were.
        gram = weighted @ basis
        identity = np.eye(fit.rank)
        pulls = (identity + of_v.doubt) @ inverse(gram + of_v.doubt + 1e-9 * identity) @ pulls
    v = improved(v, pulls, sums.grams, columns, of_v, height) @ link.T
    moved, drift = _distance(before._replace(v=last @ of_u.back), u, v)

    totals = sums.rows.values.T
    leverages = (1 - traits for traits in (row_traits[:, KEPT], column_traits[KEPT]))
    coherence = max(float(one.max() / (one.mean() + 1e-30)) for one in leverages)
    spare = totals[FREEDOM].sum() / max(sums.columns[SOUND] @ columns.varies, 1e-9)
    after = fit._replace(u=u, v=v, score=score_of(noise, totals, sums.columns), spare=float(spare), coherence=coherence)
    after = with_sizes(after._replace(noise=relearned(after, totals, sums.columns, matrix.dtype, moved)))
    excess = tuple(excess_of(one[OBSERVED], one[OBSERVED] - one[SOUND]) for one in (totals, sums.columns))
    if sums.grams is None:
        return Swept(after, None, moved, excess)
    # The covariances are in units of the noise, whose two parts have been rescaled.
    regauged = noise.rows.typical(after.noise.rows.scale / noise.rows.scale)
    return Swept(after, Memory(sums.grams, link * regauged, drift), moved, excess)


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
    return float(np.sqrt(sum(np.einsum("ij,ij->i", part, part).clip(0, 1).mean() for part in parts))), drift * columns


def sweep_step(
    block: Block, u: Array, lines: Array, traits: Array, scale: Scale, prior: Prior, link: Array,
    solving: np.dtype | None, memory: Memory | None,
) -> Sums:  # fmt: skip
    rank, width = scale.vt.shape
    careful, dtype = solving is not None, f32 if solving is None else solving
    basis = (scale.vt * scale.traits[UNIT]).astype(dtype)
    table = kernels.products(basis, f32(1)) if careful else None
    spreads = kernels.products(basis, f32(2)) if careful else basis
    u, rows = u.copy(), np.empty((block.height, ROW_TOTALS))
    columns, pulls = np.zeros((COLUMN_TOTALS, width)), np.zeros((rank, width))
    grams = None if table is None else np.zeros_like(table)

    def white(own: slice, back: Array) -> Array:
        return np.ascontiguousarray((u[own] @ back).T * traits[own, UNIT], dtype)

    for own, tile in tiles_of(block, len(spreads)):

        def solve() -> Array | None:
            curvature = None if table is None else tile.along(judged.weights, table)  # noqa: B023
            now = Lines(*lines[own].T)._replace(mass=judged.rows[:, MASS])  # noqa: B023
            u[own] = improved(u[own], tile.along(judged.pulls, basis), curvature, now, prior, width)  # noqa: B023
            return curvature

        judged = scale.weigh(tile, u[own], traits[own])
        covariances = solve()
        if covariances is not None:
            across = None
            if memory:
                outer = kernels.products(white(own, memory.back), f32(2))
                across = tile.product(outer, memory.covariances)
            solved = Solved(judged.weights, tile.product(covariances, spreads), across)
            judged = scale.weigh(tile, u[own], traits[own], solved)
            before = u[own].copy()
            solve()
            shift = ((u[own] - before).T * traits[own, UNIT]).astype(dtype)
            judged = judged._replace(pulls=judged.pulls - judged.weights * tile.product(shift, basis))
            grams += tile.across(judged.weights, kernels.products(white(own, link), f32(1)))
        rows[own] = judged.rows
        columns += judged.columns
        pulls += tile.across(judged.pulls, white(own, link))
    return Sums(PerRow(u), PerRow(rows), columns, pulls, grams)
