"""Products with a tall factor. BLAS is held to one thread, so large ones are shared out by rows.

Results are in Fortran order, since NumPy is slow along a short last axis.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lrcore.engine.blocks import Array, combine, cut
from lrcore.engine.memory_backend import free_threads, in_threads
from lrcore.engine.numbers import adjoint, row_energies

T = TypeVar("T")
LEAST_SHARE = 4_000_000  # Multiplications that are worth waking a thread for.


def threads_for(work: int) -> int:
    """For so many multiplications."""
    return min(work // LEAST_SHARE, free_threads()) if work >= 2 * LEAST_SHARE else 1


def in_shares(step: Callable[[slice], T], length: int, work: int) -> list[T]:
    """Applies the step to runs that make up the `length`."""
    if (count := threads_for(work)) == 1:
        return [step(slice(None))]
    return in_threads(step, list(cut(length, -(-length // count))), count)


def times(factor: Array, small: Array) -> Array:
    """`factor @ small`."""
    out = np.empty((len(factor), small.shape[1]), np.result_type(factor, small), "F")
    in_shares(
        lambda own: np.matmul(factor[own], small, out=out[own]),
        len(factor),
        factor.size * small.shape[1],
    )
    return out


def energies_of(factor: Array, small: Array) -> Array:
    """Of each row of `factor @ small`."""

    def step(own: slice) -> Array:
        return row_energies((small.T @ factor[own].T).T)

    return np.concatenate(in_shares(step, len(factor), factor.size * small.shape[1]))


def inner(left: Array, right: Array) -> Array:
    """`adjoint(left) @ right`."""
    parts = in_shares(
        lambda own: adjoint(left[own]) @ right[own], len(left), left.size * right.shape[1]
    )
    return np.asarray(combine(parts))


def gram_of(factor: Array, scales: Array | None = None) -> Array:
    """With each row times its entry of `scales`, if they are given."""

    def step(own: slice) -> Array:
        rows = factor[own] if scales is None else factor[own] * scales[own, None]
        return np.asarray(adjoint(rows) @ rows)

    return np.asarray(combine(in_shares(step, len(factor), factor.size * factor.shape[1])))
