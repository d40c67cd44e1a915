"""One pass over the data: weigh the entries, solve the rows in their blocks, then the columns.

A gradient sweep costs m n r, since it takes every line's curvature to be alike. An exact one costs
m n r**2: it solves each line, and so knows what the fit would be without each entry.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine import packed
from lrcore.engine.blocks import Array, Block, Matrix, PerRow
from lrcore.engine.linalg import inverse, triangular_root
from lrcore.engine.numbers import adjoint, double, gram_of, row_energies, single
from lrcore.model.estimate import Estimate, Lines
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
from lrcore.model.noise import excess_of, relearned, score_of
from lrcore.model.priors import Prior, improved, priors_of, shares_of, traits_of, with_sizes
from lrcore.model.tiles import Dense, Judged, Scale, Solved, law_of, tiles_of

THIN = 0.45  # Below this density, a gradient step is too slow, so sweeps are exact.
CHEAP_WORK = 3e7  # Entries times rank squared, up to which sweeps are always exact.
COHERENT = 25  # Where a few lines carry a component, a hundred times as much is worth while.
EXACT_MEMORY = 1e7  # Width times rank squared, beyond which sweeps are never exact.
# Once, at the end of a sweep, and the user is then warned of a breakdown.
_overflow_is_checked = np.errstate(over="ignore", invalid="ignore")


class Covariances(NamedTuple):
    """What one exact sweep leaves for the next."""

    packed: Array  # Of v's rows, in the basis `u @ back`.
    back: Array
    drift: Array  # How v moved, apart from its change of basis.


class PowerStep(NamedTuple):
    """Of some vectors through the weighted residual, less its part along u."""

    left: Array  # The residual times the vectors,
    image: Array  # and its transpose times that.
    energy: float


class Swept(NamedTuple):
    fit: Estimate
    covariances: Covariances | None
    moved: float  # The fit's change, in units of the noise.
    excess: tuple[Array, ...]  # How unusual each row's and column's count of outliers is.
    power: PowerStep


class Shared(NamedTuple):
    """What every block is told."""

    scale: Scale
    prior: Prior
    link: Array  # From the rows' basis to the columns'.
    exactly: bool
    covariances: Covariances | None
    vectors: Array


class Sums(NamedTuple):
    u: PerRow
    rows: PerRow
    columns: Array
    pulls: Array  # Along u, and then along `left`.
    grams: Array | None
    left: PerRow


def scale_for(matrix: Matrix, fit: Estimate, traits: Array) -> Scale:
    dtype = fit.noise.precision(matrix.dtype, len(fit.u) * fit.v.size)
    return Scale(np.ascontiguousarray(fit.v.T, dtype), traits, law_of(fit.noise))


def is_crowded(fit: Estimate) -> bool:
    """Whether a line has fewer than seven sound entries for each unknown."""
    return 7 * fit.rank > fit.density * min(len(fit.u), len(fit.v))


def needs_exact_solves(fit: Estimate) -> bool:
    if not 0 < fit.v.size * fit.rank <= EXACT_MEMORY:
        return False
    affordable = CHEAP_WORK * (100 if fit.coherence > COHERENT else 1)
    cheap = len(fit.u) * fit.v.size * fit.rank <= affordable
    return cheap or fit.density < THIN or is_crowded(fit)


@_overflow_is_checked
def sweep(
    matrix: Matrix,
    fit: Estimate,
    covariances: Covariances | None = None,
    momentum: float = 0.0,
    vectors: Array | None = None,
) -> Swept:
    """Any `vectors`, with an entry for each column, are taken a power step on the way."""
    last, noise, exactly = fit.v, fit.noise, needs_exact_solves(fit)
    if covariances and momentum:
        fit = fit._replace(v=last + momentum * covariances.drift)
    of_u, of_v = priors_of(fit)
    traits, link = traits_of(fit, of_u, of_v), of_u.back.T @ of_v.back
    fit = fit._replace(u=fit.u @ of_u.turn, v=fit.v @ of_u.back)
    if covariances:
        covariances = Covariances(covariances.packed, of_u.back.T @ covariances.back, np.empty(0))
    vectors = np.ascontiguousarray(
        (fit.v[:, :0] if vectors is None else vectors).T, single(matrix.dtype)
    )
    shared = Shared(scale_for(matrix, fit, traits[1]), of_u, link, exactly, covariances, vectors)
    lines = PerRow(np.stack(noise.rows, axis=1))
    sums = matrix.sum(sweep_step, PerRow(fit.u), lines, PerRow(traits[0]), shared)

    u, columns = sums.u.values, noise.columns._replace(mass=sums.columns[MASS])
    pulls, power = sums.pulls[: fit.rank], _power_step(sums, link, noise.rows)
    if not exactly:
        pulls = _after_rows_moved(fit, u, pulls, columns, link, of_v)
    v = improved(fit.v @ (of_u.turn.T @ of_v.turn), pulls, sums.grams, columns, of_v, len(u))
    before, fit = fit._replace(v=last @ of_u.back), fit._replace(u=u, v=v @ link.T)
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
    covariances = None if sums.grams is None else Covariances(sums.grams, back, drift)
    excess = tuple(excess_of(one[OBSERVED], one[OBSERVED] - one[SOUND]) for one in totals)
    return Swept(with_sizes(fit), covariances, moved, excess, power)


def _power_step(sums: Sums, link: Array, rows: Lines) -> PowerStep:
    left, (pulls, image) = sums.left.values, np.split(sums.pulls.T, [len(link)], axis=1)
    if left.size:
        basis = sums.u.values @ link / rows.scale[:, None]
        along = np.linalg.lstsq(gram_of(basis), adjoint(basis) @ left, rcond=None)[0]
        left, image = left - basis @ along, image - pulls @ along.conj()
    return PowerStep(left, image, sums.rows.values[:, ENERGY].sum())


def _after_rows_moved(
    before: Estimate, u: Array, pulls: Array, columns: Lines, link: Array, prior: Prior
) -> Array:
    """A gradient sweep weighs the entries once. Take from the columns' pulls what the rows have
    since explained, and allow for a basis that is white only as the rows were."""
    scale, identity = before.noise.rows.scale[:, None], np.eye(before.rank)
    basis = u @ link / scale
    weighted, doubt = adjoint(basis) * shares_of(before.noise.rows), prior.doubt.conj()
    explained = weighted @ ((u - before.u) / scale) @ before.v.T * (columns.mass / columns.scale)
    gram = weighted @ basis + doubt + 1e-9 * identity
    return np.asarray((identity + doubt) @ inverse(gram) @ (pulls - explained))


def _distance(before: Estimate, u: Array, v: Array) -> tuple[float, Array]:
    """The root mean square change of the fit, in units of the noise. No line counts for much."""
    rows, columns = before.noise.rows.scale[:, None], before.noise.columns.scale[:, None]
    basis, change = before.v / columns, (v - before.v) / columns
    turn = inverse(gram_of(basis)) @ (adjoint(basis) @ change)  # It only changes the basis.
    white, drift = u / rows, change - basis @ turn
    parts = (
        (u - before.u + u @ turn.T) / rows,
        drift @ triangular_root(gram_of(white) / len(u)).T,
    )
    squares = sum(row_energies(part).clip(0, 1).mean() for part in parts)
    return float(np.sqrt(squares)), drift * columns


@_overflow_is_checked
def sweep_step(block: Block, u: Array, lines: Array, traits: Array, shared: Shared) -> Sums:
    scale, prior, link, exactly, known, vectors = shared
    (rank, width), dtype = scale.vt.shape, single(block.data.dtype)
    basis = (scale.vt * scale.traits[UNIT]).astype(dtype)
    tables = packed.tables(basis) if exactly else None
    u, rows = u.copy(), np.empty((block.height, ROW_TOTALS))
    columns, pulls = (
        np.zeros((COLUMN_TOTALS, width)),
        np.zeros((rank + len(vectors), width), double(dtype)),
    )
    both, left = np.vstack([basis, vectors]).conj(), np.empty((block.height, len(vectors)), dtype)
    grams = None if tables is None else np.zeros_like(tables[0])

    def white(factor: Array, own: slice) -> Array:
        return np.ascontiguousarray(factor.T * traits[own, UNIT], dtype)

    def solve(tile: Dense, own: slice, judged: Judged) -> Array | None:
        curvatures = tile.along(judged.weights, tables[0]) if tables else None
        weighed = Lines(*lines[own].T)._replace(mass=judged.rows[:, MASS])
        along = tile.along(judged.pulls, both)
        u[own] = improved(u[own], along[:rank], curvatures, weighed, prior, width)
        left[own] = along[rank:].T
        return curvatures

    for own, tile in tiles_of(block, rank if grams is None else len(grams)):
        judged = scale.weigh(tile, u[own], traits[own])
        covariances = solve(tile, own, judged)
        if tables and covariances is not None:
            across = known and tile.product(
                packed.products(white(u[own] @ known.back, own), f32(2)).conj(), known.packed
            )
            solved = Solved(judged.weights, tile.product(covariances, tables[1]), across)
            judged, before = scale.weigh(tile, u[own], traits[own], solved), u[own].copy()
            solve(tile, own, judged)
            explained = judged.weights * tile.product(white(u[own] - before, own), basis)
            judged = judged._replace(pulls=judged.pulls - explained)
            grams += tile.across(judged.weights, packed.products(white(u[own] @ link, own), f32(1)))
        rows[own] = judged.rows
        columns += judged.columns
        pulls += tile.across(
            judged.pulls, np.vstack([white(u[own] @ link, own), left[own].T]).conj()
        )
    return Sums(PerRow(u), PerRow(rows), columns, pulls, grams, PerRow(left))
