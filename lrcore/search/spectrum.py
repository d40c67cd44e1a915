"""Adds the components that the residual shows, and drops those that the fit does not need.

With outliers weighted away and every line brought to its own noise, the residual has no singular
value above sqrt(m) + sqrt(n). What stands clear of that edge is a component that the fit lacks.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix, PerRow
from lrcore.engine.factors import gram_of, inner, times
from lrcore.engine.linalg import orthonormalise, triangular_root
from lrcore.engine.numbers import adjoint, double, single, squared
from lrcore.model.estimate import Estimate, middle
from lrcore.model.kernels import KEPT, f32
from lrcore.model.priors import priors_of, traits_of
from lrcore.model.sweep import scale_for
from lrcore.model.tiles import Scale, tiles_of

ROUNDS = 4
ROUNDING_PATTERN = 0.12  # Rounding to a grid leaves components of its own, up to this many steps.


class Spectrum(NamedTuple):
    """The residual's leading components, as they would be added to the factors."""

    heights: Array  # Singular values over the edge, descending.
    u: Array
    v: Array


def probe(matrix: Matrix, fit: Estimate, count: int, random: np.random.Generator) -> Spectrum:
    """By block Krylov. In a narrow matrix one block spans everything."""
    width = matrix.shape[1]
    if fit.rank >= width:
        return Spectrum(np.zeros(1), fit.u[:, :0], fit.v[:, :0])
    shared, basis, images = _shared(matrix, fit), np.empty((width, 0)), np.empty((width, 0))
    image = np.eye(width) if width <= ROUNDS * count else random.standard_normal((width, count))
    for _ in range(min(ROUNDS, width // image.shape[1])):
        for _ in range(2):
            image = orthonormalise(image - times(basis, inner(basis, image)))[0]
        basis = np.hstack([basis, image])
        image = matrix.sum(gram_step, *shared, np.ascontiguousarray(image.T, single(matrix.dtype)))
        images = np.hstack([images, image])
    ritz = np.linalg.eigh(inner(basis, images))[1][:, ::-1][:, :count]
    # The images of the Ritz vectors are one power step better than the vectors themselves.
    return _measured(matrix, fit, times(images + 1e-9 * basis, ritz), shared)


def along(matrix: Matrix, fit: Estimate, v: Array) -> Spectrum:
    """The residual's components in the span of a factor that was found before."""
    return _measured(matrix, fit, v / fit.noise.columns.scale[:, None], _shared(matrix, fit))


class _Shared(NamedTuple):
    u: PerRow
    traits: PerRow
    scale: Scale


def _shared(matrix: Matrix, fit: Estimate) -> _Shared:
    row_traits, column_traits = traits_of(fit, *priors_of(fit))
    scale = scale_for(matrix, fit, column_traits)
    return _Shared(PerRow(fit.u), PerRow(row_traits), scale)


def _measured(matrix: Matrix, fit: Estimate, vectors: Array, shared: _Shared) -> Spectrum:
    (height, width), noise = matrix.shape, fit.noise
    both = np.hstack([fit.v / noise.columns.scale[:, None], vectors])
    right = np.ascontiguousarray(orthonormalise(both[:, :width])[0][:, fit.rank :])
    conjugate = np.ascontiguousarray(adjoint(right), single(matrix.dtype))
    left, rows, columns = matrix.sum(projection_step, *shared, conjugate)
    # Lines that are fitted exactly have no energy, and say nothing of the others'.
    energies = rows.values / shared.traits.values[:, KEPT], columns / shared.scale.traits[KEPT]
    of_row, of_column = (
        max(middle(one, 0.9), one @ one / (one.sum() + 1e-300)) for one in energies
    )
    edge = 1.04 * (np.sqrt(of_row) + np.sqrt(of_column)) + 0.5
    if noise.deviation < 0.4 * noise.step and not (noise.counts or noise.exact):
        pattern = ROUNDING_PATTERN * noise.step / noise.deviation
        edge = max(edge, pattern * np.sqrt(height * width) * fit.density)
    heights = np.linalg.norm(left.values, axis=0).astype(float) / edge
    # A step of Fisher scoring: the pulls' energy is also their slope.
    slope = max(of_row / width, of_column / height, 0.3 * fit.density)
    u, v = left.values * noise.rows.scale[:, None] / slope, right * noise.columns.scale[:, None]
    order = np.argsort(-heights, kind="stable")
    return Spectrum(heights[order], u[:, order], v[:, order])


def gram_step(block: Block, u: Array, traits: Array, scale: Scale, basis: Array) -> Array:
    """The product of the residual's Gram matrix with a basis."""
    image = np.zeros(basis.shape, double(basis.dtype))
    for own, tile in tiles_of(block, max(len(scale.vt), len(image))):
        pulls = scale.weigh(tile, u[own], traits[own]).pulls
        image += tile.across(pulls, tile.along(pulls, basis.conj()).conj())
    return image.T


def projection_step(
    block: Block, u: Array, traits: Array, scale: Scale, basis: Array
) -> tuple[PerRow, PerRow, Array]:
    """The residual's coordinates along a conjugated basis, and each line's energy."""
    left, rows = np.zeros((block.height, len(basis)), basis.dtype), np.zeros(block.height)
    columns = np.zeros(basis.shape[1])
    for own, tile in tiles_of(block, max(len(scale.vt), len(basis))):
        pulls = scale.weigh(tile, u[own], traits[own]).pulls
        left[own] = tile.along(pulls, basis).T
        pulls = squared(pulls)
        rows[own] = tile.along(pulls, np.ones((1, len(columns)), f32))[0]
        columns += tile.across(pulls, np.ones((1, len(rows[own])), f32))[0]
    return PerRow(left), PerRow(rows), columns


def extended(fit: Estimate, spectrum: Spectrum, count: int) -> Estimate:
    u, v = np.hstack([fit.u, spectrum.u[:, :count]]), np.hstack([fit.v, spectrum.v[:, :count]])
    return fit._replace(u=u, v=v, score=-np.inf, leftover=0.0)


def pruned(fit: Estimate) -> Estimate:
    """Drop the components that the priors have shrunk away."""
    if not fit.rank:
        return fit
    pairs = (fit.u, fit.noise.rows), (fit.v, fit.noise.columns)
    roots = [triangular_root(gram_of(factor, 1 / lines.scale)) for factor, lines in pairs]
    left, strengths, right = np.linalg.svd(roots[0] @ roots[1].T)
    sides = np.sqrt([len(fit.u), len(fit.v)])
    edge = 1.02 * sides.sum() if fit.noise.unshrunk else sides.min()
    count = int((strengths * np.sqrt(fit.density) > edge).sum())
    if count == fit.rank:
        return fit
    for_u = roots[1].T @ adjoint(right[:count])
    for_v = roots[0].T @ left[:, :count].conj() / strengths[:count]
    return fit._replace(u=fit.u @ for_u, v=fit.v @ for_v)
