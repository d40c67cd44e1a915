"""Looks for structure in the residual.

With outliers weighted away and every line brought to unit variance, noise has no singular value
above sqrt(m) + sqrt(n). Whatever stands clear of that edge is a direction that the fit lacks.
"""

from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, Block, Matrix
from lrcore.compiled import frozen, kernel
from lrcore.linalg import orthonormalise
from lrcore.robust.kernels import FILLED, TOTALS, f32, weigh
from lrcore.robust.noise import GROUP, Noise, row_odds, row_scales
from lrcore.robust.sweeps import current_u

NARROW = 800


class ProbeSize(NamedTuple):
    """A probe tells about `width` equal directions apart; more rounds bring out fainter ones."""

    width: int
    rounds: int = 4


class Spectrum(NamedTuple):
    heights: Array  # Singular values over the edge, descending. Above 1 is structure.
    directions: Array
    shares: Array  # Of the residual's energy.

    def without_below(self, share: float) -> "Spectrum":
        """Directions that hold less than this share no longer count as structure."""
        heights = np.where(self.shares < share, np.minimum(self.heights, 1), self.heights)
        return self._replace(heights=heights)


def probe(
    matrix: Matrix, v: Array, gauge: Array, noise: Noise, size: ProbeSize,
    random: np.random.Generator,
) -> Spectrum:  # fmt: skip
    """The residual's leading directions: exactly if the matrix is narrow, else by block Krylov."""
    count, rank = v.shape
    balance, live_columns = _column_balance(v, noise)
    narrowed = v.astype(noise.precision(matrix.dtype, matrix.shape[0] * v.size))
    shared = (narrowed, gauge, noise._replace(pulls=None), balance, live_columns - rank)
    if count <= max(3 * size.rounds * size.width, min(matrix.shape[0] // 6, NARROW)):
        basis = None
        reduced, columns = matrix.sum(probe_step, *shared, None)
    else:
        basis, images = np.empty((count, 0)), np.empty((count, 0))
        image = random.standard_normal((count, size.width))
        for _ in range(size.rounds):
            for _ in range(2):
                image = orthonormalise(image - basis @ (basis.T @ image))[0]
            basis = np.hstack([basis, image])
            image, columns = matrix.sum(probe_step, *shared, image)
            images = np.hstack([images, image])
        reduced = basis.T @ images
    squares, vectors = np.linalg.eigh(reduced)
    squares, vectors = squares[::-1].clip(0), vectors[:, ::-1]
    # The images of the Ritz vectors are one power step better than the vectors themselves.
    directions = vectors if basis is None else images @ (vectors / (squares + 1e-9))
    # Lines with far less than the usual energy count for as little in the edge.
    energy = columns.sum()
    rows = max(energy / max(live_columns - rank, 1), 1)
    free_rows = max(rows * (1 - rank / matrix.shape[0]), 1)
    longest = max(np.sort(columns)[-min(GROUP, count)], rows)
    edge = np.sqrt(longest) + np.sqrt(rows * max(live_columns - rank, 1) / free_rows)
    # Rounding has structure of its own.
    edge = max(edge, 0.5 * noise.floor / noise.deviation * np.sqrt(rows * count))
    return Spectrum(
        np.sqrt(squares) / (1.08 * edge + 0.8),
        directions * (noise.columns / balance)[:, None],
        squares / (energy + 1e-9),
    )


def _column_balance(v: Array, noise: Noise) -> tuple[Array, int]:
    """Factors that even out the columns, allowing for the part of each that the fit has taken."""
    if noise.pulls is None or not noise.pulls.any():
        return np.ones(len(v)), len(v)
    leverage = np.square(orthonormalise(v / noise.columns[:, None])[0]).sum(axis=1)
    energy = noise.pulls / np.maximum(1 - leverage, 0.1)
    live = energy > 0
    return 1 / np.sqrt(np.maximum(energy / np.median(energy[live]), 0.25)), int(live.sum())


def probe_step(
    block: Block, v: Array, gauge: Array, noise: Noise, balance: Array, freedom: int,
    basis: Array | None,
) -> tuple[Array, Array]:  # fmt: skip
    """The product with the residual's Gram matrix; and each column's energy."""
    data, dtype = frozen(block.data), v.dtype
    u, scales = current_u(block, gauge).astype(dtype), row_scales(block, noise)
    by_row, odds = (1 / scales).astype(data.dtype), row_odds(scales, noise)
    by_column, vt = (1 / noise.columns).astype(data.dtype), np.ascontiguousarray(v.T, dtype)
    rows, columns = np.empty((block.height, TOTALS)), np.zeros((TOTALS, len(v)))
    balance = balance.astype(np.float32)
    basis = None if basis is None else basis.astype(np.float32)
    image = np.zeros((len(v), len(v) if basis is None else basis.shape[1]))
    energies = np.zeros(len(v))
    for tile in block.tiles(max(len(vt), image.shape[-1])):
        fit = u[tile] @ vt
        pull = np.empty(fit.shape, np.float32)
        weigh(data[tile], fit, pull, by_row[tile], by_column, odds[tile], 1.0, rows[tile], columns)
        _even_out(pull, balance, rows[tile], max(freedom, 1), 0.1 * noise.density + 1e-9, energies)
        image += pull.T @ (pull if basis is None else pull @ basis)
    return image, energies


@kernel
def _even_out(
    pull: Array, balance: Array, rows: Array, freedom: int, least: float, energies: Array
) -> None:
    for i in range(len(pull)):
        row, energy = pull[i], f32(0)
        for j in range(len(row)):
            row[j] *= balance[j]
            energy += row[j] * row[j]
        scale = f32((rows[i, FILLED] > 0) / np.sqrt(max(float(energy) / freedom, least)))
        for j in range(len(row)):
            row[j] *= scale
            energies[j] += row[j] * row[j]
