"""An array's coordinates. They are copied as they are stored, and decoded by xarray when read."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import zarr

from lrcore.containers.layout import Coordinate
from lrcore.engine.blocks import Array, cut
from lrcore.errors import InputError
from workers.storage.decoding import decoding_for, encoded_fill, fill_marker
from workers.storage.long_arrays import LongArray, box_of, piece_length, pieces_of, stored_values
from workers.storage.opening import dimension_names
from workers.storage.patience import patiently
from workers.storage.small_arrays import FAST, portable
from workers.storage.stored import Stored
from workers.storage.text_chunks import TEXT, write_chunk

# No coordinate outnumbers the data that it describes, but for the corners of its cells. An array
# or a chunk that claims to, and is large, is something else.
CORNERS, SMALL = 64, 1 << 24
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
    """Read on first use, and long ones only as they are indexed.

    `aliases` gives the names of any that are stored under another.
    """

    def __init__(
        self,
        home: Stored,
        sizes: Mapping[str, int],
        listed: Sequence[str],
        aliases: Mapping[str, str] | None = None,
    ):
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
        most = max(CORNERS * math.prod(self._sizes.values()), SMALL)
        if not isinstance(array, zarr.Array) or max(array.size, math.prod(array.chunks)) > most:
            return None
        dims = dimension_names(array)
        sides = zip(dims, array.shape, strict=True)
        if not all(dim and self._sizes.get(dim, side) == side for dim, side in sides):
            return None
        attrs = portable(array.attrs)
        with contextlib.suppress(ValueError, TypeError):
            attrs |= {} if (marker := fill_marker(array)) is None else {"_FillValue": marker}
        values = stored_values(self._home, name)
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
    return _long_ids(raw) or _decoded_by_xarray(raw)


def _long_ids(raw: Coordinate) -> Coordinate | None:
    """As text: xarray makes room for gaps by turning integers into floats, which hold 53 bits."""
    values, marks = raw.values, {"_FillValue", "missing_value"}
    if values.dtype not in ("i8", "u8") or (_CODED - marks) & set(raw.attrs):
        return None
    markers = decoding_for(raw.attrs, values.dtype).markers

    def gaps(ids: Array) -> Array:
        return np.any([np.zeros(ids.shape, bool), *(ids == one for one in markers)], axis=0)

    def text(ids: Array) -> Array:
        return np.where(gaps(ids), "", ids.astype(str)).astype(TEXT)

    is_long = isinstance(values, LongArray)
    seen = np.append(values[:1000], values[-1000:]) if is_long else values
    if not ((np.abs(seen) > 2**53) & ~gaps(seen)).any():
        return None
    attrs = {name: value for name, value in raw.attrs.items() if name not in marks}
    if is_long:
        return Coordinate(raw.dims, values.converted(text, TEXT), attrs)
    return Coordinate(raw.dims, text(values) if gaps(values).any() else values, attrs)


def _decoded_by_xarray(raw: Coordinate) -> Coordinate:
    if isinstance(raw.values, LongArray):
        ends = np.array([raw.values[(at,) * raw.values.ndim] for at in (0, -1)])
        sample = _decoded_by_xarray(Coordinate(("entry",), ends, raw.attrs))
        decode = partial(_decoded_picks, ends, raw.attrs)
        return Coordinate(raw.dims, raw.values.converted(decode, sample.values.dtype), sample.attrs)
    import xarray

    dataset = xarray.Dataset({"\0": (raw.dims, raw.values, raw.attrs)})
    with warnings.catch_warnings(action="ignore"):
        try:
            found = xarray.decode_cf(dataset, decode_coords=False)["\0"].load()
        except (ValueError, OverflowError, ImportError):  # Such as "months since 1960".
            found = xarray.decode_cf(dataset, decode_times=False, decode_coords=False)["\0"]
    return Coordinate(raw.dims, found.values, dict(found.attrs))


def _decoded_picks(ends: Array, attrs: dict[str, Any], picks: Array) -> Array:
    """The range of the dates decides their type, so the axis's `ends` go with every piece."""
    values = _decoded_by_xarray(Coordinate(("entry",), np.append(ends, picks), attrs)).values
    return np.asarray(values[len(ends) :].reshape(picks.shape))


def encoded(one: Coordinate) -> Coordinate:
    """A coordinate from memory, in a type that can be stored."""
    values = np.asarray(one.values)
    if values.dtype.kind == "M" and values.ndim and max(values.shape) > piece_length(values.shape):
        return _as_counts(one._replace(values=values))
    is_calendar = values.dtype.kind == "O" and values.size and hasattr(values.flat[0], "calendar")
    if values.dtype.kind not in "mM" and not is_calendar:
        return one._replace(values=values)
    import xarray

    coders = xarray.coders
    coder = coders.CFTimedeltaCoder() if values.dtype.kind == "m" else coders.CFDatetimeCoder()
    made = coder.encode(xarray.Variable(one.dims, values, one.attrs))
    return Coordinate(one.dims, made.values, dict(made.attrs))


def _as_counts(dates: Coordinate) -> Coordinate:
    """Piece by piece: xarray would make several copies of them all."""
    from workers.storage.moments import UNITS, coarsest_unit

    values = dates.values
    unit = coarsest_unit(piece for _, piece in pieces_of(values))
    counts = LongArray(
        lambda run: values[box_of(values.shape, run)].astype(f"M8[{unit}]").view(np.int64),
        values.shape,
        np.dtype(np.int64),
    )
    attrs = {"units": f"{UNITS[unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return Coordinate(dates.dims, counts, dates.attrs | attrs)


def add_coordinate(group: zarr.Group, name: str, one: Coordinate) -> None:
    values = one.values if isinstance(one.values, LongArray) else np.asarray(one.values)
    attrs, kind, shape = portable(one.attrs), values.dtype.kind, values.shape
    if (marker := one.attrs.get("_FillValue")) is not None and kind in "iuf":
        attrs["_FillValue"] = encoded_fill(marker, values.dtype)
    is_text = kind in "SOUT"
    # One label is found by decoding its whole chunk, and text is the slower to decode.
    step = piece_length(shape or (1,)) * (1 if is_text else 4)
    chunks = [min(side, step) if k == np.argmax(shape) else side for k, side in enumerate(shape)]
    array = patiently(
        group.create_array,
        name,
        overwrite=True,
        shape=shape,
        chunks=tuple(max(side, 1) for side in chunks),
        dtype=TEXT if is_text else values.dtype,
        dimension_names=one.dims,
        attributes=attrs,
        compressors=FAST if kind in "iuf" else "auto",
    )
    write = partial(write_chunk, array) if is_text else array.__setitem__
    if not shape:
        patiently(write, (), values[...])
    # Text that is cut alike need not be decoded on its way.
    as_read = is_text and isinstance(values, LongArray) and values.step == step
    for run in cut(max(shape, default=0), step):
        box = box_of(shape, run)
        patiently(write, box, cast(LongArray, values).read(run) if as_read else values[box])
