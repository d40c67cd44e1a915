"""A stored result's scores and events: read if it holds them, and otherwise worked out."""

import io
import tempfile
from functools import cached_property

import numpy as np

from lrcore.containers.events import Events, checked_score
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, Source
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.sources import Hiding, View
from lrcore.errors import InputError
from lrcore.events.watch import Watch
from lrcore.solver.departures import Fit
from lrcore.solver.watching import Watcher, order_of
from workers.storage import results, stored_normal
from workers.storage.decoding import Decoding
from workers.storage.locations import Roots
from workers.storage.long_arrays import Values
from workers.storage.stored import Stored
from workers.storage.stored_fit import StoredFit, Unavailable
from workers.storage.unfolding import Grid
from workers.storage.zarr_sources import ZarrSource

NAME = "watch"  # Of the model's array, and of its attribute, among the result's details.
FORMAT_VERSION = 1
MOST_EVENTS = 10_000


def packed(watch: Watch) -> Array:
    """An .npz of plain arrays, as bytes."""
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **watch.to_arrays())
    return np.frombuffer(content.getbuffer(), np.uint8)


def masks_at(location: str, layout: Layout, roots: Roots = None) -> Source:
    stored, layout = Stored(location, "foreground", roots), layout.without_channels()
    array = stored.open()
    grid = Grid(array.shape, layout.sample_axes, chunks=array.chunks)
    return ZarrSource(stored, grid, Decoding(array.dtype), layout.dims, 0)


class StoredEvents(StoredFit):
    def events(self, min_score: float | None = None) -> Events:
        """Strongest first, of the `MOST_EVENTS` strongest."""
        min_score = checked_score(min_score)
        return self._events.at_least(min_score)

    @property
    def holds_events(self) -> bool:
        return bool(self.details.get(NAME, {}).get("events"))

    @cached_property
    def anomaly_score(self) -> Values:
        if name := self.details.get(NAME, {}).get("scores"):
            return self.values(name)
        watcher = self._watcher("`anomaly_score`", self._bare.needs_data)
        with tempfile.TemporaryFile() as file:
            scores = np.memmap(file, np.float32, "w+", shape=self.layout.unfolded[0])
        watcher.survey(self.watch, scores, 0)
        return scores

    def expected(self, rows: slice, columns: Array) -> Array:
        """What these columns should have read, given the others."""
        return self._watcher("That", self._bare.narrow).expected(self.watch, rows, columns)

    @cached_property
    def watch(self) -> Watch:
        if not (about := self.details.get(NAME)):
            watcher = self._watcher("A score", self._bare.needs_data)
            asked = self.described["request"].get("ordered")
            scene = self.summary["method"] == "scene"
            return watcher.learn(order_of(self.layout, scene or asked, self.normal))
        if about["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"This result's model for scores has format {about['format_version']}, and this "
                f"lrcore reads up to {FORMAT_VERSION}. Upgrade lrcore."
            )
        content = self.array(f"{results.DETAILS}/{NAME}").tobytes()
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return Watch.from_arrays(arrays)

    @cached_property
    def _events(self) -> Events:
        if self.holds_events:
            return Events(*(self.array(f"{results.DETAILS}/event_{k}") for k in Events._fields))
        if self.summary["method"] == "scene" and not self._bare.objects:
            raise Unavailable(
                "This result does not say where its objects are. Run the job again, "
                "with `events` among its `outputs`."
            )
        return self._watcher("`events`", True).survey(self.watch, None, MOST_EVENTS)

    @cached_property
    def _bare(self) -> Watcher:
        """Without the data."""
        vt, turn = self.factors[1], self.details.get(stored_normal.NAME, {}).get("inherited")
        u, s = self.values("u"), self.array("s")
        if turn is not None:
            turn = np.array(turn).reshape(len(s), len(self.described["subspace"]["sizes"]))
        row_score = self.values("row_score") if self.holds("row_score") else None
        dense = self.details.get(NAME, {}).get("dense")
        if dense is None:
            dense = self.input.stored_entries is None if self.input else True
        masks = (
            masks_at(self.location, self.layout, self.roots) if self.holds("foreground") else None
        )
        return Watcher(
            Fit(u, s, vt, row_score, self.threshold, turn), self.layout, dense, None, masks
        )

    def _watcher(self, wanted: str, needs_data: bool) -> Watcher:
        if not needs_data:
            return self._bare
        if not self.input:
            raise Unavailable(
                f"{wanted} needs the input, which has changed or gone, and of which this result "
                "holds no copy. Run the job again, with `anomaly_score` and `events` among its "
                "`outputs`."
            )
        return self._bare._replace(matrix=MemoryMatrix(View(Hiding.of(self.input, self.kept))))
