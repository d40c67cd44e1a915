"""Turns what people pass as data into a source."""

import os
from typing import Any

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array
from lrcore.engine.sources import ArraySource, EntrySource
from lrcore.errors import InputError


def as_source(data: Any, mask: Any = None) -> ArraySource | EntrySource:
    """Takes NumPy and masked arrays, pandas frames, xarray arrays, and SciPy sparse matrices."""
    if sparse.issparse(data):
        if mask is not None:
            raise InputError("Sparse data says itself what is observed. Leave `mask` out.")
        return EntrySource(data)
    if isinstance(data, str | os.PathLike):
        raise InputError("The data is a path. Load it first, or use `workers.decompose` on Zarr.")
    values = _as_array(data)
    observed = None if mask is None else as_mask(mask, values.shape)
    if np.ma.is_masked(data):
        unmasked = ~np.ma.getmaskarray(data)
        observed = unmasked if observed is None else observed & unmasked
    return ArraySource(values, observed)


def as_mask(mask: Any, shape: tuple[int, ...]) -> Array:
    mask = np.asarray(mask)
    if mask.shape != shape:
        raise InputError(f"The mask has shape {mask.shape}. Give it the data's shape, {shape}.")
    if mask.dtype != bool and (mask.dtype.kind not in "iuf" or ((mask != 0) & (mask != 1)).any()):
        raise InputError("The mask holds values other than 0 and 1. Use true for observed entries.")
    return np.asarray(mask, bool)


def _as_array(data: Any) -> Array:
    if hasattr(data, "data_vars"):
        choices = ", ".join(map(str, data.data_vars))
        raise InputError(f"The data is a whole dataset. Pick one variable: {choices}.")
    if hasattr(data, "columns") and hasattr(data, "select_dtypes"):
        return _frame_values(data)
    try:
        return np.asarray(data)
    except ValueError as error:
        raise InputError(
            "The data's rows differ in length. Pad the short ones with NaN."
        ) from error


def _frame_values(frame: Any) -> Array:
    others = [str(name) for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]
    if others:
        raise InputError(
            f"These columns are not numbers: {', '.join(others)}. "
            "Drop them, or move them to the index."
        )
    if len(set(frame.dtypes)) == 1 and isinstance(frame.dtypes.iloc[0], np.dtype):
        return np.asarray(frame.to_numpy())
    return np.asarray(frame.to_numpy(dtype=np.float64, na_value=np.nan))


def column_labels(data: Any) -> list[str] | None:
    """The columns' labels of a pandas table, or the last axis's of an xarray array."""
    labels = getattr(data, "columns", None)
    if hasattr(data, "dims"):
        labels = data.indexes.get(data.dims[-1])
    return None if labels is None else list(map(str, labels))
