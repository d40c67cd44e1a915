"""Many small Hermitian matrices side by side, each a column that holds its lower triangle."""

import numpy as np

from lrcore.engine import lanes
from lrcore.engine.blocks import Array
from lrcore.engine.compiled import inlined, kernel
from lrcore.engine.lanes import WIDTH, Lanes, load, store
from lrcore.engine.numbers import is_complex

f32 = np.float32
LEAST_PIVOT = 8 * float(np.finfo(f32).eps)  # Of its diagonal entry.


def solve(packed: Array, sides: Array, invert: bool) -> None:
    """Each column of `packed` is a positive definite matrix. Replace that of `sides` by the
    solution, and if asked, the matrix by its inverse. All are in single precision."""
    rank = len(sides)
    if not is_complex(packed.dtype):
        _solve(packed, sides, invert, lanes.zeros((2 * rank + 4) * (rank | 1)))
        return
    # As real systems of twice the size, in which a + ib is the block [[a, -b], [b, a]].
    i, j = np.tril_indices(2 * rank)
    blocks = packed[diagonal(rank)[i // 2] - i // 2 + j // 2]
    signs = (i % 2 - j % 2).astype(f32)[:, None]
    real = np.where(signs, signs * blocks.imag, blocks.real)
    parts = np.stack([sides.real, sides.imag], axis=1).reshape(2 * rank, -1)
    solve(real, parts, invert)
    sides.real, sides.imag = parts[::2], parts[1::2]
    packed.real, packed.imag = (real[(i % 2 == part) & (j % 2 == 0)] for part in (0, 1))


def diagonal(rank: int) -> Array:
    """Where it lies in a packed matrix."""
    return np.arange(rank) * np.arange(3, rank + 3) // 2


@kernel
def _solve(packed: Array, sides: Array, invert: bool, work: Array) -> None:
    """With a matrix in each lane. `work` holds, row after row: Cholesky's L, with the reciprocals
    of its diagonal; the sides; and the transpose of L's inverse."""
    if work.shape[1] != WIDTH:  # Knowing this, the compiler drops the checks at a row's end.
        return
    rank = len(sides)
    pitch = rank | 1  # An odd one spreads the rows over the cache.
    last, upper = rank * pitch, (rank + 1) * pitch
    for first in range(0, sides.shape[1], WIDTH):
        for i in range(rank):
            store(work, last + i, 0, load(sides, i, first))
            for j in range(i + 1):
                store(work, i * pitch + j, 0, load(packed, i * (i + 1) // 2 + j, first))
        for j in range(rank):
            unit = lanes.each(0)
            for top in range(j, rank + 1, 4):
                for i, dot in enumerate(_four_dots(work, top * pitch, pitch, j * pitch, j), top):
                    entry = load(work, i * pitch + j, 0)
                    if i == j:
                        unit = 1 / lanes.root(lanes.greatest(entry - dot, LEAST_PIVOT * entry))
                        store(work, i * pitch + j, 0, unit)
                    elif i <= rank:
                        store(work, i * pitch + j, 0, (entry - dot) * unit)
        for i in range(rank - 1, -1, -1):
            solution = load(work, last + i, 0) * load(work, i * pitch + i, 0)
            store(sides, i, first, solution)
            for j in range(i):
                rest = load(work, last + j, 0) - solution * load(work, i * pitch + j, 0)
                store(work, last + j, 0, rest)
        for i in range(rank if invert else 0):
            unit = load(work, i * pitch + i, 0)
            store(work, upper + i * pitch + i, 0, unit)
            for top in range(0, i, 4):
                dots = _four_dots(work, upper + top * pitch + top, pitch, i * pitch + top, i - top)
                for j, dot in enumerate(dots, top):
                    if j < i:
                        store(work, upper + j * pitch + i, 0, 0 - dot * unit)
        for i in range(rank if invert else 0):
            for top in range(0, i + 1, 4):
                column = upper + i
                dots = _four_dots(work, column + top * pitch, pitch, column + i * pitch, rank - i)
                for j, dot in enumerate(dots, top):
                    if j <= i:
                        store(packed, i * (i + 1) // 2 + j, first, dot)


@inlined
def _four_dots(work: Array, rows: int, pitch: int, other: int, count: int) -> tuple[Lanes, ...]:
    """Of four rows with another. One at a time, each sum would wait for its last addition."""
    a = b = c = d = lanes.each(0)
    for k in range(count):
        factor = load(work, other + k, 0)
        a += factor * load(work, rows + k, 0)
        b += factor * load(work, rows + pitch + k, 0)
        c += factor * load(work, rows + 2 * pitch + k, 0)
        d += factor * load(work, rows + 3 * pitch + k, 0)
    return a, b, c, d


@kernel
def products(basis: Array, off_diagonal: np.float32) -> Array:
    """The lower triangle of each column's outer product with itself, as a column."""
    rank, count = basis.shape
    out = np.empty((rank * (rank + 1) // 2, count), basis.dtype)
    for i in range(rank):
        for j in range(i + 1):
            target, weight = out[i * (i + 1) // 2 + j], f32(1) if i == j else off_diagonal
            left, right = basis[i], basis[j]
            for n in range(count):
                target[n] = weight * left[n].conjugate() * right[n]
    return out


def tables(basis: Array) -> tuple[Array, Array]:
    """The first takes weights to Gram matrices, and the second covariances to variances."""
    return products(basis, f32(1)), products(basis, f32(2)).conj()
