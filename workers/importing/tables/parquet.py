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
from workers.importing.loaded import SLAB_ENTRIES, Loaded, Options
from workers.importing.tables.columns import Columns, is_long_integer, table_slabs
from workers.importing.tables.parquet_parts import Parts


@contextmanager
def read_parquet(path: Path, options: Options) -> Iterator[Loaded]:
    loaded = Loaded(dimensions=("row", "column"))
    parts = Parts(path, loaded.warnings)
    columns = _columns(parts, options)
    named, valued = ([parts.names[k] for k in some] for some in (columns.labels, columns.values))
    if nested := [name for name in named if types.is_nested(parts.types[name])]:
        loaded.warnings.append(
            f"The lists or records in {', '.join(nested)} were kept as labels. If they are data, "
            "give each of their numbers a column."
        )
    narrow = all(parts.types[name] == pa.float32() for name in valued)
    labels, kinds = [], dict[str, str]()
    for k, name in zip(columns.labels, named, strict=True):
        words, kind = _labels(parts.column(name), parts.period(name))
        labels.append(words)
        kinds |= {} if name in parts.keys else {columns.name(k): kind}
    index = [columns.name(parts.names.index(name)) for name in parts.index]
    loaded.origin["table"] = {"types": kinds, "index": index}
    batches = parts.batches(valued, max(SLAB_ENTRIES // len(parts.names), 1))
    slabs = (_numbers(batch, pa.float32() if narrow else pa.float64()) for batch in batches)
    loaded.slabs = table_slabs(slabs, labels, columns, loaded, options)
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


def _labels(column: pa.ChunkedArray, period: pd.PeriodDtype | None) -> tuple[list[str], str]:
    """As text, and the pandas type that gives them back."""
    kind = column.type.value_type if types.is_dictionary(column.type) else column.type
    if period:
        counts = column.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
        found = pd.Series(pd.arrays.PeriodArray(counts, dtype=period))
    elif types.is_integer(kind):  # pandas would make floats of integers beside a null.
        words = column.cast(pa.string()).fill_null("").to_pylist()
        return words, str(kind).title().replace("Ui", "UI") if column.null_count else str(kind)
    else:
        found = column.cast(kind).to_pandas()
    words = found.astype(str).where(found.notna(), "").tolist()
    is_text = types.is_string(kind) or types.is_large_string(kind)
    return words, "string" if is_text and column.null_count else str(found.dtype)
