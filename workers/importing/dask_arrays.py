"""Stores a Dask array or an xarray object once, since every pass would otherwise compute it."""

import hashlib
import zlib
from typing import Any

import dask.array
import numpy as np
import zarr

from lrcore.containers.answers import attrs_for
from lrcore.containers.layout import SampleAxis
from lrcore.containers.unpacking import is_dataset, unpack
from lrcore.engine.blocks import Array
from lrcore.engine.run import Report
from lrcore.engine.sources import working_dtype
from lrcore.errors import InputError
from workers.importing.conversion import chunk_shape, describe
from workers.importing.loaded import Loaded, Options
from workers.importing.several import described
from workers.storage import locations
from workers.storage.bucket_store import zarr_store
from workers.storage.coordinates import encoded


class ArrayInput:
    def __init__(
        self, data: Any, variable: str | list[str] | None, sample_axis: SampleAxis, client: Any
    ):
        self._origin = {"attrs": data.attrs if is_dataset(data) else {}}
        if names := Options(variable).variables:
            data = _chosen(data, names)
        if not is_dataset(data) and np.isnan(data.shape).any():
            raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() first.")
        self._values, self._layout = unpack(data, sample_axis)
        self._dtype, self._client = working_dtype(self._values.dtype), client
        name = data.name if hasattr(data, "variable") and not is_dataset(data) else None
        self._origin |= {"name": name and str(name)} | described(self._layout)

    def store(self, location: str, progress: Report) -> str:
        """Returns a digest of the values: a graph's name does not change when its files do."""
        layout, array = self._layout, self._values
        if not isinstance(array, dask.array.Array):
            array = dask.array.from_array(
                array, chunk_shape(len(array), array.shape[1:], array.itemsize)
            )
        if isinstance(array._meta, np.ma.MaskedArray):
            array = dask.array.ma.filled(array.astype(self._dtype), np.nan)
        array = array.rechunk(array.chunksize)
        locations.remove(location)
        stored = zarr.create_array(
            zarr_store(location),
            shape=array.shape,
            chunks=array.chunksize,
            dtype=array.dtype,
            dimension_names=layout.names,
        )
        sums = array.map_blocks(
            _store_block,
            stored,
            chunks=(1,) * array.ndim,
            meta=np.empty((0,) * array.ndim, np.uint32),
        ).compute(scheduler=self._client)
        coordinates = {name: encoded(one) for name, one in layout.coordinates.items()}
        attributes = attrs_for("cleaned", layout.attrs)
        describe(
            stored,
            location,
            Loaded(coordinates=coordinates, attributes=attributes, origin=self._origin),
            Options(),
        )
        return hashlib.sha256(f"{array.chunks} {array.dtype}".encode() + sums.tobytes()).hexdigest()


def _chosen(data: Any, names: list[str]) -> Any:
    known = list(map(str, getattr(data, "data_vars", ())))
    if absent := [name for name in names if name not in known]:
        raise InputError(
            f"There is no variable {absent[0]!r}. The input holds: {', '.join(known) or 'none'}."
        )
    return data[names] if names[1:] else data[names[0]]


def _store_block(block: Array, stored: Any, block_info: Any) -> Array:
    block = np.ma.filled(block, np.nan) if block.dtype.kind == "f" else block
    stored[tuple(slice(*span) for span in block_info[0]["array-location"])] = block
    return np.full((1,) * block.ndim, zlib.crc32(np.ascontiguousarray(block).data), np.uint32)
