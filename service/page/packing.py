"""Numbers as the page is sent them."""

import base64
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lrcore.containers.layout import Layout
from lrcore.containers.times import times_of
from lrcore.engine.blocks import Array
from lrcore.showing.arrangement import labels_at
from lrcore.showing.time_axis import Spacing

Json = dict[str, Any]


def packed(values: ArrayLike, dtype: DTypeLike = np.float32) -> Json:
    with np.errstate(over="ignore"):
        flat = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<"))
    return {"bytes": base64.b64encode(flat.data).decode(), "size": flat.itemsize}


def time_axis(layout: Layout, rows: Array) -> Json:
    found: Json = {"at": rows.tolist(), "labels": labels_at(layout, layout.sample_axes, rows)}
    if spacing := Spacing.of(rows, times_of(layout, rows)):
        found |= {"places": packed(spacing.places, np.float64), "holes": spacing.holes.tolist()}
    return found
