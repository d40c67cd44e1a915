"""Dates and times as text, in the forms that pandas gives them, but many times as fast."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from pyarrow import compute

from lrcore.engine.blocks import Array

UNITS = {
    "D": "days",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}


def coarsest_unit(pieces: Iterable[Array]) -> str:
    """That holds every one of some dates, or of some durations."""
    units = list(UNITS)
    for piece in pieces:
        while units[1:] and not _are_whole(piece, units[0]).all():
            del units[0]
    return units[0]


def text_in(moments: Array, unit: str) -> pa.Array:
    """All with the same digits. A missing one is empty."""
    return pa.array(moments.astype(f"M8[{unit}]"), from_pandas=True).cast(pa.string()).fill_null("")


def text_of_each(moments: Array) -> pa.Array:
    """As `str(Timestamp)`: each with no decimals, or six, or nine."""
    text = text_in(moments, "s")
    for coarser, unit in (("s", "us"), ("us", "ns")):
        if (finer := ~_are_whole(moments, coarser)).any():
            text = compute.replace_with_mask(text, finer, text_in(moments[finer], unit))
    return text


def _are_whole(values: Array, unit: str) -> Array:
    return np.asarray((values.astype(f"{values.dtype.kind}8[{unit}]") == values) | np.isnat(values))
