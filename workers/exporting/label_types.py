"""Labels that were read as text become dates or numbers again, for formats that have types."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, Index
from workers.storage.long_arrays import LongArray, Values, pieces_of

_ISO = r"^\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"
_INTEGER = r"^(0|-?[1-9]\d{0,19})$"
_MICROSECONDS = len("2020-01-01 00:00:00.000000")


def with_types(layout: Layout, form: dict[str, Any]) -> Layout:
    known = form.get("types", {})
    types = {one["coordinate"]: known.get(one["name"]) for one in form.get("others", ())}
    if "pivot" in form:
        types = {
            dim: known.get(name) for dim, name in zip(layout.dims, form["pivot"], strict=False)
        }
    coordinates = {
        name: one._replace(values=_typed(one.values, types[name])) if name in types else one
        for name, one in layout.coordinates.items()
    }
    return replace(layout, coordinates=coordinates)


class _Typed:
    """Long labels, which are converted as they are picked."""

    def __init__(self, labels: LongArray, kind: str):
        self._labels, self._kind = labels, kind

    def __getitem__(self, index: Index) -> pd.Index:
        return _as_type(self._labels[index], self._kind)


def _typed(labels: Values, kind: str | None) -> pd.Index | _Typed:
    """`kind` is the pandas type that they were read from, if the file had types."""
    chosen = "str" if kind == "str" else "string"
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        likely = kind if kind not in (None, "object") else _likely_type(labels, numbers=not kind)
        if likely and likely.lower().startswith(("date", "int", "uint", "float", "time", "period")):
            for _, piece in pieces_of(labels):  # One that does not convert leaves them all text.
                _as_type(piece, likely)
            chosen = likely
    return _Typed(labels, chosen) if isinstance(labels, LongArray) else _as_type(labels, chosen)


def _likely_type(labels: Values, numbers: bool) -> str | None:
    patterns = [_ISO, _INTEGER] if numbers else [_ISO]
    longest, gaps, unsigned = 0, False, False
    for _, piece in pieces_of(labels):
        text = pa.array(piece.tolist(), pa.string())
        filled = text.filter(compute.not_equal(text, ""))
        patterns = [
            one for one in patterns if not compute.match_substring_regex(filled, one).false_count
        ]
        if not patterns:
            return None
        lengths = compute.binary_length(filled).to_numpy()
        longest, gaps = max(longest, lengths.max(initial=0)), gaps or len(filled) < len(text)
        if patterns == [_INTEGER]:
            unsigned |= any(int(one) >= 2**63 for one in filled.filter(lengths > 18).to_pylist())
    if not longest:
        return None
    if patterns == [_ISO]:
        return f"datetime64[{'ns' if longest > _MICROSECONDS else 'us'}]"
    kind = "UInt64" if unsigned else "Int64"
    return kind if gaps else kind.lower()


def _as_type(labels: Array, kind: str) -> pd.Index:
    index = pd.Index(labels.astype(object), dtype=object)
    if kind == "str":
        return index
    if kind.startswith("datetime"):
        return pd.to_datetime(index, format="ISO8601", utc="," in kind, cache=False).astype(kind)
    gaps = labels == ""
    if kind.lower().startswith(("int", "uint")):  # Never by way of floats, which hold 53 bits.
        text = pa.array(np.where(gaps, "0", index), pa.string())
        values = text.cast(kind.lower()).to_numpy()
        return pd.Index(values if kind.islower() else pd.arrays.IntegerArray(values, gaps))
    given = index.where(~gaps, None)
    return given if kind == "string" else given.astype(kind)
