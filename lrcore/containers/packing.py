"""Gives values back in the container that the data came in."""

from typing import Any

import numpy as np

from lrcore.containers import variables
from lrcore.containers.frames import is_frame, like_frame
from lrcore.containers.layout import Layout
from lrcore.containers.unpacking import is_data_array, is_dataset
from lrcore.engine.blocks import Array


def like(data: Any, values: Array, layout: Layout, untouched: tuple[int, ...] = ()) -> Any:
    """`values` has the layout's shape, and NaN for gaps. A frame's `untouched` columns are its own,
    in their own types."""
    if is_dataset(data):
        parts = variables.split(layout, values)
        return data.assign(
            {
                name: _like_data_array(data[name], parts[str(name)])
                for name in data.data_vars
                if str(name) in parts
            }
        )
    if is_data_array(data):
        return _like_data_array(data, values)
    if is_frame(data):
        return like_frame(data, values, untouched if layout.sample_axes == (0,) else ())
    return _like_array(data, values)


def _like_array(data: Any, values: Array) -> Any:
    if np.ma.isMaskedArray(getattr(data, "_meta", data)):
        values = np.ma.masked_invalid(values)
    if hasattr(data, "__dask_graph__"):

        def block(old: Any, block_info: Any) -> Array:
            return values[tuple(slice(*span) for span in block_info[0]["array-location"])]

        return data.map_blocks(block, meta=values[(slice(0),) * values.ndim], dtype=values.dtype)
    return values


def _like_data_array(data: Any, values: Array) -> Any:
    made = data.copy(deep=False, data=_like_array(data.data, values))
    # Saved with the old packing, fills would be rounded, and might not fit its range.
    packing = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
    made.encoding = {key: value for key, value in data.encoding.items() if key not in packing}
    return made
