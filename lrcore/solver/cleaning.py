"""Goes through dense data in memory by tiles, and gives the answers of the second stage."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lrcore.containers.answers import Anomalies
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, cut
from lrcore.engine.memory_backend import available_threads, in_threads, serial_blas
from lrcore.normal.model import Normal
from lrcore.normal.patch import Mended
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import anomalies_of
from lrcore.solver.second_stage import FirstStage, mend_window
from lrcore.solver.splitting import Splitter

T = TypeVar("T")
TILE_ENTRIES = 1 << 18


class Cleaner:
    def __init__(self, result: Decomposition, normal: Normal, splitter: Splitter, layout: Layout):
        self._result, self._normal, self._splitter, self._layout = result, normal, splitter, layout
        self._view = splitter.view

    def whole(self, part: str, max_gap: int) -> Array:
        """`cleaned`, `uncertainty` or `changes`, unfolded."""
        out = np.empty(self._view.shape, np.uint8 if part == "changes" else self._result.u.dtype)
        census = self._splitter.census().bridged(max_gap)

        def write(rows: slice, columns: slice, data: Array, mended: Mended) -> None:
            own = census.part(rows, columns)
            if part == "cleaned":
                out[rows, columns] = own.cleaned(data, mended.values, mended.outliers)
            elif part == "changes":
                out[rows, columns] = own.changes(data, mended.outliers)
            else:
                out[rows, columns] = own.uncertainty(data, mended)

        self._over_tiles(write, bars=part == "uncertainty")
        return out

    def anomalies(self) -> Anomalies:
        def find(rows: slice, columns: slice, data: Array, mended: Mended) -> Anomalies:
            return anomalies_of(data, mended, (rows.start, columns.start))

        return Anomalies.joined(self._over_tiles(find, bars=False))

    def _over_tiles(self, use: Callable[[slice, slice, Array, Mended], T], bars: bool) -> list[T]:
        normal, view, (height, width) = self._normal, self._view, self._view.shape
        tall, wide = normal.tile_shape(height, TILE_ENTRIES)
        coverage = None
        if wide < width:
            gaps = [np.isnan(tile.data).mean(axis=1) for tile in self._splitter.tiles()]
            coverage = 1 - np.concatenate(gaps)

        def one(tile: tuple[slice, slice]) -> T:
            rows, columns = normal.reach(*tile, height)
            seen = None if coverage is None else coverage[rows]
            first = FirstStage.of(self._result, self._layout, rows, columns, seen)
            data = view.read(rows, columns)
            mended = mend_window(data, first, normal, *tile, height, bars)
            inner = tuple(
                slice(own.start - read.start, own.stop - read.start)
                for own, read in zip(tile, (rows, columns), strict=True)
            )
            return use(*tile, data[inner], mended)

        tiles = [(rows, columns) for rows in cut(height, tall) for columns in cut(width, wide)]
        with serial_blas():
            return in_threads(one, tiles, available_threads())
