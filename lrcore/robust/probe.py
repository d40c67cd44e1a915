"""Looks for structure in the residual.

With outliers weighted away and every line brought to unit variance, noise has no singular value
above sqrt(m) + sqrt(n). Whatever stands clear of that edge is a direction that the fit lacks.
"""

from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, Block, Matrix
from lrcore.compiled import frozen
from lrcore.linalg import orthonormalise
from lrcore.robust.kernels import weigh
from lrcore.robust.noise import Noise, row_odds, row_scales
from lrcore.robust.sweeps import current_u

KRYLOV_ROUNDS = 4
NARROW = 800


class Spectrum(NamedTuple):
    heights: Array  # Singular values over the edge, descending. Above 1 is structure.
    directions: Array
    shares: Array  # Of the residual's energy.


def probe(
    matrix: Matrix, v: Array, gauge: Array, noise: Noise, width: int, random: np.random.Generator
) -> Spectrum:
    """The residual's leading directions: exactly if the matrix is narrow, else by block Krylov."""
    count, rank = v.shape
    balance, live_columns = _column_balance(v, noise)
    shared = (v, gauge, noise._replace(pulls=None), balance, live_columns - rank)
    if count <= max(3 * KRYLOV_ROUNDS * width, min(matrix.shape[0] // 6, NARROW)):
        basis = None
        reduced, live_rows = matrix.sum(probe_step, *shared, None)
    else:
        basis, images = np.empty((count, 0)), np.empty((count, 0))
        image = random.standard_normal((count, width))
        for _ in range(KRYLOV_ROUNDS):
            for _ in range(2):
                image = orthonormalise(image - basis @ (basis.T @ image))[0]
            basis = np.hstack([basis, image])
            image, live_rows = matrix.sum(probe_step, *shared, image)
            images = np.hstack([images, image])
        reduced = basis.T @ images
    squares, vectors = np.linalg.eigh(reduced)
    squares, vectors = squares[::-1].clip(0), vectors[:, ::-1]
    # The images of the Ritz vectors are one power step better than the vectors themselves.
    directions = vectors if basis is None else images @ (vectors / (squares + 1e-9))
    free_rows, free_columns = max(live_rows - rank, 1), max(live_columns - rank, 1)
    edge = (1 + np.sqrt(free_columns / free_rows)) * np.sqrt(max(live_rows, 1))
    return Spectrum(
        np.sqrt(squares) / (1.08 * edge + 0.8),
        directions * (noise.columns / balance)[:, None],
        squares / max(live_rows, 1) / free_columns,
    )


def _column_balance(v: Array, noise: Noise) -> tuple[Array, int]:
    """Factors that even out the columns, allowing for the part of each that the fit has taken."""
    if noise.pulls is None or noise.exact or not noise.pulls.any():
        return np.ones(len(v)), len(v)
    leverage = np.square(orthonormalise(v / noise.columns[:, None])[0]).sum(axis=1)
    energy = noise.pulls / np.maximum(1 - leverage, 0.1)
    live = energy > 0
    return 1 / np.sqrt(np.maximum(energy / np.median(energy[live]), 0.25)), int(live.sum())


def probe_step(
    block: Block, v: Array, gauge: Array, noise: Noise, balance: Array, freedom: int,
    basis: Array | None,
) -> tuple[Array, int]:  # fmt: skip
    data, dtype = frozen(block.data), block.data.dtype
    u, scales = current_u(block, gauge).astype(dtype), row_scales(block, noise)
    by_row, odds = (1 / scales).astype(dtype), row_odds(scales, noise)
    by_column, vt = (1 / noise.columns).astype(dtype), np.ascontiguousarray(v.T, dtype)
    rows, columns = np.empty((block.height, 4)), np.zeros((4, len(v)))
    balance = balance.astype(np.float32)
    basis = None if basis is None else basis.astype(np.float32)
    image = np.zeros((len(v), len(v)) if basis is None else basis.shape)
    # Rounding errors have structure of their own, so they must not be scaled up.
    least, live = (1.0 if noise.exact else 0.1 * noise.density), 0
    for tile in block.tiles(max(len(vt), image.shape[1])):
        pull = u[tile] @ vt
        weigh(data[tile], pull, by_row[tile], by_column, odds[tile], 1.0, rows[tile], columns)
        pull = pull.astype(np.float32, copy=False)
        pull *= balance
        energy = np.einsum("ij,ij->i", pull, pull) / max(freedom, 1)
        pull /= np.sqrt(np.maximum(energy, least + 1e-9))[:, None]
        live += len(pull) if noise.exact else np.count_nonzero(energy)
        image += pull.T @ (pull if basis is None else pull @ basis)
    return image, live
