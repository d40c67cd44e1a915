"""Sources that read from Zarr. They hold only locations, so they are cheap to send to a worker."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from lrcore.containers.unpacking import as_mask
from lrcore.engine.blocks import Array, Index, cut
from lrcore.engine.sources import entries_to_csr, refuse_infinite, take, unfolded_shape
from lrcore.errors import InputError
from workers.storage.decoding import Decoding, decoding_of
from workers.storage.locations import Roots
from workers.storage.opening import (
    ENTRY_ARRAYS,
    dimension_names,
    find_variable,
    multiscales,
    open_node,
)
from workers.storage.unfolding import Box, Grid, boxes, spans

READ_ENTRIES = 1 << 22
LABELS = "labels"  # A lone array has no siblings, so `convert` keeps its coordinates in this group.


@dataclass(frozen=True)
class Stored:
    location: str
    path: str
    roots: Roots

    def open(self, member: str = "") -> Any:
        return open_node(self.location, self.roots, f"{self.path}/{member}".strip("/"))

    def parent(self) -> "Stored | None":
        return (
            Stored(self.location, self.path.rpartition("/")[0], self.roots) if self.path else None
        )

    def coordinates(self) -> "Stored":
        """The group that holds this array's coordinates, if it has any."""
        return self.parent() or Stored(self.location, LABELS, self.roots)

    def read(self, array: Any, box: Box) -> Array:
        try:
            return np.asarray(array[box])
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise InputError(
                f"Chunk {_broken_chunk(array, box)} of {self.location} cannot be read "
                f"({type(error).__name__}: {error}). Restore it, or write the array again."
            ) from error


def _broken_chunk(array: Any, box: Box) -> str:
    sizes = array.shards or array.chunks
    ranges = (range(s.start // n, -(-s.stop // n)) for s, n in zip(box, sizes, strict=True))
    for index in itertools.product(*ranges):
        try:
            array[tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sizes, strict=True))]
        except Exception:
            return f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")
    return "(unknown)"


