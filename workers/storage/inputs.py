"""Opens a job's input from its metadata alone: the source of its numbers, and its layout."""

import contextlib
import math
from typing import Any, NamedTuple

import zarr

from lrcore.containers.layout import Layout, SampleAxis, Variable, sample_axes_of, usable_names
from lrcore.containers.variables import are_alike
from lrcore.engine.sources import unfolded_shape
from lrcore.errors import InputError
from workers.storage import locations
from workers.storage.coordinates import StoredCoordinates
from workers.storage.decoding import decoding_of
from workers.storage.locations import Roots
from workers.storage.opening import (
    ENTRY_ARRAYS,
    dimension_names,
    find_variable,
    multiscales,
    open_node,
)
from workers.storage.small_arrays import portable
from workers.storage.stored import MARK, Stored
from workers.storage.unfolding import Grid
from workers.storage.zarr_sources import Input, ZarrEntries, ZarrSource


class Selection(NamedTuple):
    """What a job says about how to read its input. `mask` is a location."""

    variable: str | None = None
    sample_axis: SampleAxis = None
    missing_value: float | None = None
    mask: str | None = None
    unstored: str | None = None


def open_input(location: str, roots: Roots = None, selection: Selection | None = None) -> Input:
    variable, sample_axis, missing_value, mask, unstored = selection or Selection()
    stored = _within_its_group(Stored(location, find_variable(location, roots, variable), roots))
    node = stored.open()
    origin = origin_of(node)
    if origin.get("variables") and not are_alike(variables_of(origin)):
        sample_axis = list(range(node.ndim - 1))  # It was settled when they were flattened.
    sample_axis = origin.get("sample_axis") if sample_axis is None else sample_axis
    if isinstance(node, zarr.Group):
        if mask:
            raise InputError("Sparse data says itself what is observed. Leave `mask` out.")
        zeros = (unstored or origin.get("unstored")) == "zero"
        return _open_entries(stored, node, sample_axis, missing_value, zeros)
    unfolded_shape(node.shape)
    if min(node.chunks) < 1:
        raise InputError(f"{location} has chunks of shape {node.chunks}. Write it again.")
    parent = stored.parent()
    scales = multiscales(parent.open()) if parent else None
    decoding, names = decoding_of(node, missing_value, bool(scales)), _names(node, scales)
    grid = Grid(node.shape, sample_axes_of(sample_axis, names), chunks=node.chunks)
    masked, chunk_bytes = None, _chunk_bytes(node)
    if mask:
        masked = Stored(mask, find_variable(mask, roots, None), roots)
        array = masked.open()
        if getattr(array, "shape", None) != node.shape or array.dtype.kind not in "biuf":
            raise InputError(f"The mask must be true or false in the data's shape, {node.shape}.")
        chunk_bytes = max(chunk_bytes, _chunk_bytes(array))
    return ZarrSource(stored, grid, decoding, names, chunk_bytes, masked)


def layout_of(source: Input) -> Layout:
    node, names = source.stored.open(), usable_names(source.dimensions)
    parent, origin = source.stored.parent(), origin_of(node)
    mentions = [node.attrs.get(key, "") for key in ("coordinates", "grid_mapping")]
    listed = " ".join(map(str, mentions)).replace(":", " ").split()
    if parent:  # xarray lists some there that it attaches to every variable they fit.
        listed += str(parent.open().attrs.get("coordinates", "")).split()
    sizes = dict(zip(names or (), source.grid.shape, strict=False))
    coordinates = StoredCoordinates(source.stored.coordinates(), sizes, listed) if names else {}
    own = {"columns", "shape"} if origin or source.stored_entries else set()
    attrs = {key: value for key, value in portable(node.attrs).items() if key not in {MARK, *own}}
    return Layout(
        source.grid.shape, source.grid.sample_axes, names, coordinates, attrs, variables_of(origin)
    )


def origin_of(node: zarr.Array | zarr.Group) -> dict[str, Any]:
    """What `convert` recorded of the file that it read, if it made this array."""
    origin = node.attrs.get(MARK)
    return origin if isinstance(origin, dict) else {}


def describe_origin(source: Input) -> dict[str, Any]:
    """That record; or for any other array, its name and its group's attributes."""
    parent = source.stored.parent()
    attrs = portable(parent.open().attrs) if parent else {}
    # These describe the group's own members.
    attrs = {
        k: v for k, v in attrs.items() if k not in ("coordinates", "multiscales", "ome", "omero")
    }
    own: dict[str, object] = {"name": source.stored.path.rpartition("/")[2] or None, "attrs": attrs}
    node = source.stored.open()
    if (
        isinstance(node, zarr.Array)
        and node.dtype in ("u1", "u2")
        and (source.decoding.scale, source.decoding.offset) == (1, 0)
    ):
        own["bits"] = 8 * node.dtype.itemsize  # An export to video keeps them.
    return own | origin_of(node)


def variables_of(origin: dict[str, Any]) -> tuple[Variable, ...]:
    return tuple(
        Variable(name, tuple(dims), tuple(shape), attrs)
        for name, dims, shape, attrs in origin.get("variables", ())
    )


def _within_its_group(stored: Stored) -> Stored:
    """An array that is named by its own path has its coordinates and conventions beside it."""
    parent, _, name = stored.location.rpartition("/")
    if stored.path or not parent or origin_of(stored.open()):
        return stored
    with contextlib.suppress(InputError):
        group = open_node(locations.resolve(parent, stored.roots), stored.roots)
        inner = Stored(parent, name, stored.roots)
        if isinstance(group, zarr.Group) and isinstance(inner.open(), zarr.Array):
            return inner
    return stored


def _chunk_bytes(array: zarr.Array) -> int:
    return int(math.prod(array.chunks) * array.dtype.itemsize)


def _names(array: zarr.Array, scales: dict[str, Any] | None) -> tuple[str | None, ...]:
    names = dimension_names(array)
    if scales and not any(names) and len(scales.get("axes", ())) == array.ndim:
        return tuple(str(a.get("name") if isinstance(a, dict) else a) for a in scales["axes"])
    return names


def _open_entries(
    stored: Stored,
    group: zarr.Group,
    sample_axis: SampleAxis,
    missing_value: float | None,
    zeros: bool,
) -> ZarrEntries:
    row, col, value = arrays = [stored.open(name) for name in ENTRY_ARRAYS]
    shape = group.attrs.get("shape")
    if not (
        isinstance(shape, list)
        and len(shape) == 2
        and all(isinstance(side, int) and side > 0 for side in shape)
        and all(isinstance(array, zarr.Array) and array.ndim == 1 for array in arrays)
        and row.shape == col.shape == value.shape != (0,)
        and {row.dtype.kind, col.dtype.kind} <= {"i", "u"}
    ):
        raise InputError(
            "Observed entries need 1-D arrays `row`, `col` (integers) and `value` of one length, "
            "and the attribute `shape` as [rows, columns]."
        )
    decoding, largest = decoding_of(value, missing_value), max(map(_chunk_bytes, arrays))
    names = tuple(origin_of(group).get("dimensions") or (None, None))
    grid = Grid(tuple(shape), sample_axes_of(sample_axis, names), chunks=(1, 1))
    return ZarrEntries(stored, grid, decoding, names, largest, value.shape[0], zeros)
