"""A checked request. Python, the command line and REST all come through here."""

import operator
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from lrcore.containers.kept import Kept
from lrcore.errors import InputError
from lrcore.methods import METHODS
from lrcore.methods.base import Params
from lrcore.scene.recognition import is_image_stack


class Reading(NamedTuple):
    """What the user said about how to read the data."""

    axis_given: bool = False
    masked: bool = False
    unstored: str | None = None
    missing_value: float | None = None
    kept: Kept = Kept()


class Request(NamedTuple):
    method: str
    rank: int | None
    seed: int
    params: Params
    reading: Reading = Reading()

    def turned(self, shape: tuple[int, int]) -> bool:
        """Whether the methods see the transpose, so that blocks are cut along the long side."""
        return shape[0] < shape[1] and not self.params.needs_whole_samples


def make_request(
    shape: tuple[int, ...],
    entries: int | None,
    method: str,
    rank: int | None,
    seed: int,
    params: dict[str, Any],
    reading: Reading = Reading(),  # noqa: B008
) -> Request:
    """`shape` has the samples first. `entries` is not None if only observed entries are stored."""
    checked = method_params(method, params)
    if reading.unstored == "zero" and METHODS[method].full_states:
        raise InputError(
            f"`{method}` keeps dense arrays of the matrix's size. Use `auto`, or make it dense."
        )
    if entries is not None and method != "auto" and not METHODS[method].takes_entries:
        raise InputError(
            f"`{method}` needs a dense array, with NaN for gaps. "
            "For a matrix given as its observed entries, use `cwm`."
        )
    if checked.needs_whole_samples and len(shape) < 3:
        raise InputError(
            "`median_filter` needs a stack of images. Give the data as frames x height x width."
        )
    if (method == "scene" or getattr(checked, "video", None)) and not is_image_stack(shape):
        raise InputError(
            f"`scene` needs video, and the data has shape {shape}. Give at least 3 frames of "
            "8 x 8 pixels as frames x height x width, with up to 4 channels last; or use `auto`."
        )
    height, width = shape[0], int(np.prod(shape[1:]))
    if rank is not None:
        rank = whole_number("rank", rank, 1)
        if rank > min(height, width):
            raise InputError(
                f"A {height} x {width} matrix cannot have rank {rank}. "
                f"Give a rank from 1 to {min(height, width)}, or leave it out."
            )
    return Request(method, rank, whole_number("seed", seed, 0), checked, reading)


def method_params(method: str, params: dict[str, Any]) -> Any:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from: {', '.join(METHODS)}.")
    return parse_params(METHODS[method].params, method, params)


def parse_params(model: Any, owner: str, params: dict[str, Any]) -> Any:
    given = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in params.items()
        if value is not None or name not in model.model_fields
    }
    try:
        return model.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        if first["type"] == "extra_forbidden":
            choices = ", ".join(model.model_fields)
            raise InputError(f"`{owner}` has no parameter {name!r}. It takes: {choices}.") from None
        raise InputError(f"Parameter {name!r} is {given[name]!r}. {first['msg']}.") from None


def whole_number(name: str, value: Any, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least or isinstance(value, bool):
        raise InputError(f"`{name}` is {value!r}. Give a whole number of at least {least}.")
    return number
