"""Writes the samples' scores where they are made, and gathers the strongest events."""

from collections import deque
from collections.abc import Container, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import zarr

from lrcore.containers.answers import SCORE, Dims
from lrcore.engine.blocks import Array, Matrix, Sliceable, Window
from lrcore.events.watch import Watch
from lrcore.scene.split import within
from lrcore.solver.watching import Watcher
from workers.storage import stored_events
from workers.storage.patience import patiently
from workers.storage.results import DETAILS
from workers.storage.small_arrays import FAST, add_array
from workers.storage.unfolding import Grid
from workers.storage.workspace import Attempt

SHORTEST_BAND, TALLEST_BAND = 1 << 11, 1 << 18


class Scores(NamedTuple):
    """A band is a chunk."""

    attempt: Attempt
    array: Sliceable

    def __setitem__(self, rows: slice, scores: Array) -> None:
        self.attempt.check()
        patiently(self.array.__setitem__, rows, scores)


class Passengers:
    """Windows of whole rows that wait for others to read those rows, so that it happens once."""

    def __init__(self, matrix: Matrix, windows: Sequence[Window]):
        self._matrix, self._waiting, self._values = matrix, deque(windows), list[Any]()

    def map(self, windows: Sequence[Window]) -> list[Any]:
        shared = []
        for window in windows:
            riding, rows = [], cast(slice, window.rows)
            while self._waiting and _holds(rows, own := cast(slice, self._waiting[0].rows)):
                riding.append(self._waiting.popleft()._replace(rows=within(own, rows)))
            whole = window._replace(rows=slice(None))
            shared.append(window._replace(function=write_and_watch, arguments=([whole, *riding],)))
        found = self._matrix.map(shared)
        self._values += [value for several in found for value in several[1:]]
        return [several[0] for several in found]

    def values(self) -> list[Any]:
        """Any that found no ride go by themselves."""
        return self._values + (self._matrix.map(list(self._waiting)) if self._waiting else [])


def _holds(rows: slice, part: slice) -> bool:
    return bool(rows.start <= part.start and part.stop <= rows.stop)


def write_and_watch(values: Array, windows: list[Window]) -> list[Any]:
    return [one.function(values[one.rows], *one.arguments) for one in windows]


def band_rows(grid: Grid, watcher: Watcher, most_entries: int) -> int:
    """Whole chunks of the input, where they fit."""
    if not watcher.narrow:
        return watcher.table.band
    rows = int(np.clip(most_entries // grid.unfolded[1], SHORTEST_BAND, TALLEST_BAND))
    tall = grid.chunk_extent[0]
    return min(rows // tall * tall or rows, grid.unfolded[0])


def write_events(
    watcher: Watcher,
    watch: Watch,
    outputs: Container[str],
    groups: tuple[zarr.Group, zarr.Group],
    attempt: Attempt,
) -> dict[str, Any]:
    """Into a result's root and its details. Returns what the details must say of them."""
    (root, details), layout, scores = groups, watcher.layout, None
    add_array(details, stored_events.NAME, stored_events.packed(watch), ("watch_byte",))
    about = {"format_version": stored_events.FORMAT_VERSION, "dense": watcher.dense}
    place = f"{DETAILS}/{SCORE}" if SCORE in (*layout.dims, *layout.coordinates) else SCORE
    if SCORE in outputs:
        array = patiently(
            root.create_array,
            place,
            overwrite=True,
            shape=layout.unfolded[:1],
            chunks=(min(watcher.band, layout.unfolded[0]),),
            dtype=np.float32,
            compressors=FAST,
            dimension_names=(Dims.of(layout).sample,),
        )
        scores = Scores(attempt, array.with_config({"write_empty_chunks": True}))
    if watcher.objects and "foreground" in outputs:  # Reading them is quicker than finding them.
        watcher = watcher._replace(objects=stored_events.masks_at(attempt.staging, layout))
    most = stored_events.MOST_EVENTS * ("events" in outputs)
    if scores or most:
        events = watcher.survey(watch, scores, most)
        for name, values in events._asdict().items() if most else ():
            dims = "event", "culprit" if name == "culprits" else "feature_axis"
            add_array(details, f"event_{name}", values, dims[: values.ndim])
    return about | {"scores": place if scores else None, "events": bool(most)}
