"""Turns a table with a row for each reading into a matrix, by sorting the readings on disk."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from lrcore.containers.layout import LABEL, Coordinate
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.importing.loaded import Loaded
from workers.importing.sizes import refuse_nearly_empty
from workers.importing.tables.labels import Batch, Labels
from workers.storage.spool import Spool, in_order

SLAB_ENTRIES = 1 << 20
_NUMBER, _DATE = r"^-?\d+(\.\d*)?$", r"^\d{4}-\d\d"
Frames = Iterable[pd.DataFrame]


def pivoted(batches: Iterable[Batch], names: Sequence[str], loaded: Loaded) -> Iterator[Array]:
    """Rows are sorted if they are numbers or ISO dates. Other labels come as they first appear."""
    readings, columns, count = Spool[pd.DataFrame](), dict[str, int](), 0
    patterns = [_NUMBER, _DATE]
    for numbers, (down, across) in batches:
        patterns = [p for p in patterns if not compute.match_substring_regex(down, p).false_count]
        own = across.dictionary_encode()
        known = [columns.setdefault(name, len(columns)) for name in own.dictionary.to_pylist()]
        fields = {
            "key": down.to_pandas(),
            "column": np.array(known, int)[own.indices.to_numpy()],
            "value": numbers[:, 0],
            "line": np.arange(count, count := count + len(numbers)),
        }
        readings.append(pd.DataFrame(fields))
    rows, placed, repeats, done = Labels(), Spool[tuple[Array, Array]](), 0, 0
    examples: list[pd.Series] = []
    for frame, starts in _whole_rows(_sorted(readings, patterns)):
        flat = (len(rows) + np.cumsum(starts) - 1) * len(columns) + frame["column"].to_numpy()
        rows.extend(pa.array(frame["key"][starts].tolist(), pa.string()))
        placed.append((flat, frame["value"].to_numpy()))
        if (again := pd.Index(flat).duplicated()).any():
            examples, repeats = examples or [frame[again].iloc[0]], repeats + again.sum()
        loaded.tell(0.5 + 0.45 * (done := done + len(frame)) / count)
    refuse_nearly_empty(
        f"The pivot of {names[0]} by {names[1]}",
        (len(rows), len(columns)),
        count,
        "Give --pivot columns whose labels repeat, or save a sparse matrix, such as an .mtx file.",
    )
    for example in examples:
        raise InputError(
            f"{names[0]} {example['key']!r} has more than one value for {names[1]} "
            f"{list(columns)[example['column']]!r}, and {repeats} rows repeat another in all. "
            "Average or remove the repeats, or give --pivot other columns."
        )
    for dim, name, keys in zip(("row", "column"), names, (rows.values(), [*columns]), strict=True):
        loaded.coordinates[dim] = Coordinate((dim,), keys, {LABEL: name or dim})
    for flat, values in placed:
        yield from _slabs(flat, values, len(columns))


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


def _slabs(flat: Array, values: Array, width: int) -> Iterator[Array]:
    rows, step = flat // width, max(SLAB_ENTRIES // width, 1)
    for first in range(rows[0], rows[-1] + 1, step):
        slab = np.full((min(step, rows[-1] + 1 - first), width), np.nan)
        own = slice(*np.searchsorted(rows, [first, first + step]))
        slab.flat[flat[own] - first * width] = values[own]
        yield slab
