"""What has no meaning for complex data, and is refused before any work is done."""

from collections.abc import Mapping

import numpy as np

from lrcore.engine.numbers import is_complex
from lrcore.errors import InputError
from lrcore.methods import METHODS
from lrcore.solver.request import Request

NO_NORMAL = "Leave it out: `cleaned` takes its fills from the low-rank part."


def check_method(dtype: np.dtype, request: Request) -> None:
    method = "scene" if getattr(request.params, "video", None) else request.method
    if is_complex(dtype) and not METHODS[method].takes_complex:
        *others, last = (f"`{name}`" for name, one in METHODS.items() if one.takes_complex)
        raise InputError(
            f"`{method}` is for real numbers, and the data is complex. "
            f"Use {', '.join(others)} or {last}."
        )


def check_use(dtype: np.dtype, use: str) -> None:
    if is_complex(dtype):
        raise InputError(
            f"`{use}` is for real numbers, and the data is complex. Give its magnitude, "
            "or use `decompose`."
        )


def check_options(dtype: np.dtype, asked: Mapping[str, object]) -> None:
    """Of those that need the second stage, which is real."""
    for name, value in asked.items():
        if value and is_complex(dtype):
            raise InputError(f"`{name}` is for real data, and this is complex. {NO_NORMAL}")


def check_basis(dtype: np.dtype, basis: np.dtype) -> None:
    if is_complex(basis) and not is_complex(dtype):
        raise InputError(
            "The subspace is complex, and the new samples are real. Give complex ones, "
            "as with `astype(complex)`."
        )
