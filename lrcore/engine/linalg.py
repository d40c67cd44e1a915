"""Dense algebra on factors."""

import numpy as np
import scipy.linalg

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.engine.factors import gram_of, times
from lrcore.engine.numbers import adjoint, double, is_complex


def triangular_root(gram: Array) -> Array:
    """Upper triangular R with adjoint(R) @ R = gram, however its columns differ in size."""
    size = np.sqrt(np.diag(gram).real)
    size = np.where(size > 0, size, 1e-30 * size.max(initial=0) + 1e-150)
    balanced = gram / size / size[:, None]
    np.fill_diagonal(balanced, 1 + 1e-13)
    try:
        return np.asarray(adjoint(np.linalg.cholesky(balanced)) * size)
    except np.linalg.LinAlgError:  # Rounding has left it indefinite.
        shift = 1e-6 - min(np.linalg.eigvalsh(balanced)[0], 0)
        return np.asarray(adjoint(np.linalg.cholesky(balanced + shift * np.eye(len(size)))) * size)


def triangular_inverse(root: Array) -> Array:
    invert = scipy.linalg.lapack.ztrtri if is_complex(root.dtype) else scipy.linalg.lapack.dtrtri
    return np.asarray(invert(root)[0]) if root.size else root


def inverse(gram: Array) -> Array:
    half = triangular_inverse(triangular_root(gram))
    return np.asarray(half @ adjoint(half))


def orthonormalise(factor: Array) -> tuple[Array, Array]:
    """Thin QR in double precision: by Cholesky steps, which are quick, where they are exact."""
    factor = np.asarray(factor, double(factor.dtype))
    identity = np.eye(factor.shape[1])
    q, r, gram = factor, identity, gram_of(factor)
    for _ in range(2):
        if not np.isfinite(gram).all():
            break
        root = triangular_root(gram)
        q, r = times(q, triangular_inverse(root)), root @ r
        gram = gram_of(q)
        if np.abs(gram - identity).max(initial=0) < 1e-12:
            return q, r
    q, r = np.linalg.qr(factor)
    return q, r


def singular_form(u: Array, v: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of u @ v.T, with the largest entry of each right vector positive."""
    (qu, ru), (qv, rv) = orthonormalise(u), orthonormalise(v)
    left, s, right = np.linalg.svd(ru @ rv.T, full_matrices=False)
    vt = right @ qv.T
    signs = leading_signs(vt)
    return qu @ (left * signs), s, vt * signs.conj()[:, None]


def leading_signs(vectors: Array) -> Array:
    """Of each row's first near-largest entry, so that rounding cannot break a tie differently."""
    size = np.abs(vectors)
    leading = (size >= 0.999 * size.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.asarray(np.sign(vectors[np.arange(len(vectors)), leading]))


def entries_of(u: Array, v: Array, rows: Array, columns: Array) -> Array:
    """The given entries of u @ v.T."""
    out = np.empty(len(rows), double(np.result_type(u, v)))
    _put_entries(np.ascontiguousarray(u), np.ascontiguousarray(v), rows, columns, out)
    return out


@kernel
def _put_entries(u: Array, v: Array, rows: Array, columns: Array, out: Array) -> None:
    for n in range(len(rows)):
        left, right, total = u[rows[n]], v[columns[n]], 0.0
        for k in range(len(left)):
            total += left[k] * right[k]
        out[n] = total


def outer_rows(factor: Array) -> Array:
    """The packed lower triangle of each row's outer product with itself."""
    return _outer_rows(np.ascontiguousarray(factor, double(factor.dtype)))


@kernel
def _outer_rows(factor: Array) -> Array:
    rank = factor.shape[1]
    out = np.empty((len(factor), rank * (rank + 1) // 2), factor.dtype)
    for n in range(len(factor)):
        for i in range(rank):
            for j in range(i + 1):
                out[n, i * (i + 1) // 2 + j] = factor[n, i].conjugate() * factor[n, j]
    return out


def pack(symmetric: Array) -> Array:
    return np.ascontiguousarray(symmetric[..., np.tri(symmetric.shape[-1], dtype=bool)])


def unpack(packed: Array, rank: int) -> Array:
    i, j = np.indices((rank, rank))
    high, low = np.maximum(i, j), np.minimum(i, j)
    whole = packed.take(high * (high + 1) // 2 + low, axis=-1)
    return np.where(i < j, whole.conj(), whole) if is_complex(whole.dtype) else whole


@kernel
def solve_packed(grams: Array, sides: Array) -> Array:
    """Solve many small positive definite systems."""
    count, rank = sides.shape
    solutions = np.empty((count, rank), grams.dtype)
    root = np.zeros((rank, rank), grams.dtype)
    for n in range(count):
        gram, x = grams[n], solutions[n]
        at = 0
        for i in range(rank):
            for j in range(i + 1):
                rest = gram[at]
                for k in range(j):
                    rest -= root[i, k] * root[j, k].conjugate()
                if j < i:
                    root[i, j] = rest * root[j, j]
                elif gram[at].real > 0:
                    # The diagonal holds reciprocals; a trace of ridge keeps it real.
                    root[i, i] = 1 / np.sqrt(max(rest.real, 0.0) + 2e-14 * gram[at].real)
                else:
                    root[i, i] = 0.0
                at += 1
            rest = sides[n, i]
            for k in range(i):
                rest -= root[i, k] * x[k]
            x[i] = rest * root[i, i]
        for i in range(rank - 1, -1, -1):
            x[i] *= root[i, i]
            for k in range(i):
                x[k] -= root[i, k].conjugate() * x[i]
    return solutions
