"""Writes arrays that fit in memory, and attributes, in a form that any reader opens."""

import contextlib
import json
from typing import Any

import numpy as np
from zarr.codecs import BloscCodec

from lrcore.engine.blocks import Array
from workers.storage.patience import patiently

CHUNK_ENTRIES = 1 << 20
# Floats barely compress, so speed decides.
FAST = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")


def add_array(
    group: Any, name: str, values: Array, dimensions: tuple[str, ...], attributes: Any = None
) -> None:
    """Write an array that fits in memory, in chunks along its longest axis."""
    if values.dtype.kind == "S":
        values = np.strings.decode(values, errors="replace")
    if values.dtype.kind in "OU":
        values = values.astype(str).astype(np.dtypes.StringDType())
    longest = max(values.shape, default=1)
    along = CHUNK_ENTRIES * longest // max(values.size, 1)
    chunks = tuple(max(min(side, along) if side == longest else side, 1) for side in values.shape)
    patiently(
        group.create_array, name, overwrite=True, data=values, chunks=chunks,
        dimension_names=dimensions, attributes=attributes,
        compressors=FAST if values.dtype.kind == "f" else "auto",
    )  # fmt: skip


def portable(attributes: Any) -> dict[str, Any]:
    """Those that are valid JSON, and do not describe the store that they came from."""
    kept = {}
    for name, value in attributes.items():
        plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        with contextlib.suppress(ValueError, TypeError):
            if name not in ("_ARRAY_DIMENSIONS", "_FillValue"):
                kept[str(name)] = json.loads(json.dumps(plain, allow_nan=False))
    return kept
