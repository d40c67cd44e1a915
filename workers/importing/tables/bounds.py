"""Cells such as `<0.5` and `<LOD`, which give a limit in place of a reading."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lrcore.containers.layout import Coordinate
from lrcore.engine.blocks import Array
from workers.importing.loaded import Loaded
from workers.storage.bounds import ABOVE, BELOW, NAMES
from workers.storage.long_arrays import LongArray, box_of
from workers.storage.spool import Spool


class _Entries(NamedTuple):
    rows: Array
    columns: Array
    sides: Array
    limits: Array  # NaN where the cell does not state it.


class Bounds:
    """They wait on disk, and become coordinates of the matrix's own shape."""

    def __init__(self, missing_value: float | None):
        self._marker = np.nan if missing_value is None else missing_value
        self._spool: Spool[_Entries] | None = None
        self._rows: list[range] = []  # Of each item in the spool.
        self._height, self._counts, self._unstated = 0, dict.fromkeys(NAMES, 0), 0
        self._extremes: dict[int, Array] = {}  # Of each column's readings.

    def taken_from(self, numbers: Array, sides: Array | None) -> Array:
        """The next rows, with gaps in place of their limits."""
        rows = range(self._height, self._height + len(numbers))
        self._height = rows.stop
        if sides is not None and sides.any():
            i, j = np.nonzero(sides)
            self._spool = self._spool or Spool()
            self._spool.append(_Entries(i + rows.start, j, sides[i, j], numbers[i, j]))
            self._rows.append(rows)
            self._unstated += int(np.isnan(numbers[i, j]).sum())
            for side in NAMES:
                self._counts[side] += int(np.sum(sides == side))
            numbers = np.where(sides, np.nan, numbers)
        readings = numbers
        if not np.isnan(self._marker):
            readings = np.where(numbers == self._marker, np.nan, numbers)
        for side, extreme in ((BELOW, np.fmin), (ABOVE, np.fmax)):
            own: Array = extreme.reduce(readings, axis=0, initial=np.nan)
            self._extremes[side] = extreme(self._extremes.setdefault(side, own), own)
        return numbers

    def describe(self, loaded: Loaded) -> None:
        """Once there are no more."""
        sides = [side for side, count in self._counts.items() if count]
        if not sides:
            return
        shape = self._height, len(self._extremes[BELOW])
        for side in sides:
            limits = LongArray(partial(self._limits, side, shape), shape, np.dtype(float))
            loaded.coordinates[NAMES[side]] = Coordinate(("row", "column"), limits, {})
        loaded.origin["bounds"] = sides
        loaded.notes.append(
            f"{sum(self._counts.values()):,} cells give a limit in place of a reading, and are "
            "filled within it."
            + f" For the {self._unstated:,} that state no number, it is their column's smallest "
            "reading, or for an upper limit its largest." * bool(self._unstated)
        )

    def _limits(self, side: int, shape: tuple[int, int], run: slice) -> Array:
        down, across = box_of(shape, run)
        found = np.full((down.stop - down.start, across.stop - across.start), np.nan)
        for rows, columns, sides, limits in self._near(down):
            own = (sides == side) & (rows >= down.start) & (rows < down.stop)
            own &= (columns >= across.start) & (columns < across.stop)
            limits = np.where(np.isnan(limits), self._extremes[side][columns], limits)
            found[rows[own] - down.start, columns[own] - across.start] = limits[own]
        return found

    def _near(self, rows: slice) -> Iterator[_Entries]:
        assert self._spool
        for number, own in enumerate(self._rows):
            if own.start < rows.stop and rows.start < own.stop:
                yield self._spool[number]
