"""The second stage's answers: for one window, and for dense data in memory, tile by tile."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from lrcore.containers.answers import Anomalies
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, cut
from lrcore.engine.memory_backend import available_threads, in_threads, serial_blas
from lrcore.normal.model import Normal
from lrcore.normal.patch import Mended
from lrcore.scene.split import within
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import Census, anomalies_of
from lrcore.solver.second_stage import FirstStage, mend_window
from lrcore.solver.splitting import Splitter

T = TypeVar("T")
Tile = tuple[slice, slice]
TILE_ENTRIES = 1 << 18


class Cleaned(NamedTuple):
    """A tile of the data, and what is made of it."""

    tile: Tile
    data: Array
    mended: Mended
    census: Callable[[], Census]  # Of the tile's rows and columns. It may cost a pass.
    kept: tuple[Array, Callable[[], Array]] | None = None  # Those of its columns, and their data.

    @property
    def cleaned(self) -> Array:
        values = self.census().cleaned(self.data, self.mended.values, self.mended.outliers)
        if self.kept:
            values[:, self.kept[0]] = self.kept[1]()
        return values

    @property
    def changes(self) -> Array:
        return self.census().changes(self.data, self.mended.outliers)

    @property
    def uncertainty(self) -> Array:
        deviations = self.census().uncertainty(self.data, self.mended)
        if self.kept:
            deviations[:, self.kept[0]] = 0
        return deviations

    @property
    def anomalies(self) -> Anomalies:
        return anomalies_of(self.data, self.mended, (self.tile[0].start, self.tile[1].start))


def mended_tile(
    read: Callable[[slice, slice], tuple[Array, FirstStage]],
    normal: Normal,
    tile: Tile,
    height: int,
    bars: bool,
    min_score: float = 0.0,
) -> tuple[Array, Mended]:
    """`read` gives a window of the data, with the first stage's answer there."""
    rows, columns = normal.reach(*tile, height)
    data, first = read(rows, columns)
    mended = mend_window(data, first, normal, *tile, height, bars, min_score)
    return data[within(tile[0], rows), within(tile[1], columns)], mended


class Cleaner:
    def __init__(self, result: Decomposition, normal: Normal, splitter: Splitter, layout: Layout):
        self._result, self._normal, self._splitter, self._layout = result, normal, splitter, layout
        self._view = splitter.view

    def whole(self, part: str, max_gap: int, min_score: float = 0.0) -> Array:
        """`cleaned`, `uncertainty` or `changes`, unfolded."""
        out = np.empty(self._view.shape, np.uint8 if part == "changes" else self._result.u.dtype)
        census = self._splitter.census().bridged(max_gap)

        def write(tile: Tile, data: Array, mended: Mended) -> None:
            out[tile] = getattr(Cleaned(tile, data, mended, lambda: census.part(*tile)), part)

        self._over_tiles(write, part == "uncertainty", min_score)
        return out

    def anomalies(self) -> Anomalies:
        def find(tile: Tile, data: Array, mended: Mended) -> Anomalies:
            return anomalies_of(data, mended, (tile[0].start, tile[1].start))

        return Anomalies.joined(self._over_tiles(find, bars=False))

    def _over_tiles(
        self, use: Callable[[Tile, Array, Mended], T], bars: bool, min_score: float = 0.0
    ) -> list[T]:
        normal, view, (height, width) = self._normal, self._view, self._view.shape
        tall, wide = normal.tile_shape(height, TILE_ENTRIES)
        coverage = None
        if wide < width:
            gaps = [np.isnan(tile.data).mean(axis=1) for tile in self._splitter.tiles()]
            coverage = 1 - np.concatenate(gaps)

        def read(rows: slice, columns: slice) -> tuple[Array, FirstStage]:
            seen = None if coverage is None else coverage[rows]
            first = FirstStage.of(self._result, self._layout, rows, columns, seen)
            return view.read(rows, columns), first

        def one(tile: Tile) -> T:
            return use(tile, *mended_tile(read, normal, tile, height, bars, min_score))

        tiles = [(rows, columns) for rows in cut(height, tall) for columns in cut(width, wide)]
        with serial_blas():
            return in_threads(one, tiles, available_threads())
