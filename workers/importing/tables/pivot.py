"""Turns a table with a row for each reading into a matrix, by sorting the readings on disk."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from lrcore.containers.layout import LABEL, Coordinate
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.importing.loaded import Loaded
from workers.importing.sizes import refuse_nearly_empty
from workers.importing.tables.clock_change import RepeatedHours
from workers.importing.tables.labels import Batch, Labels
from workers.storage.spool import Spool, in_order

SLAB_ENTRIES = 1 << 20
_NUMBER, _DATE = r"^-?\d+(\.\d*)?$", r"^\d{4}-\d\d"
_AFTER, _DAY = "\uffff", len("2024-10-27")  # It is not a character, so no label holds it.
Frames = Iterable[pd.DataFrame]


class Placed(NamedTuple):
    """The readings of some whole rows of the matrix, row by row."""

    flat: Array  # Their positions in it.
    values: Array
    sides: Array
    lines: Array


def pivoted(
    batches: Iterable[Batch], names: Sequence[str], loaded: Loaded
) -> Iterator[tuple[Array, Array | None]]:
    """Slabs of the numbers, each with the sides of those that are limits."""
    placed = place(batches, names, loaded)
    width = len(loaded.coordinates["column"].values)
    for readings in placed:
        yield from _slabs(readings, width)


def place(batches: Iterable[Batch], names: Sequence[str], loaded: Loaded) -> Spool[Placed]:
    """Rows are sorted if they are numbers or ISO dates. Other labels come as they first appear."""
    readings, columns, count = Spool[pd.DataFrame](), dict[str, int](), 0
    patterns = [_NUMBER, _DATE]
    for numbers, (down, across), lines, sides in batches:
        patterns = [p for p in patterns if not compute.match_substring_regex(down, p).false_count]
        own = across.dictionary_encode()
        known = [columns.setdefault(name, len(columns)) for name in own.dictionary.to_pylist()]
        fields = {
            "key": down.to_pandas(),
            "column": np.array(known, int)[own.indices.to_numpy()],
            "value": numbers[:, 0],
            "side": np.int8(0) if sides is None else sides[:, 0],
            "line": lines,
        }
        readings.append(pd.DataFrame(fields))
        count += len(numbers)

    def arranged(frames: Frames) -> tuple[Labels, Spool[Placed], _Repeats]:
        rows, placed, repeats, done = Labels(), Spool[Placed](), _Repeats(), 0
        for frame, starts in _whole_rows(_sorted(frames, patterns)):
            flat = (len(rows) + np.cumsum(starts) - 1) * len(columns) + frame["column"].to_numpy()
            keys = pa.array(frame["key"][starts].tolist(), pa.string())
            rows.extend(compute.replace_substring_regex(keys, f".*{_AFTER}", ""))
            placed.append(Placed(flat, *(frame[k].to_numpy() for k in ("value", "side", "line"))))
            repeats.add(frame[pd.Index(flat).duplicated()])
            loaded.tell(0.5 + 0.45 * (done := done + len(frame)) / count)
        return rows, placed, repeats

    rows, placed, repeats = arranged(readings)
    if repeats.second_hours:
        loaded.notes.append(
            f"The clocks went back, so {repeats.first['key']} comes twice. Each of the "
            f"{repeats.count:,} repeated readings was kept, in a row for the second time."
        )
        rows, placed, repeats = arranged(repeats.set_apart(readings))
    refuse_nearly_empty(
        f"The pivot of {names[0]} by {names[1]}",
        (len(rows), len(columns)),
        count,
        "Give --pivot columns whose labels repeat, or save a sparse matrix, such as an .mtx file.",
    )
    if repeats.count:
        key, column, line = repeats.first[["key", "column", "line"]]
        raise InputError(
            f"{names[0]} {key.rpartition(_AFTER)[2]!r} has more than one value for {names[1]} "
            f"{list(columns)[column]!r} (line {line}), and {repeats.count} rows repeat another in "
            "all. Average or remove the repeats, or give --pivot other columns."
        )
    for dim, name, keys in zip(("row", "column"), names, (rows.values(), [*columns]), strict=True):
        loaded.coordinates[dim] = Coordinate((dim,), keys, {LABEL: name or dim})
    return placed


class _Repeats:
    """Readings whose place is taken. They are kept only while a change of clocks explains them."""

    def __init__(self) -> None:
        self.count, self.first = 0, pd.Series()
        self.second_hours: list[pd.DataFrame] = []
        self._hours = RepeatedHours()

    def add(self, readings: pd.DataFrame) -> None:
        if not len(readings):
            return
        self.first = self.first if self.count else readings.iloc[0]
        self.count += len(readings)
        is_explained = self._hours.admit(readings["key"].unique())
        self.second_hours = [*self.second_hours, readings] if is_explained else []

    def set_apart(self, frames: Frames) -> Frames:
        """With keys of their own, which as ISO dates sort after the last of their first hour."""
        again = pd.concat(self.second_hours).set_index("line")["key"]
        keys = again.groupby(again.str[:_DAY]).transform("max") + _AFTER + again
        for frame in frames:
            own = frame["line"].isin(keys.index)
            frame.loc[own, "key"] = keys[frame["line"][own]].to_numpy()
            yield frame


def _sorted(readings: Frames, patterns: list[str]) -> Frames:
    if _NUMBER in patterns:
        return in_order(map(_with_numbers, readings), ["number", "rest", "key"])
    by_text = in_order(readings, ["key"])
    if _DATE in patterns:
        return by_text
    firsts = (
        frame.assign(first=frame["line"].to_numpy()[starts][np.cumsum(starts) - 1])
        for frame, starts in _whole_rows(by_text)
    )
    return in_order(firsts, ["first"])


def _with_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """`rest` is what a double cannot hold of a long one, such as a time in nanoseconds."""
    which, keys = pd.factorize(frame["key"])
    near = keys.astype(float).to_numpy()
    rest, long = np.zeros(len(keys)), keys.str.len() > 15
    rest[long] = [Decimal(key) - Decimal(float(key)) for key in keys[long]]
    return frame.assign(number=near[which], rest=rest[which])


def _whole_rows(frames: Frames) -> Iterator[tuple[pd.DataFrame, Array]]:
    """Cut only between keys. With each frame, which of its readings are the first of their key."""
    held: list[pd.DataFrame] = []
    for frame in frames:
        frame = pd.concat([*held, frame], ignore_index=True)
        starts = frame["key"].ne(frame["key"].shift()).to_numpy(bool)
        if last := np.flatnonzero(starts)[-1]:
            yield frame.iloc[:last], starts[:last]
        held = [frame.iloc[last:]]
    for frame in held:
        yield frame, np.arange(len(frame)) == 0


def _slabs(readings: Placed, width: int) -> Iterator[tuple[Array, Array]]:
    rows, step = readings.flat // width, max(SLAB_ENTRIES // width, 1)
    for first in range(rows[0], rows[-1] + 1, step):
        shape = min(step, rows[-1] + 1 - first), width
        slab, sides = np.full(shape, np.nan), np.zeros(shape, np.int8)
        own = slice(*np.searchsorted(rows, [first, first + step]))
        at = readings.flat[own] - first * width
        slab.flat[at], sides.flat[at] = readings.values[own], readings.sides[own]
        yield slab, sides
