"""Reads Parquet, whose columns say their own types: one file, or a folder of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, types

from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.importing.loaded import Options
from workers.importing.tables.columns import Columns, LoadedTable, is_long_integer
from workers.importing.tables.labels import Batch
from workers.importing.tables.parquet_parts import Parts
from workers.storage.moments import coarsest_unit, text_in

BATCH_ENTRIES = 1 << 20
BATCH_ROWS = 1 << 16


@contextmanager
def read_parquet(path: Path, options: Options) -> Iterator[LoadedTable]:
    loaded = LoadedTable(dimensions=("row", "column"))
    parts = Parts(path, loaded.warnings)
    columns = _columns(parts, options)
    named, valued = ([parts.names[k] for k in some] for some in (columns.labels, columns.values))
    if nested := [name for name in named if types.is_nested(parts.types[name])]:
        loaded.warnings.append(
            f"The lists or records in {', '.join(nested)} were kept as labels. If they are data, "
            "give each of their numbers a column."
        )
    narrow = all(parts.types[name] == pa.float32() for name in valued)
    precision, done = pa.float32() if narrow else pa.float64(), 0
    labels, kinds = [_LabelColumn(parts, name) for name in named], dict[str, str]()
    index = [columns.name(parts.names.index(name)) for name in parts.index]
    loaded.origin["table"] = {"types": kinds, "index": index}

    def batches() -> Iterator[Batch]:
        nonlocal done
        rows = min(max(BATCH_ENTRIES // len(parts.names), 1), BATCH_ROWS)
        for batch in parts.batches(named + valued, rows):
            words = [column.text(one) for column, one in zip(labels, batch, strict=False)]
            lines = 1 + np.arange(done, done := done + len(batch[0]))
            yield Batch(_numbers(batch[len(named) :], precision), words, lines)
        for k, name, column in zip(columns.labels, named, labels, strict=True):
            kinds.update({} if name in parts.keys else {columns.name(k): column.pandas_type})

    loaded.read_from(batches(), lambda: done / parts.length, columns, options)
    yield loaded


def _columns(parts: Parts, options: Options) -> Columns:
    names = parts.names
    numeric = [
        k
        for k, name in enumerate(names)
        if name not in parts.index and _is_number(parts.types[name]) and not parts.period(name)
    ]
    if not numeric or not parts.length:
        held = ", ".join(f"{name} ({parts.types[name]})" for name in names[:20])
        raise InputError(
            f"No column of numbers was found. The file holds {parts.length} rows of: {held}."
        )
    # Only the leading columns can be a clock, and only wide integers can be too long.
    wide = [k for k in numeric if _may_be_long(parts.types[names[k]])]
    sampled = sorted({*numeric[:8], *wide})
    first = dict(zip(sampled, next(parts.batches([names[k] for k in sampled], 1000)), strict=True))
    sample = {k: _numbers([first[k]], pa.float64())[:, 0] for k in numeric[:8]}
    ids = [k for k in wide if any(is_long_integer(str(n)) for n in _extremes(first[k]))]
    header = ["" if name.startswith("__index_level_") else name for name in names]
    others = sorted(set(range(len(names))) - set(numeric))
    return Columns(header, others, numeric).arranged(sample, ids, options)


def _is_number(kind: pa.DataType) -> bool:
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    return any(test(kind) for test in tests)


def _may_be_long(kind: pa.DataType) -> bool:
    return kind in (pa.int64(), pa.uint64()) or (types.is_decimal(kind) and not kind.scale)


def _extremes(column: pa.Array) -> list[object]:
    return [one.as_py() for one in compute.min_max(column).values()]


def _numbers(columns: list[pa.Array], kind: pa.DataType) -> Array:
    cast = (one.cast(kind, safe=False) for one in columns)
    return np.stack([one.to_numpy(zero_copy_only=False) for one in cast], axis=1)


class _LabelColumn:
    """As text that does not depend on where the batches are cut."""

    def __init__(self, parts: Parts, name: str):
        kind, self._period = parts.types[name], parts.period(name)
        self._kind = kind.value_type if types.is_dictionary(kind) else kind
        self._has_nulls = False
        self._unit = ""  # Of dates or durations.
        self.pandas_type = "object"  # That gives back what has been read.
        if types.is_duration(self._kind) or types.is_timestamp(self._kind):
            runs = (one.cast(self._kind) for (one,) in parts.batches([name], BATCH_ENTRIES))
            self._unit = coarsest_unit(one.to_numpy(zero_copy_only=False) for one in runs)

    def text(self, column: pa.Array) -> pa.Array:
        kind = self._kind
        self._has_nulls |= bool(column.null_count)
        if self._period:
            counts = column.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
            found = pd.Series(pd.arrays.PeriodArray(counts, dtype=self._period))
        elif types.is_integer(kind):  # pandas would make floats of integers beside a null.
            nullable = str(kind).title().replace("Ui", "UI")
            self.pandas_type = nullable if self._has_nulls else str(kind)
            return column.cast(pa.string()).fill_null("")
        else:
            found = column.cast(kind).to_pandas()
        is_text = types.is_string(kind) or types.is_large_string(kind)
        self.pandas_type = "string" if is_text and self._has_nulls else str(found.dtype)
        if types.is_timestamp(kind):
            if kind.tz:
                return _with_zone(found, self._unit.replace("D", "s"))
            return text_in(found.to_numpy(), self._unit)
        if types.is_duration(kind):  # pandas gives them all the digits that the finest needs.
            found = pd.Series(np.append(found, np.ones(1, f"m8[{self._unit}]")))
        words = found.astype(str).where(found.notna(), "").iloc[: len(column)]
        return pa.array(words.tolist(), pa.string())


def _with_zone(moments: pd.Series, unit: str) -> pa.Array:
    local, utc = moments.dt.tz_localize(None), moments.dt.tz_convert(None)
    _, firsts, which = np.unique((local - utc).to_numpy(), return_index=True, return_inverse=True)
    offsets = [str(moments.iloc[at]).removeprefix(str(local.iloc[at])) for at in firsts]
    return compute.binary_join_element_wise(
        text_in(local.to_numpy(), unit), pa.array(offsets, pa.string()).take(which), ""
    )
