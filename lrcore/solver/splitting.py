"""Goes through data in memory a few rows at a time, and splits them by a decomposition."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from lrcore.containers.answers import Anomalies
from lrcore.engine.blocks import Array, cut, tiles
from lrcore.engine.memory_backend import available_threads, in_threads, serial_blas
from lrcore.engine.sources import View
from lrcore.scene.split import Objects, on_objects, with_halo, within
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import (
    FILLED,
    REPLACED,
    Census,
    anomalies_among,
    anomalies_in,
    strong_part,
    within_signs,
)

TILE_PIXELS = 1 << 20


class Tile(NamedTuple):
    rows: slice
    data: Array
    low_rank: Array
    sparse: Array


class Splitter:
    def __init__(self, result: Decomposition, view: View):
        self._result, self.view, self._judge = result, view, result._judge()
        self._columns = slice(0, view.shape[1])
        self._mask: Array | None = None

    def tiles(self) -> Iterator[Tile]:
        result = self._result
        for rows in tiles(*self.view.shape, result.rank):
            data, low_rank = (
                self.view.read(rows, self._columns),
                result.u[rows] * result.s @ result.vt,
            )
            if result._objects:
                sparse = on_objects(data, low_rank, self.foreground(result._objects)[rows])
            else:
                sparse = self._judge.threshold.part(rows, self._columns).sparse(data, low_rank)
            yield Tile(rows, data, low_rank, sparse)

    def whole(self, part: str, min_score: float = 0.0) -> Array:
        """`sparse`, `weights`, or the first stage's `cleaned` or `changes`, unfolded."""
        out = np.empty(self.view.shape, np.uint8 if part == "changes" else self._result.u.dtype)
        census = self.census() if part in ("cleaned", "changes") else None
        for rows, data, low_rank, sparse in self.tiles():
            threshold = self._judge.threshold.part(rows, self._columns)
            sparse = strong_part(threshold, data, low_rank, sparse, min_score)
            if census and part == "changes":
                out[rows] = census.part(rows, self._columns).changes(data, sparse != 0)
            elif census:
                out[rows] = census.part(rows, self._columns).cleaned(data, low_rank, sparse)
            elif part == "weights":
                out[rows] = self._judge.part(rows, self._columns).weights(data, low_rank)
            else:
                out[rows] = sparse
        return out

    def cleaned_tiles(self) -> Iterator[Array]:
        census = self.census()
        for rows, data, low_rank, sparse in self.tiles():
            yield census.part(rows, self._columns).cleaned(data, low_rank, sparse)

    def census(self) -> Census:
        census = Census.empty(self.view.shape)
        for tile in self.tiles():
            census.add(Census.of(tile.data, tile.sparse), tile.rows, self._columns)
        return census

    def anomalies(self) -> Anomalies:
        result, threshold = self._result, self._judge.threshold
        if self.view.entries is not None:
            entries = self.view.read(slice(None), self._columns)
            return anomalies_among(threshold, entries, result.u * result.s, result.vt)
        found = [
            anomalies_in(threshold.part(rows, self._columns), data, fit, sparse, (rows.start, 0))
            for rows, data, fit, sparse in self.tiles()
        ]
        return Anomalies.joined(found)

    def cleaned_entries(self, found: Anomalies) -> tuple[Array, Array, Array]:
        """For a sparse matrix: the rows, columns and values of what it stores, or now must."""
        stored = self._stored()
        width, result = self.view.shape[1], self._result
        flat = stored.row.astype(np.int64) * width + stored.col
        gaps = np.isnan(stored.data)
        sound = ~gaps & ~np.isin(flat, found.rows * width + found.columns)
        signed = np.bincount(stored.col[sound & (stored.data.real < 0)], minlength=width) > 0
        i, j = np.append(found.rows, stored.row[gaps]), np.append(found.columns, stored.col[gaps])
        fills = np.einsum("ek,ke->e", result.u[i] * result.s, result.vt[:, j])
        fills = within_signs(fills, signed[j])
        kept = (stored.row[sound], stored.col[sound], stored.data[sound])
        return np.append(kept[0], i), np.append(kept[1], j), np.append(kept[2], fills)

    def changed_entries(self, found: Anomalies) -> tuple[Array, Array, Array]:
        """For a sparse matrix: the rows, columns and codes of the entries that cleaning changes."""
        stored = self._stored()
        gaps = np.isnan(stored.data)
        counts = np.array([len(found.rows), gaps.sum()])
        codes = np.array([REPLACED, FILLED], np.uint8).repeat(counts)
        return (
            np.append(found.rows, stored.row[gaps]),
            np.append(found.columns, stored.col[gaps]),
            codes,
        )

    def _stored(self) -> coo_array:
        return coo_array(self.view.read_stored(slice(None), self._columns))

    def foreground(self, objects: Objects) -> Array:
        count, width = self.view.shape

        def find(frames: slice) -> Array:
            read = with_halo(frames, count)
            return objects.part(read).find(
                self.view.read(read, self._columns), within(frames, read)
            )

        if self._mask is None:
            parts = list(cut(count, max(TILE_PIXELS // width, 16)))
            with serial_blas():
                self._mask = np.concatenate(in_threads(find, parts, available_threads()))
        return self._mask
