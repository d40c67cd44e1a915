"""Writes arrays that fit in memory, and attributes, in a form that any reader opens."""

import contextlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from lrcore.engine.blocks import Array
from workers.storage.bucket_store import zarr_store
from workers.storage.patience import patiently

CHUNK_ENTRIES = 1 << 20
# Floats barely compress, so speed decides.
FAST = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")


def add_array(
    group: zarr.Group,
    name: str,
    values: Array,
    dimensions: tuple[str, ...],
    attributes: dict[str, Any] | None = None,
) -> None:
    """Write an array that fits in memory, in chunks along its longest axis."""
    if values.dtype.kind == "S":
        values = np.strings.decode(values, errors="replace")
    if values.dtype.kind in "OU":
        values = values.astype(str).astype(np.dtypes.StringDType())
    patiently(
        group.create_array,
        name,
        overwrite=True,
        data=values,
        chunks=chunks_for(values.shape),
        dimension_names=dimensions,
        attributes=attributes,
        compressors=FAST if values.dtype.kind in "fc" else "auto",
    )


def chunks_for(shape: tuple[int, ...]) -> tuple[int, ...]:
    longest = max(shape, default=1)
    along = CHUNK_ENTRIES * longest // max(math.prod(shape), 1)
    return tuple(max(min(side, along) if side == longest else side, 1) for side in shape)


def plain_array(
    location: str,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: DTypeLike,
    fill: float = 0,
) -> zarr.Array[Any]:
    """Empty and uncompressed, for a job's own use."""
    array: zarr.Array[Any] = patiently(
        zarr.create_array,
        zarr_store(location),
        shape=shape,
        chunks=tuple(max(side, 1) for side in chunks),
        dtype=dtype,
        compressors=None,
        fill_value=fill,
        overwrite=True,
    )
    return array.with_config({"write_empty_chunks": True})


def portable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are valid JSON, and do not describe the store that they came from."""
    kept = {}
    for name, value in attributes.items():
        plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        with contextlib.suppress(ValueError, TypeError):
            if name not in ("_ARRAY_DIMENSIONS", "_FillValue"):
                kept[str(name)] = json.loads(json.dumps(plain, allow_nan=False))
    return kept
