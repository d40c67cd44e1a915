"""Data that is exactly low-rank as it stands, although the model could not tell.

That happens where a matrix is too narrow to show noise, or its rank is a large share of its width.
"""

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix, PerRow
from lrcore.engine.sampling import Survey
from lrcore.model.estimate import Estimate, without_noise

NARROW = 400
TINY = 8


def as_it_stands(
    matrix: Matrix, survey: Survey, fit: Estimate, rank: int | None
) -> Estimate | None:
    """The plain SVD, if that is exact and `fit` is not."""
    side = min(matrix.shape)
    stepped = fit.noise.deviation < 0.25 * fit.noise.step
    unsure = not fit.noise.exact and (side < TINY or stepped or not fit.rank or fit.leftover > 1)
    if matrix.entries is not None or matrix.shape[1] > NARROW or not unsure:
        return None
    roots, gaps = matrix.sum(root_step)
    _, s, vt = np.linalg.svd(np.vstack(roots), full_matrices=False)
    found = int((s > 20 * np.finfo(matrix.dtype).eps * s[0]).sum())
    varying = min(lines.varies.sum() for lines in (fit.noise.rows, fit.noise.columns))
    if (gaps and side > 1) or found > max(1, min(rank or 0.75 * varying, side - 1)):
        return None
    v = np.ascontiguousarray(vt[:found].T)
    u = matrix.sum(product_step, v.conj()).values
    return without_noise(u, v, matrix.dtype, survey, fit.noise.turned)


def root_step(block: Block) -> tuple[list[Array], int]:
    root = np.zeros((0, block.data.shape[1]))
    for tile in block.tiles(NARROW):
        stacked = np.vstack([root, np.nan_to_num(block.data[tile])])
        root = np.asarray(np.linalg.qr(stacked, mode="r"))
    return [root], int(np.isnan(block.data).sum())


def product_step(block: Block, v: Array) -> PerRow:
    return PerRow(np.vstack([np.nan_to_num(block.data[tile]) @ v for tile in block.tiles()]))
