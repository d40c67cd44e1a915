"""The cells of a table that cleaning has changed, found by reading it again beside `cleaned`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrcore.engine.blocks import Array
from workers.exporting import frames
from workers.exporting.mending.digits import Digits, rounded
from workers.exporting.part import Part
from workers.importing.loaded import Options
from workers.importing.tables import pivot
from workers.importing.tables.columns import LoadedTable
from workers.storage.spool import Spool, in_order


class Unmendable(Exception):
    """The input cannot be copied. The cause has the file for its subject."""

    def __init__(
        self, cause: str = "no longer reads as it did for the job", remedy: str = "run that again"
    ):
        super().__init__(cause)
        self.remedy = remedy


class Edits(NamedTuple):
    """Some cells, in the order of their lines."""

    lines: Array
    columns: Array  # Of the table, counted from 0.
    values: Array  # NaN where the cell is to be empty.
    places: Array  # The decimal places that each was rounded to.
    filled: Array  # Rather than replaced.


class Cleaned:
    """The entries of `cleaned` from first to last, as many at a time as are asked for."""

    def __init__(self, part: Part):
        width = part.layout.shape[1]
        self._runs = (values for _, values in part.runs(width, frames.FRAME_ENTRIES))
        self._held, self._start = np.empty(0, part.dtype), 0

    def at(self, flat: Array) -> Array:
        """These rise, and lie after any that were asked for before."""
        found, done = np.empty(len(flat), self._held.dtype), 0
        while done < len(flat):
            self._skip_to(flat[done])
            end = int(np.searchsorted(flat, self._start + len(self._held)))
            found[done:end], done = self._held[flat[done:end] - self._start], end
        return found

    def rows(self, first: int, shape: tuple[int, ...]) -> Array:
        found, done = np.empty(shape[0] * shape[1], self._held.dtype), 0
        while done < len(found):
            self._skip_to(start := first * shape[1] + done)
            own = self._held[start - self._start :][: len(found) - done]
            found[done : (done := done + len(own))] = own
        return found.reshape(shape)

    def _skip_to(self, flat: int) -> None:
        while flat >= self._start + len(self._held):
            self._start += len(self._held)
            if (run := next(self._runs, None)) is None:
                raise Unmendable
            self._held = run


def edits_of(part: Part, table: LoadedTable, options: Options) -> Iterator[Edits]:
    """The table is read through before the first is given, since that settles the digits."""
    digits = Digits(part.layout.shape[1])
    if options.pivot:
        found = in_order(_of_long(part, table, digits), ["line"])
    else:
        found = iter(Spool(_of_wide(part, table, digits)))
    positions = np.array(table.columns.values)
    for frame in found:
        lines, columns, old, new, sides = (frame[name].to_numpy() for name in frame)
        places = digits.places(columns, np.nan_to_num(new))
        values = rounded(new.astype(float), places, sides, old)
        own = (values.astype(old.dtype) != old) | (sides != 0)
        filled = np.isnan(old) | (sides != 0) | np.isin(old, _markers(part, options))
        at = positions[columns * (not options.pivot)]
        yield Edits(*(one[own] for one in (lines, at, values, places, filled)))


def _markers(part: Part, options: Options) -> list[float]:
    given = options.missing_value, part.result.described["request"].get("missing_value")
    return [marker for marker in given if marker is not None]


def _differs(part: Part, old: Array, new: Array, sides: Array) -> Array:
    """What stays missing keeps its own mark, but a number that a mask hid must go."""
    found = ((new != old) | (sides != 0)) & ~np.isnan(new)
    if part.result.described["request"].get("mask"):
        found |= np.isnan(new) & ~np.isnan(old) & (sides == 0)
    return np.asarray(found)


def _frame(*fields: Array) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(("line", "column", "old", "new", "side"), fields, strict=True)))


def _of_wide(part: Part, table: LoadedTable, digits: Digits) -> Iterator[pd.DataFrame]:
    cleaned, done = Cleaned(part), 0
    if len(table.columns.values) != part.layout.shape[1]:
        raise Unmendable
    for old, _, lines, sides in table.batches:
        sides = np.zeros(old.shape, np.int8) if sides is None else sides
        new, done = cleaned.rows(done, old.shape), done + len(old)
        if (lacking := np.flatnonzero(digits.lacks())).size:
            i, j = np.nonzero(old[:, lacking] == new[:, lacking])
            digits.count(lacking[j], old[i, lacking[j]])
        at = i, j = np.nonzero(_differs(part, old, new, sides))
        yield _frame(lines[i], j, old[at], new[at], sides[at])
    if done != part.layout.shape[0]:
        raise Unmendable


def _of_long(part: Part, table: LoadedTable, digits: Digits) -> Iterator[pd.DataFrame]:
    names = [table.columns.name(column) for column in table.columns.labels]
    placed, cleaned = pivot.place(table.batches, names, table), Cleaned(part)
    shape = tuple(len(one.values) for one in table.coordinates.values())
    if shape != part.layout.shape:
        raise Unmendable
    absent = shape[0] * shape[1]
    for readings in placed:
        flat, old, sides, lines = (one[np.argsort(readings.flat)] for one in readings)
        new, columns, absent = cleaned.at(flat), flat % shape[1], absent - len(flat)
        digits.count(columns[old == new], old[old == new])
        own = _differs(part, old, new, sides)
        yield _frame(lines[own], columns[own], old[own], new[own], sides[own])
    if absent:
        part.notes.append(
            f"The table has no row for {absent:,} pairs of {names[0]} and {names[1]}, and none was "
            "added. For a row for every pair, export with --plain."
        )


def by_line(edits: Iterable[Edits]) -> Iterator[tuple[int, list[tuple[int, float, int, bool]]]]:
    """Each line that has any, with their columns, values, places and whether they are fills."""
    for lines, *fields in edits:
        cells = list(zip(*(one.tolist() for one in fields), strict=True))
        starts = np.flatnonzero(np.diff(lines, prepend=0))
        ends = [*starts[1:].tolist(), len(cells)]
        for line, start, end in zip(lines[starts].tolist(), starts.tolist(), ends, strict=False):
            yield line, cells[start:end]
