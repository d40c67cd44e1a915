"""How kernels are compiled: serial, without the GIL, and cached on disk."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered so that they vectorise, but NaN, the mark of a gap, keeps its meaning.
_FAST = {"reassoc", "contract", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


def frozen(array: Any) -> Any:
    """A read-only view, so that writable and read-only data share one compiled version."""
    view = array.view()
    view.flags.writeable = False
    return view
