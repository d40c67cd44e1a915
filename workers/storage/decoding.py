"""xarray's conventions for stored values, which Zarr itself does not apply."""

import base64
import struct
from typing import Any, NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.sources import working_dtype
from lrcore.errors import InputError


class Decoding(NamedTuple):
    dtype: np.dtype[Any]
    markers: tuple[float, ...] = ()  # Stored values that mean "missing".
    scale: float = 1.0
    offset: float = 0.0
    missing_value: float | None = None  # The user's marker, stored or decoded.
    unsigned: bool = False

    def apply(self, stored: Array) -> Array:
        markers = (*self.markers, *([] if self.missing_value is None else [self.missing_value]))
        with np.errstate(over="ignore"):  # Python floats compare at the stored precision.
            gaps = [stored == marker for marker in markers]
        if self.unsigned:
            stored = stored.astype(stored.dtype.str.replace("i", "u"))
        values = stored.astype(self.dtype, copy=False)
        if (self.scale, self.offset) != (1, 0):
            values = values * self.scale + self.offset
            if self.missing_value is not None:
                gaps.append(np.abs(values - self.missing_value) < abs(self.scale) / 2)
        for gap in gaps:
            values[gap] = np.nan
        return values


def decoding_of(array: Any, missing_value: float | None) -> Decoding:
    attributes = array.attrs
    try:
        markers = _numbers(attributes.get("_FillValue")) + _numbers(attributes.get("missing_value"))
        # Only in xarray's v2 stores does the fill value mark gaps; in a plain array it is data.
        from_xarray = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes
        if from_xarray and array.metadata.fill_value is not None and array.dtype.kind in "iuf":
            markers.append(np.asarray(array.metadata.fill_value).item())
        (scale,) = _numbers(attributes.get("scale_factor")) or [1.0]
        (offset,) = _numbers(attributes.get("add_offset")) or [0.0]
    except (ValueError, TypeError, struct.error) as error:
        raise InputError(
            "One of the attributes _FillValue, missing_value, scale_factor and add_offset is not "
            "a number. Correct or remove it."
        ) from error
    dtype = working_dtype(array.dtype)
    # An offset far above the step would leave float32 too few digits for the values.
    dtype = np.dtype(np.float64) if abs(offset) > 1e5 * abs(scale) else dtype
    unsigned = array.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
    known = tuple({marker for marker in markers if marker == marker})
    return Decoding(dtype, known, float(scale), float(offset), missing_value, unsigned)


def _numbers(value: Any) -> list[float]:
    if value is None:
        return []
    if isinstance(value, list):
        return [number for item in value for number in _numbers(item)]
    if isinstance(value, str) and value.endswith("="):  # How xarray writes a float in v3.
        return list(struct.unpack("<d", base64.b64decode(value)))
    return [value if isinstance(value, int) else float(value)]
