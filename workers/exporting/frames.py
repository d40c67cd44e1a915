"""A part as a table in pieces, arranged as the table that came in. A grid gets a row an entry."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lrcore.containers.answers import SCORE, Anomalies, anomaly_table, in_parts
from lrcore.containers.events import event_table
from lrcore.containers.layout import Layout, free_name, joined_text
from lrcore.engine.blocks import Array, cut
from lrcore.engine.numbers import double
from workers.exporting.label_types import with_types
from workers.exporting.part import Part
from workers.storage.spool import in_order

FRAME_ENTRIES = 1 << 18
# One column; or, with two axes, several of numbers.
Cells: TypeAlias = Array | pd.Index | pd.Series


class Piece(NamedTuple):
    """Some lines, from left to right. A line of over `FRAME_ENTRIES` numbers takes several."""

    cells: list[Cells]
    ends_line: bool = True

    def frame(self) -> pd.DataFrame:
        """Its columns are numbered, since names may repeat."""
        parts = (pd.DataFrame(one).reset_index(drop=True) for one in map(_column, self.cells))
        return pd.concat(parts, axis=1, ignore_index=True)


class Table(NamedTuple):
    header: Iterator[list[str]]  # In runs.
    has_header: bool
    length: int | None
    width: int
    pieces: Iterator[Piece]


def table_of(part: Part, typed: bool) -> Table:
    """With `typed`, labels that were read as text are dates or numbers again."""
    layout, form = part.layout, part.origin.get("table") or {}
    if typed and form:
        layout = with_types(layout, form)
    if part.name == "anomalies":
        return _anomalies(part, layout)
    if part.name == "events":
        return _events(part, layout)
    if part.name == SCORE:
        return _scores(part, layout)
    return (
        _long(part, layout, form)
        if len(layout.shape) > 2 or "pivot" in form
        else _wide(part, layout, form)
    )


def _anomalies(part: Part, layout: Layout) -> Table:
    places, values = np.empty(0, int), np.empty(0, double(part.dtype))
    none = in_parts(anomaly_table(Anomalies(places, places, values, values, values.real), layout))

    def labelled() -> Iterator[pd.DataFrame]:
        """Labels are read in their own order, as the anomalies are found."""
        listed = part.result.details.get("listed") or {}
        for found in part.result.anomalies() if listed.get("all") else part.result.scan():
            for own in map(found.part, cut(len(found.rows), FRAME_ENTRIES // 8)):
                frame = in_parts(anomaly_table(own, layout)).set_axis(range(none.shape[1]), axis=1)
                words = [number for number, kind in frame.dtypes.items() if kind.kind in "OT"]
                frame = frame.astype(dict.fromkeys(words, "string"))  # A fraction of the memory.
                yield frame.assign(weakness=-own.score, row=own.rows, column=own.columns)

    def pieces() -> Iterator[Piece]:
        frame = None
        for frame in in_order(labelled(), ["weakness", "row", "column"]):
            yield Piece([frame[number] for number in range(none.shape[1])])
        if frame is None:
            yield Piece([none[name] for name in none])

    return Table(iter([list(none)]), True, None, none.shape[1], pieces())


def _events(part: Part, layout: Layout) -> Table:
    frame = event_table(part.result.events(part.result.asked_score), layout, flat=True)
    piece = Piece([frame[name] for name in frame])
    return Table(iter([list(frame)]), True, len(frame), frame.shape[1], iter([piece]))


def _scores(part: Part, layout: Layout) -> Table:
    labels = [
        (number, name, values)
        for number, axis in enumerate(layout.sample_axes)
        for name, values in (layout.labels(axis) or {layout.dims[axis]: None}).items()
    ]
    header, scores = [name for _, name, _ in labels], part.result.anomaly_score

    def pieces() -> Iterator[Piece]:
        for rows in cut(len(scores), FRAME_ENTRIES // 4):
            where = np.unravel_index(np.arange(rows.start, rows.stop), layout.samples)
            cells = [where[k] if values is None else values[where[k]] for k, _, values in labels]
            yield Piece([*cells, np.array(scores[rows])])

    header.append(free_name(SCORE, header))
    return Table(iter([header]), True, len(scores), len(header), pieces())


def _wide(part: Part, layout: Layout, form: dict[str, Any]) -> Table:
    height, width = layout.shape
    if "others" in form:
        coordinates = {name: one.values for name, one in layout.coordinates.items()}
        others = [
            (one["position"], one["name"], coordinates.get(one["coordinate"]))
            for one in form["others"]
        ]
    else:
        others = [(k, name, values) for k, (name, values) in enumerate(layout.labels(0).items())]

    def arranged(run: slice) -> Iterator[slice | int]:
        """A run of the columns of numbers, as slices of it, between the others that lie in it."""
        done = run.start
        for number, (position, _, _) in enumerate(others):
            before = position - number
            if run.start <= before < run.stop or before == run.stop == width:
                yield from [slice(done - run.start, before - run.start)] * (before > done)
                yield number
                done = before
        yield from [slice(done - run.start, None)] * (done < run.stop)

    def header() -> Iterator[list[str]]:
        for run in cut(width, FRAME_ENTRIES // 4):
            across = [one[run] for one in layout.labels(1).values()] or [range(width)[run]]
            names = [joined_text(labels) for labels in zip(*across, strict=True)]
            for at in arranged(run):
                yield names[at] if isinstance(at, slice) else [others[at][1]]

    def pieces() -> Iterator[Piece]:
        for flat, values in part.runs(width, FRAME_ENTRIES):
            numbers = values.reshape(max(len(values) // width, 1), -1)
            row, column = divmod(flat.start, width)
            rows, run = slice(row, row + len(numbers)), slice(column, column + numbers.shape[1])
            empty = np.full(len(numbers), np.nan)
            own = [empty if labels is None else labels[rows] for _, _, labels in others]
            cells = [numbers[:, at] if isinstance(at, slice) else own[at] for at in arranged(run)]
            yield Piece(cells, run.stop == width)

    has_header = form.get("header", bool(layout.names))
    return Table(header(), has_header, height, width + len(others), pieces())


def _long(part: Part, layout: Layout, form: dict[str, Any]) -> Table:
    labels = [
        (axis, name, values)
        for axis, dim in enumerate(layout.dims)
        for name, values in (layout.labels(axis) or {dim: None}).items()
    ]
    header = [name for _, name, _ in labels]
    header = form.get("pivot") or [*header, free_name(part.origin.get("name") or part.name, header)]

    def pieces() -> Iterator[Piece]:
        for flat, numbers in part.runs(1, FRAME_ENTRIES // 4):
            where = np.unravel_index(np.arange(flat.start, flat.stop), layout.shape)
            cells = [where[k] if values is None else values[where[k]] for k, _, values in labels]
            yield Piece([*cells, numbers])

    length = math.prod(layout.shape)
    return Table(iter([header]), form.get("header", True), length, len(header), pieces())


def _column(values: Cells) -> Cells:
    return values.astype(object) if values.dtype.kind == "T" else values
