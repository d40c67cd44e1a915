"""The second stage's model, as it is kept with a result: an .npz of plain arrays, as bytes."""

import io
from typing import Any

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from lrcore.normal.model import Normal

NAME = "normal"  # Of the array, and of its attribute, among the result's details.
FORMAT_VERSION = 1


def packed(normal: Normal, inherited: Array | None) -> tuple[Array, dict[str, Any]]:
    """The bytes, and the attribute."""
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **normal.to_arrays())
    turn = None if inherited is None else inherited.tolist()
    about = {"format_version": FORMAT_VERSION, "ordered": normal.ordered, "inherited": turn}
    return np.frombuffer(content.getbuffer(), np.uint8), about


def unpacked(content: Array, about: dict[str, Any]) -> Normal:
    if about["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"This result's model of normal data has format {about['format_version']}, and this "
            f"lrcore reads up to {FORMAT_VERSION}. Upgrade lrcore."
        )
    with np.load(io.BytesIO(content.tobytes()), allow_pickle=False) as arrays:
        return Normal.from_arrays(dict(arrays))
