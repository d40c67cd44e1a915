"""Hands a decomposition and its data to `lrcore.events`, on any back end."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lrcore.containers.events import LEAST_SCORE, Events
from lrcore.containers.layout import Layout, labelled_errors
from lrcore.containers.times import times_of
from lrcore.engine.blocks import Array, Matrix, Source, Window, cut
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.numbers import is_complex
from lrcore.events import learning
from lrcore.events.bands import Store, Table, Wanted, watch_over
from lrcore.events.patches import Cells, Coarse, grid_events, patches_of
from lrcore.events.watch import Watch
from lrcore.normal import clock
from lrcore.normal.model import Normal
from lrcore.scene.split import Objects, with_halo, within
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.departures import TILE_ENTRIES, Fit

MOST_COLUMNS = 256  # That are watched one by one.
BAND_ENTRIES = 1 << 19


def is_narrow(layout: Layout, dense: bool) -> bool:
    return dense and len(layout.features) == 1 and layout.features[0] <= MOST_COLUMNS


def order_of(layout: Layout, asked: bool | None, normal: Normal | None) -> bool | None:
    """Times in the labels make runs of rows one event, even where they are of no use to a fill."""
    if asked is not None:
        return asked
    if clock.step_of([times_of(layout, slice(0, min(layout.unfolded[0], 1024)))]):
        return True
    return normal.ordered if normal else None


class Watcher(NamedTuple):
    """The `matrix` may be left out where neither events nor `needs_data` are in question."""

    fit: Fit
    layout: Layout
    dense: bool
    matrix: Matrix | None = None
    objects: Objects | Source | None = None  # Of a scene: their rule, or their stored masks.
    band: int = 0  # Rows.
    map: Callable[[Sequence[Window]], list[Any]] | None = None  # For bands, if not the matrix's.

    @classmethod
    def of(
        cls, result: Decomposition, layout: Layout, dense: bool, matrix: Matrix | None
    ) -> "Watcher":
        return cls(Fit.of(result), layout, dense, matrix, result._objects)

    @property
    def narrow(self) -> bool:
        return is_narrow(self.layout, self.dense) and not is_complex(self.fit.vt.dtype)

    @property
    def needs_data(self) -> bool:
        """For the scores."""
        uneven = self.dense and not self.objects and self.fit.is_uneven
        return self.narrow or uneven or self.fit.row_score is None

    @property
    def table(self) -> Table:
        if not self.narrow:
            table = self.fit.table(self.matrix if self.needs_data else None)
            return table._replace(band=self.band or table.band)
        assert self.matrix
        band = self.band or BAND_ENTRIES // self.matrix.shape[1]
        return Table(self.matrix.shape, self.map or self.matrix.map, band)

    def learn(self, ordered: bool | None) -> Watch:
        table = self.table
        with serial_blas(), labelled_errors(self.layout):
            rows = learning.sample(table.shape)
            windows = table.map([table.window(own, np.asarray) for own in rows])
            if ordered is None:
                ordered = bool(clock.memory([own[:1024, :32] for own in windows], 3.5))
            call = partial(learning.learn_watch, windows, ordered)
            return self.matrix.call([call])[0] if self.matrix else call()

    def survey(
        self, watch: Watch, scores: Store | None, most: int, least: float = LEAST_SCORE
    ) -> Events:
        """Fills in the `scores`, and returns up to `most` events, strongest first."""
        features, wanted = self.layout.features, Wanted(scores, most, max(least, LEAST_SCORE))
        spatial = self.objects or (self.dense and watch.ordered and len(features) > 1)
        with serial_blas(), labelled_errors(self.layout):
            if most and spatial:
                if scores is not None:
                    watch_over(self.table, watch, Wanted(scores))
                return self._patches(watch, most).at_least(least)
            events = watch_over(self.table, watch, wanted)
            if most and not self.narrow:
                assert self.matrix
                events = self.fit.blamed(self.matrix, watch, events)
        return events.boxed(features)

    def expected(self, watch: Watch, rows: slice, columns: Array) -> Array:
        """What these columns should have read."""
        rows = slice(*rows.indices(self.layout.unfolded[0]))
        if not self.narrow:
            scene = self.fit.coefficients(rows) if self.objects else None
            usual = self.fit.usual(watch, rows) if scene is None else scene
            return np.asarray(usual @ self.fit.vt[:, columns])
        with labelled_errors(self.layout):
            (values,) = self.table.map([self.table.window(rows, np.asarray)])
        return watch.expected(values, columns)

    def _patches(self, watch: Watch, most: int) -> Events:
        assert self.matrix
        shape = self.layout.stacked
        if not self.objects:
            return grid_events(patches_of(self.fit.raised(self.matrix, watch), shape), shape, most)
        coarse = Coarse(shape[1:])
        return coarse.events(patches_of(self._objects(coarse), (shape[0], *coarse.shape)), most)

    def _objects(self, coarse: Coarse) -> Iterator[tuple[Cells, int]]:
        matrix, objects = self.matrix, self.objects
        assert matrix
        assert objects
        count, width = matrix.shape
        batch = objects.batch if isinstance(objects, Objects) else 4 * TILE_ENTRIES // width
        bands = list(cut(count, max(min(batch, 256), 1)))
        for few in cut(len(bands), 16 * matrix.threads):
            if isinstance(objects, Objects):
                windows = []
                for own in bands[few]:
                    read = with_halo(own, count)
                    arguments = coarse, objects.part(read), own, within(own, read)
                    windows.append(Window(read, slice(0, width), find_objects, arguments))
                found = matrix.map(windows)
            else:
                found = matrix.call(
                    [partial(read_objects, coarse, objects, own) for own in bands[few]]
                )
            yield Cells.joined(found), bands[few][-1].stop


def find_objects(
    values: Array, coarse: Coarse, objects: Objects, frames: slice, own: slice
) -> Cells:
    return coarse.cells(objects.find(values, own), frames.start)


def read_objects(coarse: Coarse, masks: Source, frames: slice) -> Cells:
    return coarse.cells(np.asarray(masks.read(frames, slice(0, masks.shape[1]))), frames.start)


def with_scores(
    result: Decomposition, watcher: Watcher, ordered: bool | None, earlier: Watch | None = None
) -> Decomposition:
    """For data in memory, of which a result keeps no copy. What needs none is left until asked."""
    ordered = order_of(watcher.layout, bool(result._objects) or ordered, result._normal)
    result = replace(result, _dense=watcher.dense, _ordered=ordered, _watch=earlier)
    if not watcher.needs_data:
        return result
    began, watch = time.perf_counter(), earlier or watcher.learn(ordered)
    scores = np.empty(watcher.layout.unfolded[0], np.float32)
    watcher.survey(watch, scores, 0)
    timings = result.timings | {"score": time.perf_counter() - began}
    return replace(result, _watch=watch, _scores=scores, timings=timings)
