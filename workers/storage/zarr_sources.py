"""Sources that read from Zarr. They hold only locations, so they are cheap to send to a worker."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from lrcore.containers.unpacking import as_mask
from lrcore.engine.blocks import Array, Index, Values, cut
from lrcore.engine.sources import among, entries_to_csr, refuse_infinite, take, without
from lrcore.errors import InputError
from workers.storage.decoding import Decoding
from workers.storage.opening import ENTRY_ARRAYS
from workers.storage.stored import Stored
from workers.storage.unfolding import Grid, spans

READ_ENTRIES = 1 << 22


@dataclass(frozen=True)
class _InZarr:
    stored: Stored
    grid: Grid
    decoding: Decoding
    dimensions: tuple[str | None, ...]
    chunk_bytes: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.unfolded

    @property
    def full_shape(self) -> tuple[int, ...]:
        """With the samples first."""
        return self.grid.stacked

    @property
    def dtype(self) -> np.dtype:
        return self.decoding.dtype


@dataclass(frozen=True)
class ZarrSource(_InZarr):
    mask: Stored | None = None
    hidden: tuple[int, ...] = ()  # Columns that read as gaps.
    entries = stored_entries = None

    def read(self, rows: Index, columns: Index) -> Array:
        array = self.stored.open()
        read_mask = self.mask and partial(self.mask.read, self.mask.open())
        chunk_rows, chunk_columns = self.grid.chunk_extent
        across = list(spans(columns, chunk_columns, READ_ENTRIES // chunk_rows))
        widest = max(span.stored.stop - span.stored.start for span in across)
        down = list(spans(rows, chunk_rows, READ_ENTRIES // widest))
        out = np.empty((down[-1].target.stop, across[-1].target.stop), self.dtype)
        for row, column in itertools.product(down, across):
            values = self.grid.read(partial(self.stored.read, array), row.stored, column.stored)
            values = self.decoding.apply(take(values, row.picks, column.picks))
            if read_mask:
                observed = self.grid.read(read_mask, row.stored, column.stored)
                values[~as_mask(take(observed, row.picks, column.picks), values.shape)] = np.nan
            if len(down) == len(across) == 1:
                out = values
            else:
                out[row.target, column.target] = values
        out = without(out, among(columns, self.hidden, self.shape[1]))
        if array.dtype.kind in "fc" or self.decoding.scale != 1:
            refuse_infinite(out, rows, columns, self.shape)
        return out


@dataclass(frozen=True)
class ZarrEntries(_InZarr):
    """A group of `row`, `col` and `value`. They are in no order, so each read scans them all."""

    stored_entries: int
    zeros: bool  # What is not stored is 0, not missing.

    @property
    def entries(self) -> int | None:
        return None if self.zeros else self.stored_entries

    def read(self, rows: Index, columns: Index) -> Values:
        arrays = [self.stored.open(name) for name in ENTRY_ARRAYS]
        wanted = [np.zeros(length, bool) for length in self.shape]
        wanted[0][rows], wanted[1][columns] = True, True
        (height, width), found = self.shape, []
        for part in cut(self.stored_entries, max(READ_ENTRIES // 2, arrays[2].chunks[0])):
            row, col, value = (self.stored.read(array, (part,)) for array in arrays)
            row, col = (row, col) if self.grid.sample_axes == (0,) else (col, row)
            if min(row.min(), col.min()) < 0 or row.max() >= height or col.max() >= width:
                raise InputError(
                    f"An entry lies outside the shape {self.grid.shape}. "
                    f"Count rows and columns from 0."
                )
            keep = wanted[0][row] & wanted[1][col]
            found.append((row[keep], col[keep], self.decoding.apply(value[keep])))
        row, col, value = (np.concatenate(field) for field in zip(*found, strict=True))
        return take(entries_to_csr(row, col, value, self.shape, self.zeros), rows, columns)


Input = ZarrSource | ZarrEntries
