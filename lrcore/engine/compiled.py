"""How kernels are compiled: serial, without the GIL, and cached on disk."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from lrcore.engine.blocks import Array

NOTICEABLE = 4
# Sums may be reordered so that they vectorise, but NaN, the mark of a gap, keeps its meaning.
_FAST = {"reassoc", "contract", "nsz"}


class _Announcer(event.Listener):
    """Says once why nothing seems to happen. A kernel or two are not worth a word."""

    def __init__(self) -> None:
        self._count = 0

    def on_start(self, compiling: event.Event) -> None:
        # Every compilation in the process comes here, so nothing may be assumed of it.
        function = getattr(compiling.data.get("dispatcher"), "py_func", None)
        if str(getattr(function, "__module__", "")).startswith("lrcore."):
            self._count += 1
            if self._count == NOTICEABLE and sys.stderr:
                print(
                    "lrcore: compiling its kernels. This takes about 15 seconds, once.",
                    file=sys.stderr,
                )

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": _FAST,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(**options)(function)


def frozen(array: Array) -> Array:
    """A read-only view, so that writable and read-only data share one compiled version."""
    view = array.view()
    view.flags.writeable = False
    return view
