"""One pass over the data: weigh the entries, solve the rows in their blocks, then the columns.

A gradient step costs m n r, since it takes every line's curvature to be alike. An exact one costs
m n r**2: it solves each line, and so knows what the fit would be without each entry.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine import packed
from lrcore.engine.blocks import Array, Block, Matrix, PerRow
from lrcore.engine.factors import energies_of, gram_of, inner, times
from lrcore.engine.linalg import inverse, triangular_root
from lrcore.engine.numbers import double, row_energies, single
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
from lrcore.model.noise import excess_of, relearned, score_of, settled_in
from lrcore.model.priors import Prior, add_doubt, improved, priors_of, shares_of, traits_of
from lrcore.model.support import is_dominated
from lrcore.model.tiles import Dense, Judged, Scale, Solved, law_of, tiles_of

THIN = 0.45  # Below this density, a gradient step is too slow, so sweeps are exact.
CROWDED = 7  # Sound entries of a line, for each unknown.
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
    exactly: tuple[bool, bool]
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


def is_crowded(fit: Estimate, length: int | None = None) -> bool:
    """Whether a line, by default a shorter one, has too few sound entries for gradient steps."""
    return CROWDED * fit.rank > fit.density * (length or min(len(fit.u), len(fit.v)))


def exact_sides(fit: Estimate) -> tuple[bool, bool]:
    """Whether a sweep solves the rows exactly, and whether the columns too."""
    if not 0 < fit.v.size * fit.rank <= EXACT_MEMORY:
        return False, False
    coherent, crowded = fit.coherence > COHERENT, is_crowded(fit)
    cheap = len(fit.u) * fit.v.size * fit.rank <= CHEAP_WORK * (100 if coherent else 1)
    both = cheap or fit.density < THIN or is_crowded(fit, len(fit.u)) or (crowded and coherent)
    return both or crowded or is_dominated(fit.v / fit.noise.columns.scale[:, None]), both


@_overflow_is_checked
def sweep(
    matrix: Matrix,
    fit: Estimate,
    covariances: Covariances | None = None,
    momentum: float = 0.0,
    vectors: Array | None = None,
) -> Swept:
    """Any `vectors`, with an entry for each column, are taken a power step on the way."""
    last, noise, exactly = None, fit.noise, exact_sides(fit)
    if covariances and momentum:
        last, fit = fit.v, fit._replace(v=fit.v + momentum * covariances.drift)
    of_u, of_v = priors_of(fit)
    traits, link = traits_of(fit, of_u, of_v), of_u.back.T @ of_v.back
    fit = fit._replace(u=times(fit.u, of_u.turn), v=times(fit.v, of_u.back))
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
    if sums.grams is not None:
        add_doubt(sums.grams, of_v, columns.mass)
    else:
        # Turning u's Gram matrix instead would lose a weak component beside exact ones.
        basis, weights = times(u, link), np.sqrt(shares_of(noise.rows)) / noise.rows.scale
        if not exactly[0]:  # The entries were weighed once, before the rows moved.
            explained = inner(basis, (u - fit.u) * weights[:, None] ** 2)
            pulls = pulls - times(fit.v, explained.T).T * (columns.mass / columns.scale)
        pulls = times(pulls.T, _whitening(gram_of(basis, weights), of_v).T).T
    own = times(fit.v, of_u.turn.T @ of_v.turn).T
    v = improved(own, pulls, sums.grams, columns, of_v, len(u)).T
    before = fit if last is None else fit._replace(v=last @ of_u.back)
    fit = fit._replace(u=u, v=times(v, link.T))
    moved, drift = _distance(before, fit.u, fit.v)
    totals = sums.rows.values.T, sums.columns
    if not np.isfinite(moved + totals[0].sum()):
        raise FloatingPointError

    leverages = 1 - traits[0][:, KEPT], 1 - traits[1][KEPT]
    fit = fit._replace(
        noise=relearned(noise, *totals, moved),
        score=score_of(noise, *totals),
        spare=float(totals[0][FREEDOM].sum() / max(totals[1][SOUND] @ columns.varies, 1e-9)),
        coherence=max(float(one.max() / (one.mean() + 1e-30)) for one in leverages),
    )
    fit = settled_in(fit, matrix.dtype)
    # The covariances are in units of the noise, whose two parts have been rescaled.
    back = link * noise.rows.typical(fit.noise.rows.scale / noise.rows.scale)
    covariances = None if sums.grams is None else Covariances(sums.grams, back, drift)
    excess = tuple(excess_of(one[OBSERVED], one[OBSERVED] - one[SOUND]) for one in totals)
    return Swept(fit, covariances, moved, excess, power)


def _power_step(sums: Sums, link: Array, rows: Lines) -> PowerStep:
    left, (pulls, image) = sums.left.values, np.split(sums.pulls.T, [len(link)], axis=1)
    if left.size:
        basis = times(sums.u.values, link) / rows.scale[:, None]
        along = np.linalg.lstsq(gram_of(basis), inner(basis, left), rcond=None)[0]
        left, image = left - basis @ along, image - pulls @ along.conj()
    return PowerStep(left, image, sums.rows.values[:, ENERGY].sum())


def _whitening(gram: Array, prior: Prior) -> Array:
    """A gradient step takes its basis to be white, which it was before the rows moved."""
    identity, doubt = np.eye(len(gram)), prior.doubt.conj()
    return np.asarray((identity + doubt) @ inverse(gram + doubt + 1e-9 * identity))


def _distance(before: Estimate, u: Array, v: Array) -> tuple[float, Array]:
    """The root mean square change of the fit, in units of the noise. No line counts for much."""
    rows, columns = before.noise.rows.scale, before.noise.columns.scale
    change = v - before.v
    along = inner(before.v, change / columns[:, None] ** 2)
    turn = inverse(gram_of(before.v, 1 / columns)) @ along  # It only changes the basis.
    drift = change - times(before.v, turn)
    parts = (
        row_energies(u - before.u + times(u, turn.T)) / rows**2,
        energies_of(drift, triangular_root(gram_of(u, 1 / rows) / len(u)).T) / columns**2,
    )
    return float(np.sqrt(sum(part.clip(0, 1).mean() for part in parts))), drift


@_overflow_is_checked
def sweep_step(block: Block, u: Array, lines: Array, traits: Array, shared: Shared) -> Sums:
    """Factors are rank x lines here."""
    scale, prior, link, (rows_exactly, columns_exactly), known, vectors = shared
    (rank, width), dtype = scale.vt.shape, single(block.data.dtype)
    basis = (scale.vt * scale.traits[UNIT]).astype(dtype)
    tables = packed.tables(basis) if rows_exactly else None
    if tables:
        add_doubt(tables[0], prior, np.ones(1))
    u, rows = u.T.copy(), np.empty((block.height, ROW_TOTALS))
    columns, pulls = (
        np.zeros((COLUMN_TOTALS, width)),
        np.zeros((rank + len(vectors), width), double(dtype)),
    )
    both, left = np.vstack([basis, vectors]).conj(), np.empty((len(vectors), block.height), dtype)
    grams = np.zeros_like(tables[0]) if tables and columns_exactly else None

    def white(factor: Array, own: slice) -> Array:
        return np.ascontiguousarray(factor * traits[own, UNIT], dtype)

    def solve(tile: Dense, own: slice, judged: Judged, invert: bool) -> Array | None:
        curvatures = tile.along(judged.weights, tables[0]) if tables else None
        weighed = Lines(*lines[own].T)._replace(mass=judged.rows[:, MASS])
        along = tile.along(judged.pulls, both)
        u[:, own] = improved(u[:, own], along[:rank], curvatures, weighed, prior, width, invert)
        left[:, own] = along[rank:]
        return curvatures

    for own, tile in tiles_of(block, len(tables[0]) if tables else rank):
        judged = scale.weigh(tile, u[:, own].T, traits[own])
        covariances = solve(tile, own, judged, invert=True)
        if tables and covariances is not None:
            across = known and tile.product(
                packed.products(white(known.back.T @ u[:, own], own), f32(2)).conj(), known.packed
            )
            solved = Solved(judged.weights, tile.product(covariances, tables[1]), across)
            judged, before = scale.weigh(tile, u[:, own].T, traits[own], solved), u[:, own].copy()
            solve(tile, own, judged, invert=False)
            explained = judged.weights * tile.product(white(u[:, own] - before, own), basis)
            judged = judged._replace(pulls=judged.pulls - explained)
        linked = white(link.T @ u[:, own], own)
        if grams is not None:
            grams += tile.across(judged.weights, packed.products(linked, f32(1)))
        rows[own] = judged.rows
        columns += judged.columns
        pulls += tile.across(judged.pulls, np.vstack([linked, left[:, own]]).conj())
    return Sums(PerRow(u.T), PerRow(rows), columns, pulls, grams, PerRow(left.T))
