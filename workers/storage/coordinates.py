"""An array's coordinates. They are copied as they are stored, and decoded by xarray when read."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from lrcore.containers.layout import Coordinate
from lrcore.errors import InputError
from workers.storage.decoding import encoded_fill, fill_marker
from workers.storage.opening import dimension_names
from workers.storage.small_arrays import add_array, portable
from workers.storage.stored import Stored

LARGEST = 1 << 24
_CODED = {
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "units",
    "dtype",
}


class StoredCoordinates(Mapping[str, Coordinate]):
    """Read on first use. `aliases` gives the names of any that are stored under another."""

    def __init__(
        self, home: Stored, sizes: Mapping[str, int], listed: Sequence[str],
        aliases: Mapping[str, str] | None = None,
    ):  # fmt: skip
        self._home, self._sizes, self._listed, self._aliases = home, sizes, listed, aliases or {}

    @cached_property
    def raw(self) -> dict[str, Coordinate]:
        found: dict[str, Coordinate] = {}
        wanted = list(dict.fromkeys([*self._sizes, *self._listed]))
        for name in wanted:
            if one := self._read(name):
                found[self._aliases.get(name, name)] = one
                bounds = one.attrs.get("bounds")
                wanted += [bounds] if isinstance(bounds, str) and bounds not in wanted else []
        for one in found.values():
            if str(one.attrs.get("bounds")) not in found:
                one.attrs.pop("bounds", None)
        return found

    def _read(self, name: str) -> Coordinate | None:
        if "/" in name or name.startswith("."):
            return None
        try:
            array = self._home.open(name)
        except InputError:
            return None
        if not isinstance(array, zarr.Array) or max(array.size, math.prod(array.chunks)) > LARGEST:
            return None
        dims = dimension_names(array)
        sides = zip(dims, array.shape, strict=True)
        if not all(dim and self._sizes.get(dim, side) == side for dim, side in sides):
            return None
        attrs = portable(array.attrs)
        with contextlib.suppress(ValueError, TypeError):
            attrs |= {} if (marker := fill_marker(array)) is None else {"_FillValue": marker}
        values = self._home.read(array, tuple(slice(0, side) for side in array.shape))
        return Coordinate(
            tuple(self._aliases.get(str(dim), str(dim)) for dim in dims), values, attrs
        )

    @cached_property
    def _decoded(self) -> dict[str, Coordinate]:
        return {name: decoded(one) for name, one in self.raw.items()}

    def __getitem__(self, name: str) -> Coordinate:
        return self._decoded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.raw)

    def __len__(self) -> int:
        return len(self.raw)


def raw_of(coordinates: Mapping[str, Coordinate]) -> Mapping[str, Coordinate]:
    return coordinates.raw if isinstance(coordinates, StoredCoordinates) else coordinates


def decoded(raw: Coordinate) -> Coordinate:
    if not _CODED & set(raw.attrs) or raw.values.dtype.kind not in "iuf":
        return raw
    import xarray

    dataset = xarray.Dataset({"\0": (raw.dims, raw.values, raw.attrs)})
    with warnings.catch_warnings(action="ignore"):
        try:
            found = xarray.decode_cf(dataset, decode_coords=False)["\0"].load()
        except (ValueError, OverflowError, ImportError):  # Such as "months since 1960".
            found = xarray.decode_cf(dataset, decode_times=False, decode_coords=False)["\0"]
    return Coordinate(raw.dims, found.values, dict(found.attrs))


def encoded(one: Coordinate) -> Coordinate:
    """A coordinate from memory, in a type that can be stored."""
    values = np.asarray(one.values)
    is_calendar = values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar")
    if values.dtype.kind not in "mM" and not is_calendar:
        return one._replace(values=values)
    import xarray

    coders = xarray.coders
    coder = coders.CFTimedeltaCoder() if values.dtype.kind == "m" else coders.CFDatetimeCoder()
    made = coder.encode(xarray.Variable(one.dims, values, one.attrs))
    return Coordinate(one.dims, made.values, dict(made.attrs))


def add_coordinate(group: Any, name: str, one: Coordinate) -> None:
    values, attrs = np.asarray(one.values), portable(one.attrs)
    if (marker := one.attrs.get("_FillValue")) is not None and values.dtype.kind in "iuf":
        attrs["_FillValue"] = encoded_fill(marker, values.dtype)
    add_array(group, name, values, one.dims, attrs)
