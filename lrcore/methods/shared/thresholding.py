"""Singular value thresholding of the array `target` that a method keeps with the blocks."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix, tiles
from lrcore.engine.factors import gram_of
from lrcore.engine.linalg import orthonormalise
from lrcore.engine.numbers import double
from lrcore.errors import TooLargeError

SPARE = 10


class Shrunk(NamedTuple):
    """The thresholded target is `(target @ solver) @ v.T`."""

    v: Array
    solver: Array
    values: Array
    basis: Array  # Where the next partial SVD starts.


def shrink(
    matrix: Matrix,
    basis: Array,
    level: float,
    most: int | None,
    memory: float,
    random: np.random.Generator,
) -> Shrunk:
    """Lower the singular values by `level`, keeping at `most` so many.

    A few power steps from the last basis do while few values survive; then the full SVD is cheaper.
    """
    width = matrix.shape[1]
    while True:
        full = 4 * basis.shape[1] > width
        if 8 * 6 * width * (width if full else basis.shape[1]) > memory:
            raise TooLargeError(
                f"The rank has passed {basis.shape[1] - SPARE}, and an SVD that large of {width} "
                f"columns needs more than the {memory / 2**20:,.0f} MiB there is. "
                "Use `auto`, give a lower rank, or add memory."
            )
        if not full:
            for _ in range(2):
                basis = orthonormalise(matrix.sum(power_step, basis))[0]
        values, vectors = _singular_pairs(matrix, None if full else basis, level)
        count = min(int((values > level).sum()), most or width)
        wanted = min(count + SPARE, width)
        basis = vectors[:, :wanted]
        if wanted > basis.shape[1]:
            saturated = count == len(values) and not full
            fresh = random.standard_normal((width, wanted - basis.shape[1] + count * saturated))
            basis = np.hstack([basis, fresh])[:, :width]
            basis = np.linalg.qr(basis)[0]
            if saturated:
                continue
        v = np.ascontiguousarray(vectors[:, :count])
        return Shrunk(v, v.conj() * (1 - level / values[:count]), values[:count] - level, basis)


def _singular_pairs(matrix: Matrix, basis: Array | None, level: float) -> tuple[Array, Array]:
    squares, vectors = np.linalg.eigh(matrix.sum(gram_step, basis))
    values, vectors = np.sqrt(squares[::-1].clip(0)), vectors[:, ::-1]
    vectors = vectors if basis is None else basis @ vectors
    if level < 1e-6 * values[0]:  # Squaring has lost the small values: find them on their own.
        large = int((values > 1e-4 * values[0]).sum())
        if large < len(values):
            rest = _singular_pairs(matrix, np.ascontiguousarray(vectors[:, large:]), level)
            values[large:], vectors[:, large:] = rest
    return values, vectors


def power_step(block: Block, basis: Array) -> Array:
    target, image = (
        block.state["target"],
        np.zeros(basis.shape, double(block.state["target"].dtype)),
    )
    for tile in tiles(block.height, target.shape[1], basis.shape[1]):
        rows = target[tile].astype(double(target.dtype), copy=False)
        image += rows.T @ (rows.conj() @ basis)
    return image


def gram_step(block: Block, basis: Array | None) -> Array:
    target = block.state["target"]
    size = target.shape[1] if basis is None else basis.shape[1]
    gram = np.zeros((size, size), double(target.dtype))
    for tile in tiles(block.height, target.shape[1], size):
        rows = target[tile].astype(double(target.dtype), copy=False)
        rows = rows if basis is None else rows @ basis.conj()
        gram += gram_of(rows).conj()
    return gram
