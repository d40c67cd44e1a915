"""An uncompressed copy of a matrix in a job's working folder, in chunks that suit some pass."""

import math
import secrets

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.run import check_interruption
from lrcore.engine.sources import View
from workers.storage.decoding import Decoding
from workers.storage.small_arrays import plain_array
from workers.storage.stored import Stored
from workers.storage.unfolding import Grid
from workers.storage.workspace import Attempt
from workers.storage.zarr_sources import ZarrSource


class Copy:
    def __init__(
        self, attempt: Attempt, shape: tuple[int, int], chunks: tuple[int, int], dtype: np.dtype
    ):
        location = attempt.scratch(f"copy-{secrets.token_hex(4)}")
        self._array = plain_array(location, shape, chunks, dtype)
        stored, size = Stored(location, "", None), math.prod(chunks) * dtype.itemsize
        grid, names = Grid(shape, chunks=chunks), (None, None)
        self.source = ZarrSource(stored, grid, Decoding(dtype), names, size)

    def keep(self, values: Array, rows: slice) -> None:
        self._array[rows] = values

    def fill(self, view: View, tiles: list[tuple[slice, slice]]) -> None:
        for rows, columns in tiles:
            values = view.read(rows, columns)
            check_interruption()
            self._array[rows, columns] = values
