"""Arithmetic that is written once for real and complex arrays, and costs real ones nothing.

A fit is always the plain product `u @ v.T`. Only inner products conjugate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import DTypeLike

from lrcore.engine.blocks import Array


def is_complex(dtype: DTypeLike) -> bool:
    return np.dtype(dtype).kind == "c"


def is_single(dtype: DTypeLike) -> bool:
    return np.dtype(dtype) in (np.float32, np.complex64)


def single(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.complex64 if is_complex(dtype) else np.float32)


def double(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.complex128 if is_complex(dtype) else np.float64)


def real(dtype: DTypeLike) -> np.dtype:
    return np.empty(0, dtype).real.dtype


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def squared(values: Array) -> Array:
    """The modulus of each, squared."""
    return np.asarray((values * values.conj()).real)


def row_energies(values: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", values, values.conj()).real)


def magnitudes(values: Array) -> Array:
    """For what only looks at data: real values stay as they are."""
    return np.abs(values) if np.iscomplexobj(values) else values


def polar(data: Array, fit: Array) -> tuple[Array, Array, Array | None]:
    """A complex entry is judged by its residual's modulus, as if that were the data and the fit
    were 0. Also returns the residuals' phases, which are 0 at gaps."""
    if not np.iscomplexobj(fit):
        return data, fit, None
    with np.errstate(all="ignore"):
        sizes = np.abs(residuals := data - fit)
        phases = np.where((sizes > 0) & (sizes < np.inf), residuals / sizes, 0)
    return sizes, np.zeros_like(sizes), phases.astype(np.complex64, copy=False)


# For kernels, one number at a time.


def narrowed(x: Any) -> Any:
    """In single precision."""


def square(x: Any) -> Any:
    """Of the modulus."""


def clipped(x: Any, limit: float) -> Any:
    """With a modulus of at most the limit."""


@overload(narrowed, strict=False)
def _narrowed(x: Any) -> Callable[[Any], Any]:
    kind = np.complex64 if isinstance(x, types.Complex) else np.float32
    return lambda x: kind(x)


@overload(square, strict=False)
def _square(x: Any) -> Callable[[Any], Any]:
    if isinstance(x, types.Complex):
        return lambda x: x.real * x.real + x.imag * x.imag
    return lambda x: x * x


@overload(clipped, strict=False)
def _clipped(x: Any, limit: Any) -> Callable[[Any, float], Any]:
    if isinstance(x, types.Complex):
        return lambda x, limit: x * (limit / max(abs(x), limit))
    return lambda x, limit: min(max(x, -limit), limit)
