"""How kernels are compiled: serial, without the GIL, and cached on disk."""

import inspect
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from lrcore.engine.blocks import Array

NOTICEABLE = 4
# Sums may be reordered so that they vectorise, but NaN, the mark of a gap, keeps its meaning.
_FAST = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST, "error_model": "numpy", "no_cfunc_wrapper": True}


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
                    "lrcore: compiling its kernels. This takes under a minute, once.",
                    file=sys.stderr,
                )

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: Callable[..., Any]) -> Any:
    # Numba names a cache after its kernel, and notices changes to the kernel's own file alone.
    function.__qualname__ += f"_{_borrowed(function):08x}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return numba.njit(nogil=True, **_OPTIONS)(function)


def _borrowed(function: Callable[..., Any]) -> int:
    """A checksum of what its module may lend it: constants, and code from the package's files."""
    package, names, parts = function.__module__.partition(".")[0], function.__globals__, set()
    for name, value in names.items():
        if isinstance(value, int | float):
            parts.add(f"{name} = {value}")
        elif inspect.ismodule(value) or callable(value):
            home = sys.modules.get(getattr(value, "__module__", ""), value)
            if getattr(home, "__name__", "").startswith(f"{package}."):
                parts.add(_checksum(inspect.getfile(home)))
    return zlib.crc32(" ".join(sorted(parts)).encode())


@cache
def _checksum(file: str) -> str:
    return str(zlib.crc32(Path(file).read_bytes()))


def inlined(function: Callable[..., Any]) -> Any:
    """For a function that only kernels call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def frozen(array: Array) -> Array:
    """A read-only view, so that writable and read-only data share one compiled version."""
    view = array.view()
    view.flags.writeable = False
    return view
