"""Many small Hermitian matrices side by side, each a column that holds its lower triangle."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel

f32, u64 = np.float32, np.uint64


@kernel
def invert(packed: Array, sides: Array) -> None:
    """Replace each column of `packed`, the lower triangle of a positive definite matrix, by its
    inverse's, and that of `sides` by the solution. Many matrices at a time share each instruction.
    """
    (rank, count), size = sides.shape, len(packed)
    lanes = max(min(count, 32 if rank > 80 else 64 if rank > 24 else 128), 1)
    a = np.ones((size + rank, lanes), packed.dtype)  # The sides are a last row.
    line, scaled = (
        np.empty((rank + 1, lanes), packed.dtype),
        np.empty((rank + 1, lanes), packed.dtype),
    )
    tiny = 8 * np.finfo(packed.real.dtype).eps
    pivot, least = np.empty(lanes, packed.real.dtype), np.empty((rank, lanes), packed.real.dtype)
    for first in range(0, count, lanes):
        start, used = u64(first), u64(min(lanes, count - first))
        for at in range(size):
            for n in range(used):
                a[at, n] = packed[at, start + n]
        for k in range(rank):
            for n in range(used):
                a[size + k, n] = sides[k, start + n].conjugate()
                least[k, n] = tiny * a[k * (k + 3) // 2, n].real
        for k in range(rank):  # The symmetric sweep operator.
            for n in range(used):
                pivot[n] = f32(1) / max(a[k * (k + 3) // 2, n].real, least[k, n])
            for i in range(rank + 1):
                at = i * (i + 1) // 2 + k if i > k else k * (k + 1) // 2 + i
                for n in range(used):
                    entry = a[at, n] if i > k else a[at, n].conjugate()
                    line[i, n], scaled[i, n] = entry.conjugate(), entry * pivot[n]
            at = 0
            for i in range(rank + 1):
                for j in range(min(i + 1, rank)):
                    for n in range(used):
                        a[at, n] -= scaled[i, n] * line[j, n]
                    at += 1
            for i in range(rank + 1):
                at = i * (i + 1) // 2 + k if i > k else k * (k + 1) // 2 + i
                for n in range(used):
                    entry = scaled[i, n] if i > k else scaled[i, n].conjugate()
                    a[at, n] = -pivot[n] if i == k else entry
        for at in range(size):
            for n in range(used):
                packed[at, start + n] = -a[at, n]
        for k in range(rank):
            for n in range(used):
                sides[k, start + n] = a[size + k, n].conjugate()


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
