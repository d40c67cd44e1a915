"""The CF conventions for stored values, which neither Zarr nor HDF5 applies itself."""

import base64
import contextlib
import math
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import zarr

from lrcore.engine.blocks import Array
from lrcore.engine.sources import working_dtype
from lrcore.errors import InputError

UNBOUNDED = (-math.inf, math.inf)


class Decoding(NamedTuple):
    dtype: np.dtype
    markers: tuple[float, ...] = ()  # Stored values that mean "missing".
    scale: float = 1.0
    offset: float = 0.0
    missing_value: float | None = None  # The user's marker, stored or decoded.
    kind: str | None = None  # "u" or "i", if the integers are stored as the other.
    valid: tuple[float, float] = UNBOUNDED  # Stored values outside it are missing.

    @property
    def is_plain(self) -> bool:
        return self == Decoding(self.dtype)

    def apply(self, stored: Array) -> Array:
        markers = (*self.markers, *([] if self.missing_value is None else [self.missing_value]))
        with np.errstate(over="ignore"):  # Python floats compare at the stored precision.
            gaps = [stored == marker for marker in markers]
        if self.kind:
            stored = stored.astype(f"{self.kind}{stored.itemsize}")
            gaps += [stored == marker for marker in markers]
        if self.valid != UNBOUNDED:
            with np.errstate(over="ignore"):
                gaps.append((stored < self.valid[0]) | (stored > self.valid[1]))
        values = stored.astype(self.dtype, copy=False)
        if (self.scale, self.offset) != (1, 0):
            values = values * self.scale + self.offset
            if self.missing_value is not None:
                gaps.append(np.abs(values - self.missing_value) < abs(self.scale) / 2)
        for gap in gaps:
            values[gap] = np.nan
        return values


def decoding_of(array: zarr.Array, missing_value: float | None, is_image: bool = False) -> Decoding:
    """OME-Zarr names its dimensions as xarray does, but an image's fill value is black."""
    return decoding_for(array.attrs, array.dtype, missing_value, None if is_image else array)


def decoding_for(
    attributes: Mapping[str, Any],
    stored: np.dtype,
    missing_value: float | None = None,
    array: Any = None,
) -> Decoding:
    try:
        markers = _numbers(attributes.get("missing_value"))
        markers += _numbers(None if array is None else fill_marker(array))
        markers += _numbers(attributes.get("_FillValue"))
        (scale,) = _numbers(attributes.get("scale_factor")) or [1.0]
        (offset,) = _numbers(attributes.get("add_offset")) or [0.0]
    except (ValueError, TypeError, struct.error) as error:
        raise InputError(
            "One of the attributes _FillValue, missing_value, scale_factor and add_offset is not "
            "a number. Correct or remove it."
        ) from error
    dtype = working_dtype(stored)
    # An offset far above the step would leave float32 too few digits for the values.
    dtype = np.dtype(np.float64) if abs(offset) > 1e5 * abs(scale) else dtype
    flipped = {("i", "true"): "u", ("u", "false"): "i"}
    kind = flipped.get((stored.kind, str(attributes.get("_Unsigned")).lower()))
    known = tuple({marker for marker in markers if marker == marker})
    unflipped = np.dtype(f"{kind}{stored.itemsize}") if kind else stored
    valid = _valid_range(attributes, unflipped, scale, offset)
    return Decoding(dtype, known, float(scale), float(offset), missing_value, kind, valid)


def _valid_range(
    attributes: Mapping[str, object], stored: np.dtype[np.generic], scale: float, offset: float
) -> tuple[float, float]:
    """In stored values. Limits that are not numbers say nothing, as in the NetCDF library."""
    low, high = UNBOUNDED
    with contextlib.suppress(ValueError, TypeError, struct.error):
        (low,) = _numbers(attributes.get("valid_min"))
    with contextlib.suppress(ValueError, TypeError, struct.error):
        (high,) = _numbers(attributes.get("valid_max"))
    with contextlib.suppress(ValueError, TypeError, struct.error):
        low, high = _numbers(attributes.get("valid_range"))
    if stored.kind not in "iu":
        return low, high
    span = 1 << 8 * stored.itemsize
    given = [limit for limit in (low, high) if math.isfinite(limit)]
    if (scale, offset) != (1, 0) and scale and any(isinstance(one, float) for one in given):
        # Against CF, many files give the limits of packed integers as unpacked floats.
        reach = span if stored.kind == "u" else span / 2
        packed = sorted((limit - offset) / scale for limit in (low, high))
        within = all(abs(limit) < 1.01 * reach for limit in packed if math.isfinite(limit))
        if within or not all(limit % 1 == 0 and abs(limit) <= reach for limit in given):
            return packed[0] - 0.5, packed[1] + 0.5
    if stored.kind == "u" and "_Unsigned" in attributes:  # The limits are signed, like the data.
        low, high = (limit + span if -span < limit < 0 else limit for limit in (low, high))
    return low, high


def fill_marker(array: zarr.Array) -> Any:
    """The stored value that xarray takes for a gap. In a plain array, the fill value is data."""
    if array.dtype.kind not in "iuf":
        return None
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:
        fill = array.metadata.fill_value
        if fill is not None:
            return np.asarray(fill).item()
    return next(iter(_numbers(array.attrs.get("_FillValue"))), None)


def encoded_fill(marker: Any, dtype: np.dtype) -> Any:
    """As xarray expects `_FillValue` in version 3."""
    return (
        base64.b64encode(struct.pack("<d", marker)).decode() if dtype.kind == "f" else int(marker)
    )


def _numbers(value: Any) -> list[float]:
    if value is None:
        return []
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    if isinstance(value, str) and value.endswith("="):  # How xarray writes a float in v3.
        return list(struct.unpack("<d", base64.b64decode(value)))
    return [value if isinstance(value, int) else float(value)]