@dataclass(frozen=True)
class ZarrSource:
    stored: Stored
    grid: Grid
    decoding: Decoding
    dimensions: tuple[str | None, ...]
    chunk_bytes: int
    mask: Stored | None = None
    entries: None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.unfolded

    @property
    def full_shape(self) -> tuple[int, ...]:
        """With the samples first."""
        return (self.shape[0], *self.grid.features)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.decoding.dtype

    def read(self, rows: Index, columns: Index) -> Array:
        array, mask = self.stored.open(), self.mask and self.mask.open()
        chunk_rows, chunk_columns = self.grid.chunk_extent
        across = list(spans(columns, chunk_columns, READ_ENTRIES // chunk_rows))
        widest = max(span.stored.stop - span.stored.start for span in across)
        down = list(spans(rows, chunk_rows, READ_ENTRIES // widest))
        out = np.empty((down[-1].target.stop, across[-1].target.stop), self.dtype)
        for row, column in itertools.product(down, across):
            values = self._unfolded(self.stored, array, row.stored, column.stored)
            values = self.decoding.apply(take(values, row.picks, column.picks))
            if self.mask:
                observed = self._unfolded(self.mask, mask, row.stored, column.stored)
                values[~as_mask(take(observed, row.picks, column.picks), values.shape)] = np.nan
            if len(down) == len(across) == 1:
                out = values
            else:
                out[row.target, column.target] = values
        if array.dtype.kind == "f" or self.decoding.scale != 1:
            refuse_infinite(out, rows, columns, self.grid.shape, self.grid.axis)
        return out

    def _unfolded(self, stored: Stored, array: Any, rows: slice, columns: slice) -> Array:
        grid = self.grid
        parts = [
            np.moveaxis(stored.read(array, grid.stored(rows, box)), grid.axis, 0)
            for box in boxes(columns.start, columns.stop, grid.features)
        ]
        parts = [part.reshape(len(part), -1) for part in parts]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


@dataclass(frozen=True)
class ZarrEntries:
    """A group of `row`, `col` and `value`. They are in no order, so each read scans them all."""

    stored: Stored
    shape: tuple[int, int]
    decoding: Decoding
    entries: int
    chunk_bytes: int
    dimensions: tuple[None, None] = (None, None)

    @property
    def full_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.decoding.dtype

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, (1, 1), 0)

    def read(self, rows: Index, columns: Index) -> Any:
        arrays = [self.stored.open(name) for name in ENTRY_ARRAYS]
        wanted = [np.zeros(length, bool) for length in self.shape]
        wanted[0][rows], wanted[1][columns] = True, True
        (height, width), found = self.shape, []
        for part in cut(self.entries, max(READ_ENTRIES // 2, arrays[2].chunks[0])):
            row, col, value = (self.stored.read(array, (part,)) for array in arrays)
            if min(row.min(), col.min()) < 0 or row.max() >= height or col.max() >= width:
                raise InputError(
                    f"An entry lies outside the shape {self.shape}. Count rows and columns from 0."
                )
            keep = wanted[0][row] & wanted[1][col]
            found.append((row[keep], col[keep], self.decoding.apply(value[keep])))
        row, col, value = (np.concatenate(field) for field in zip(*found, strict=True))
        return take(entries_to_csr(row, col, value, self.shape), rows, columns)


Input = ZarrSource | ZarrEntries


def open_input(
    location: str, roots: Roots = None, variable: str | None = None,
    sample_axis: int | str | None = None, missing_value: float | None = None,
    mask: str | None = None,
) -> Input:  # fmt: skip
    """Reads metadata alone."""
    stored = Stored(location, find_variable(location, roots, variable), roots)
    node = stored.open()
    if isinstance(node, zarr.Group):
        if mask or sample_axis not in (None, 0):
            raise InputError("A group of observed entries takes no `mask` or `sample_axis`.")
        return _open_entries(stored, node, missing_value)
    unfolded_shape(node.shape)
    if min(node.chunks) < 1:
        raise InputError(f"{location} has chunks of shape {node.chunks}. Write it again.")
    decoding, names = decoding_of(node, missing_value), _names(stored, node)
    grid = Grid(node.shape, node.chunks, _axis(sample_axis, names))
    masked, chunk_bytes = None, _chunk_bytes(node)
    if mask:
        masked = Stored(mask, find_variable(mask, roots, None), roots)
        array = masked.open()
        if getattr(array, "shape", None) != node.shape or array.dtype.kind not in "biuf":
            raise InputError(f"The mask must be true or false in the data's shape, {node.shape}.")
        chunk_bytes = max(chunk_bytes, _chunk_bytes(array))
    return ZarrSource(stored, grid, decoding, names, chunk_bytes, masked)


def _chunk_bytes(array: Any) -> int:
    return int(math.prod(array.chunks) * array.dtype.itemsize)


def _names(stored: Stored, array: Any) -> tuple[str | None, ...]:
    names, parent = dimension_names(array), stored.parent()
    scales = parent and not any(names) and multiscales(parent.open())
    if scales and len(scales.get("axes", ())) == array.ndim:
        return tuple(str(a.get("name") if isinstance(a, dict) else a) for a in scales["axes"])
    return names


def _axis(sample_axis: int | str | None, names: tuple[str | None, ...]) -> int:
    if isinstance(sample_axis, str) and sample_axis in names:
        return names.index(sample_axis)
    if not isinstance(sample_axis, str) and -len(names) <= (sample_axis or 0) < len(names):
        return (sample_axis or 0) % len(names)
    choices = ", ".join([*(name for name in names if name), f"0 to {len(names) - 1}"])
    raise InputError(f"There is no axis {sample_axis!r}. Set `sample_axis` to one of: {choices}.")


def _open_entries(stored: Stored, group: Any, missing_value: float | None) -> ZarrEntries:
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
    return ZarrEntries(stored, (shape[0], shape[1]), decoding, value.shape[0], largest)
