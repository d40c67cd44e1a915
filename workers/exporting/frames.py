"""A part as a run of DataFrames, arranged as the table that came in. A grid gets a row an entry."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lrcore.containers.answers import anomaly_table
from lrcore.containers.layout import Layout, free_name, joined_text
from lrcore.engine.blocks import Array, cut
from workers.exporting.part import Part

FRAME_ENTRIES = 1 << 18
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_INTEGER = re.compile(r"0|-?[1-9]\d{0,19}")


class Table(NamedTuple):
    """The frames' columns are numbered, since names may repeat."""

    header: list[str]
    has_header: bool
    length: int | None
    frames: Iterator[pd.DataFrame]


def table_of(part: Part, typed: bool) -> Table:
    """With `typed`, labels that were read as text are dates or numbers again."""
    layout, form = part.layout, part.origin.get("table") or {}
    if typed and form:
        layout = _with_types(layout, form)
    if part.name == "anomalies":
        return _anomalies(part, layout)
    return (
        _long(part, layout, form)
        if len(layout.shape) > 2 or "pivot" in form
        else _wide(part, layout, form)
    )


def _anomalies(part: Part, layout: Layout) -> Table:
    pages = part.result.anomalies()
    first = next(pages)

    def frames() -> Iterator[pd.DataFrame]:
        for page in itertools.chain([first], pages):
            for run in list(cut(len(page.rows), FRAME_ENTRIES // 8)) or [slice(0)]:
                frame = anomaly_table(page.part(run), layout)
                yield frame.set_axis(range(frame.shape[1]), axis=1)

    return Table(list(anomaly_table(first.part(slice(0)), layout)), True, None, frames())


def _wide(part: Part, layout: Layout, form: dict[str, Any]) -> Table:
    across = list(layout.labels(1).values()) or [range(layout.shape[1])]
    header = [joined_text(labels) for labels in zip(*across, strict=True)]
    if "others" in form:
        coordinates = {name: one.values for name, one in layout.coordinates.items()}
        others = [
            (one["position"], one["name"], coordinates.get(one["coordinate"]))
            for one in form["others"]
        ]
    else:
        others = [(k, name, values) for k, (name, values) in enumerate(layout.labels(0).items())]
    for position, name, _ in others:
        header.insert(position, name)

    def frames() -> Iterator[pd.DataFrame]:
        for rows, slab in _pieces(part):
            frame = pd.DataFrame(slab)
            for position, _, values in others:
                frame.insert(
                    position,
                    f"label {position}",
                    np.nan if values is None else _column(values[rows]),
                )
            yield frame.set_axis(range(frame.shape[1]), axis=1)

    return Table(header, form.get("header", bool(layout.names)), layout.shape[0], frames())


def _long(part: Part, layout: Layout, form: dict[str, Any]) -> Table:
    labels = [
        (axis, name, values)
        for axis, dim in enumerate(layout.dims)
        for name, values in (layout.labels(axis) or {dim: np.arange(layout.shape[axis])}).items()
    ]
    header = [name for _, name, _ in labels]
    header = form.get("pivot") or [*header, free_name(part.origin.get("name") or part.name, header)]
    each = math.prod(layout.shape[1:])

    def frames() -> Iterator[pd.DataFrame]:
        for rows, slab in _pieces(part):
            for run in cut(slab.size, FRAME_ENTRIES // 4):
                flat = np.arange(run.start, run.stop)
                where = np.unravel_index(rows.start * each + flat, layout.shape)
                columns = [_column(values[where[axis]]) for axis, _, values in labels]
                yield pd.DataFrame(dict(enumerate([*columns, slab.flat[run]])))

    return Table(header, form.get("header", True), math.prod(layout.shape), frames())


def _pieces(part: Part) -> Iterator[tuple[slice, Array]]:
    for rows, slab in part.slabs():
        for run in cut(len(slab), max(FRAME_ENTRIES // slab[0].size, 1)):
            yield slice(rows.start + run.start, rows.start + run.stop), slab[run]


def _column(values: Any) -> Any:
    return values.astype(object) if values.dtype.kind == "T" else values


def _with_types(layout: Layout, form: dict[str, Any]) -> Layout:
    types = {
        one["coordinate"]: form.get("types", {}).get(one["name"]) for one in form.get("others", ())
    }
    if "pivot" in form:
        types = {
            dim: form.get("types", {}).get(name)
            for dim, name in zip(layout.dims, form["pivot"], strict=False)
        }
    coordinates = {
        name: one._replace(values=_typed(one.values, types[name])) if name in types else one
        for name, one in layout.coordinates.items()
    }
    return replace(layout, coordinates=coordinates)


def _typed(labels: Array, kind: str | None) -> Any:
    """`kind` is the pandas type that they were read from, if the file had types."""
    index = pd.Index(labels.astype(object), dtype=object)
    given = index.where(index != "", None)
    filled = given.dropna()
    try:
        if kind and kind.startswith("datetime"):
            return pd.to_datetime(index, format="ISO8601", utc="," in kind).astype(kind)
        if kind and kind.lower().startswith(("int", "uint")):
            return _integers(index, kind)
        if kind and kind.startswith(("float", "timedelta", "period")):
            return given.astype(kind)
        if kind in (None, "object") and len(filled) and all(map(_ISO.fullmatch, filled)):
            return pd.to_datetime(index, format="ISO8601")
        if not kind and len(filled) and all(map(_INTEGER.fullmatch, filled)):
            kind = "UInt64" if max(map(int, filled)) >= 2**63 else "Int64"
            return _integers(index, kind if given.hasnans else kind.lower())
    except (ValueError, TypeError, OverflowError):
        pass
    return index if kind == "str" else given


def _integers(labels: pd.Index, kind: str) -> pd.Index:
    """Never by way of floats, which hold only 53 bits."""
    values = np.array([int(label or 0) for label in labels], kind.lower())
    return pd.Index(values if kind.islower() else pd.arrays.IntegerArray(values, labels == ""))
