"""Reads a stored result by windows, and works out the parts that it does not hold."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import cast

import numpy as np

from lrcore.containers.answers import CLEANING, FULL_SIZE, Anomalies
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, Index, cut
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.sources import View, among, densify, indices, take, without
from lrcore.normal.patch import Mended
from lrcore.scene.split import on_objects
from lrcore.solver import complex_data
from lrcore.solver.cleaning import Cleaned, mended_tile
from lrcore.solver.judge import Census, anomalies_among, anomalies_in, strong_part
from lrcore.solver.request import whole_number
from lrcore.solver.second_stage import FirstStage, check_min_score
from workers.storage import results
from workers.storage.bounds import Bounded
from workers.storage.decoding import Decoding
from workers.storage.locations import Roots
from workers.storage.stored import Stored
from workers.storage.stored_events import StoredEvents
from workers.storage.stored_fit import Unavailable as Unavailable
from workers.storage.unfolding import Box, Grid, boxes, spans
from workers.storage.windows import windows
from workers.storage.zarr_sources import Input, ZarrSource

SLAB_ENTRIES = 1 << 19
LARGEST_SLAB = 1 << 22  # Slabs grow to this, rather than decode a tall chunk many times.
PAGE = 1 << 18  # Anomalies that one reading of the result finds.


class StoredResult(StoredEvents):
    """`max_gap` and `min_score` are the job's unless they are given."""

    def __init__(
        self,
        location: str,
        roots: Roots = None,
        max_gap: int | None = None,
        source: Input | None = None,
        min_score: float | None = None,
    ):
        super().__init__(location, roots, source)
        own = self.described["request"].get("max_gap", 0)
        self.max_gap = own if max_gap is None else whole_number("max_gap", max_gap, 0)
        self._outdated = ["cleaned", "changes"] if self.max_gap != own else []
        self.asked_score = min_score  # Events have a scale of their own, so not the job's.
        self._listed_from = self.described["request"].get("min_score") or 0.0
        self.min_score = self._listed_from if min_score is None else check_min_score(min_score)
        if self.min_score != self._listed_from:
            self._outdated = ["cleaned", *CLEANING]

    def read(self, part: str, rows: Index, columns: Index) -> Array:
        """A window of the unfolded `data`, or of a full-size part."""
        if part == "low_rank":
            return np.asarray(self.factors[0][rows] @ self.factors[1][:, columns])
        if part == "data":
            values = View(self._needed_input()).read(rows, columns)
            return values if isinstance(values, np.ndarray) else densify(values)
        if stored := self._source(part):
            return stored.read(rows, columns)
        if part in ("cleaned", *CLEANING):
            return self._cleaned(part, rows, columns)
        if part != "sparse":
            maker = "scene" if part == "foreground" else "route"
            raise Unavailable(f"This result has no `{part}`. Only the method `{maker}` gives that.")
        data, low_rank = self.measured(rows, columns), self.read("low_rank", rows, columns)
        return self._sparse(data, low_rank, rows, columns)

    def measured(self, rows: Index, columns: Index) -> Array:
        """A window of the data as the fit saw it, with gaps in place of the kept columns."""
        return without(self.read("data", rows, columns), self._kept_among(columns))

    def _kept_among(self, columns: Index) -> Array:
        return among(columns, self.kept, self.layout.unfolded[1])

    def cleaning(self, rows: slice, columns: slice, bars: bool = True) -> Cleaned:
        """`cleaned`, `changes` and `anomalies` of a window; and with `bars`, `uncertainty`."""
        if not (sides := self.origin.get("bounds")):
            return self._unbounded(rows, columns, bars)
        cleaned = self._unbounded(rows, columns, bars or bool(self.normal))
        return Bounded.of(cleaned, self.layout, sides)

    def _unbounded(self, rows: slice, columns: slice, bars: bool) -> Cleaned:
        tile, normal, height = (rows, columns), self.normal, self.layout.unfolded[0]
        complex_data.check_options(self.dtype, {"max_gap": self.max_gap})
        if not normal and (bars or self.max_gap):
            raise Unavailable(
                f"`{'uncertainty' if bars else 'max_gap'}` needs the model of normal data, which a "
                "video, a sparse or complex matrix and an earlier release's result lack. Run the "
                "job again, on dense real data and with `video` false."
            )
        if normal and (bars or self.max_gap or not normal.plain):
            with serial_blas():
                found = mended_tile(
                    self._with_first_stage, normal, tile, height, bars, self.min_score
                )
        else:
            data, low_rank = self.measured(rows, columns), self.read("low_rank", rows, columns)
            outliers = self._sparse(data, low_rank, rows, columns) != 0
            if self.min_score:
                limits = self.threshold(rows, columns)
                outliers = strong_part(limits, data, low_rank, outliers, self.min_score)
            found = data, Mended(low_rank, outliers, np.empty((0, 0)))
        census = cache(lambda: self._census.around(rows, columns, self.max_gap))
        if not (kept := self._kept_among(columns)).size:
            return Cleaned(tile, *found, census)
        return Cleaned(
            tile, *found, census, (kept, partial(self.read, "data", rows, columns.start + kept))
        )

    def _cleaned(self, part: str, rows: Index, columns: Index) -> Array:
        """Scattered rows and columns are picked from the windows that they lie in."""
        bars = part == "uncertainty"
        if isinstance(rows, slice) and isinstance(columns, slice):
            return np.asarray(getattr(self.cleaning(rows, columns, bars), part))
        tall, wide = self._tile_shape
        return np.block(
            [
                [
                    take(self._cleaned(part, down.stored, across.stored), down.picks, across.picks)
                    for across in spans(columns, wide, wide)
                ]
                for down in spans(rows, tall, tall)
            ]
        )

    @property
    def _tile_shape(self) -> tuple[int, int]:
        height, width = self.layout.unfolded
        if self.normal:
            return self.normal.tile_shape(height, SLAB_ENTRIES)
        return max(SLAB_ENTRIES // width, 1), min(width, SLAB_ENTRIES)

    def _with_first_stage(self, rows: slice, columns: slice) -> tuple[Array, FirstStage]:
        return self.measured(rows, columns), self.first_stage(rows, columns)

    def boxes(self, part: str) -> Iterator[tuple[Box, Array]]:
        """The part in the input's own shape, in pieces that suit its chunks."""
        layout = self.layout.without_channels() if part == "foreground" else self.layout
        mends = part in ("cleaned", *CLEANING) and not self._source(part)
        for rows, columns in self._windows(layout, mends):
            (down,), (across,) = (
                boxes(run.start, run.stop, side)
                for run, side in ((rows, layout.samples), (columns, layout.features))
            )
            box = layout.by_axis(down, across)
            own = replace(layout, shape=tuple(side.stop - side.start for side in box))
            yield box, own.fold(self.read(part, rows, columns))

    def anomalies(self, needed: int | None = None) -> Iterator[Anomalies]:
        """Strongest first, in pages. It may end once the first `needed` are given."""
        listed = self.min_score >= self._listed_from and self.details.get("listed")
        if listed and (listed["all"] or (needed or math.inf) <= listed["count"]):
            yield Anomalies(
                *(self.array(f"{results.DETAILS}/anomaly_{k}") for k in Anomalies._fields)
            ).at_least(self.min_score)
            return
        size, last = min(needed or PAGE, PAGE), None
        while True:
            best: list[Anomalies] = []
            for found in self.scan():
                best.append(found if last is None else found.after(last))
                if sum(len(one.rows) for one in best) > 2 * size:
                    best = [Anomalies.joined(best).strongest(size)]
            page = Anomalies.joined(best).strongest(size)
            yield page
            if len(page.rows) < size or size == needed:
                return
            last = page.part(-1)

    def scan(self) -> Iterator[Anomalies]:
        """All the anomalies, window by window."""
        (u, vt), source = self.factors, self.input
        if source and source.entries is not None:
            (height, width), most = source.shape, max(LARGEST_SLAB // max(len(vt), 1), 1)
            for rows in cut(height, min(max(LARGEST_SLAB * height // source.entries, 1), most)):
                entries = source.read(rows, slice(0, width))
                for columns in cut(width, most):
                    limits, corner = self.threshold(rows, columns), (rows.start, columns.start)
                    yield anomalies_among(
                        limits, entries[:, columns], u[rows], vt[:, columns], corner
                    ).at_least(self.min_score)
            return
        if source and self.normal and not self.normal.plain:
            for rows, columns in self._windows(self.layout, mends=True):
                yield self.cleaning(rows, columns, bars=False).anomalies
            return
        for rows, columns in self._windows(self.layout):
            low_rank = self.read("low_rank", rows, columns)
            if source:
                data = self.measured(rows, columns)
                sparse = self._sparse(data, low_rank, rows, columns)
            else:
                sparse = self.read("sparse", rows, columns)
                data = low_rank + sparse
            limits = self.threshold(rows, columns)
            found = anomalies_in(limits, data, low_rank, sparse, (rows.start, columns.start))
            yield found.at_least(self.min_score)

    def _sparse(self, data: Array, low_rank: Array, rows: Index, columns: Index) -> Array:
        if stored := self._source("sparse"):
            return stored.read(rows, columns)
        if masks := self._source("foreground"):
            channels = self.layout.unfolded[1] // masks.shape[1]
            wanted = indices(columns, self.layout.unfolded[1])
            pixels, at = np.unique(wanted // channels, return_inverse=True)
            return on_objects(data, low_rank, masks.read(rows, pixels)[:, at] > 0)
        if self.summary["method"] == "scene" or not self.details:
            raise Unavailable(
                "This result does not say where its outliers are. Run the job again, "
                "with `sparse` among its `outputs`."
            )
        return self.threshold(rows, columns).sparse(data, low_rank)

    @cached_property
    def _census(self) -> Census:
        if self.details.get("census"):
            return Census(*(cast(Array, self._detail(f"census_{k}")) for k in Census._fields))
        census = Census.empty(self.layout.unfolded)
        for rows, columns in self._windows(self.layout):
            data = sparse = self.measured(rows, columns)
            if (data.real < 0).any():  # Otherwise it does not matter which are outliers.
                sparse = self._sparse(data, self.read("low_rank", rows, columns), rows, columns)
            census.add(Census.of(data, sparse), rows, columns)
        return census

    def _needed_input(self) -> Input:
        if not self.input:
            raise Unavailable(
                "That needs the input, which has changed or gone, and of which this result holds "
                "no copy. Run the job again, with `cleaned` and `sparse` among its `outputs`."
            )
        return self.input

    def _source(self, part: str) -> ZarrSource | None:
        return self._stored_parts.get(part)

    @cached_property
    def _stored_parts(self) -> dict[str, ZarrSource]:
        found = {}
        own = [*filter(self.holds, FULL_SIZE), *self.details.get("cleaning", ())]
        for part in set(own) - set(self._outdated):
            stored = Stored(self.location, part, self.roots)
            layout = self.layout.without_channels() if part == "foreground" else self.layout
            array = stored.open()
            grid = Grid(array.shape, layout.sample_axes, chunks=array.chunks)
            found[part] = ZarrSource(stored, grid, Decoding(array.dtype), layout.dims, 0)
        return found

    def _windows(self, layout: Layout, mends: bool = False) -> Iterator[tuple[slice, slice]]:
        """A window that `mends` is no shorter than the spans that the second stage works in."""
        sources = [*self._stored_parts.values(), *([self.input] if self.input else [])]
        grids = [one.grid for one in sources if one.grid.shape == layout.shape]
        chunks = np.max([(1,) * len(layout.shape), *(one.chunks for one in grids)], axis=0)
        usual = LARGEST_SLAB if self.input and self.input.stored_entries else SLAB_ENTRIES
        grid = Grid(layout.shape, layout.sample_axes, chunks=tuple(chunks.tolist()))
        span = self.normal.spans[0].whole(layout.unfolded[0]) if mends and self.normal else 0
        return windows(grid, usual, LARGEST_SLAB, max(self.summary["rank"], span))
