"""Takes the numbers, the gaps and the labels out of what people pass as data."""

import numbers
import os
from typing import Any

import numpy as np
from scipy import sparse

from lrcore.containers import variables
from lrcore.containers.frames import from_frame, is_frame, of_index
from lrcore.containers.layout import (
    Coordinate,
    Layout,
    SampleAxis,
    sample_axes_of,
    usable_names,
)
from lrcore.engine.blocks import Array
from lrcore.engine.sources import NUMERIC, ArraySource, EntrySource, unfolded_shape, working_dtype
from lrcore.errors import InputError


def is_dataset(data: Any) -> bool:
    return not is_frame(data) and hasattr(data, "data_vars")


def is_data_array(data: Any) -> bool:
    return not is_frame(data) and hasattr(data, "coords") and hasattr(data, "variable")


def unpack(data: Any, sample_axis: SampleAxis = None) -> tuple[Any, Layout]:
    """The values, which are still lazy or sparse if they were, and their layout."""
    if isinstance(data, str | os.PathLike):
        raise InputError("The data is a path. Load it first, or use `workers.decompose` on it.")
    if is_dataset(data):
        return _from_dataset(data, sample_axis)
    names, coordinates, attrs = None, {}, {}
    if is_frame(data):
        values, own = from_frame(data)
        names, coordinates, attrs = own.names, dict(own.coordinates), own.attrs
    elif is_data_array(data):
        values, names = data.data, usable_names(data.dims)
        coordinates, attrs = _coordinates(data), _attrs(data)
    else:
        values = data if sparse.issparse(data) or _is_lazy(data) else _as_array(data)
    unfolded_shape(values.shape)
    axes = sample_axes_of(sample_axis, names or (None,) * values.ndim)
    return values, Layout(tuple(values.shape), axes, names, coordinates, attrs)


def as_source(
    values: Any,
    layout: Layout,
    observed: Array | None = None,
    unstored: str | None = None,
    missing_value: float | None = None,
) -> ArraySource | EntrySource:
    if unstored not in (None, "missing", "zero"):
        raise InputError(f"`unstored` is {unstored!r}. Give 'missing' or 'zero'.")
    if sparse.issparse(values):
        if observed is not None:
            raise InputError("Sparse data says itself what is observed. Leave `mask` out.")
        values = values.T if layout.sample_axes == (1,) else values
        return EntrySource(values, unstored == "zero", missing_value)
    values = in_memory(values)
    if np.ma.is_masked(values):
        unmasked = ~np.ma.getmaskarray(values)
        observed = unmasked if observed is None else observed & unmasked
    observed = None if observed is None else layout.unfold(observed)
    return ArraySource(layout.unfold(np.asarray(values)), observed, missing_value)


def check_missing_value(given: object) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise InputError(f"`missing_value` is {given!r}. Give the number that marks gaps.")
    return float(given)


def in_memory(values: Any) -> Any:
    return np.asanyarray(values.compute() if _is_lazy(values) else values)


def as_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    mask = np.asarray(np.ma.filled(in_memory(mask), 0))
    if mask.shape != shape:
        raise InputError(f"The mask has shape {mask.shape}. Give it the data's shape, {shape}.")
    if mask.dtype != bool and (mask.dtype.kind not in "iuf" or ((mask != 0) & (mask != 1)).any()):
        raise InputError("The mask holds values other than 0 and 1. Use true for observed entries.")
    return np.asarray(mask, bool)


def _is_lazy(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def _as_array(data: Any) -> Array:
    try:
        if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
            return np.ma.array(data)
        return np.asanyarray(data)
    except ValueError as error:
        raise InputError(
            "The data's rows differ in length. Pad the short ones with NaN."
        ) from error


def _coordinates(array: Any) -> dict[str, Coordinate]:
    found, indexes = {}, {dim: array.indexes[dim] for dim in array.dims if dim in array.indexes}
    for name, one in array.coords.items():
        values = indexes.get(name, one.values)
        found[str(name)] = Coordinate(tuple(map(str, one.dims)), values, dict(one.attrs))
    for dim, index in indexes.items():
        if index.nlevels > 1:
            del found[str(dim)]
            found |= of_index(str(dim), index)
    return found


def _attrs(array: Any) -> dict[str, Any]:
    mapping = array.encoding.get("grid_mapping")  # xarray moves it there on reading.
    return dict(array.attrs) | ({"grid_mapping": mapping} if mapping else {})


def _from_dataset(dataset: Any, sample_axis: SampleAxis) -> tuple[Any, Layout]:
    bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
    arrays = {
        str(name): array
        for name, array in dataset.data_vars.items()
        if array.ndim and array.dtype.kind in NUMERIC and name not in bounds
    }
    if not arrays:
        raise InputError("The dataset holds no numeric arrays. Give one that does.")
    unfolded_shape((1, *(side for array in arrays.values() for side in array.shape)))
    samples = variables.sample_dims([array.dims for array in arrays.values()], sample_axis)
    # Variables that do not vary from sample to sample, such as a land mask, are left as they are.
    arrays = {name: one for name, one in arrays.items() if set(samples) <= set(one.dims)}
    parts = {
        name: Layout(one.shape, (0,), usable_names(one.dims), _coordinates(one), _attrs(one))
        for name, one in arrays.items()
    }
    layout = variables.stacked_layout(parts, samples)
    values = [one.data.astype(working_dtype(one.dtype), copy=False) for one in arrays.values()]
    return variables.join(layout, values), layout
