"""Copies a Parquet file with its schema, its metadata, its compression and its groups of rows."""

import decimal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types

from lrcore.engine.blocks import Array
from workers.exporting.mending.digits import as_type
from workers.exporting.mending.edits import Edits, edits_of
from workers.exporting.part import Part
from workers.importing.loaded import Options
from workers.importing.tables import parquet
from workers.importing.tables.parquet_parts import Parts

GROUP_BYTES = 32 << 20  # A larger group of rows is parted, since it is held until it is written.


def mend(part: Part, original: Path, options: Options, path: str) -> None:
    names = Parts(original, []).names
    with (
        parquet.read_parquet(original, options) as table,
        pq.ParquetFile(original, buffer_size=1 << 16, pre_buffer=False) as file,
        pq.ParquetWriter(path, file.schema_arrow, **_settings(file)) as writer,
    ):
        edits, done = _Queue(edits_of(part, table, options)), 0
        rows = min(max(parquet.BATCH_ENTRIES // len(names), 1), parquet.BATCH_ROWS)
        for group in range(file.num_row_groups):
            held: list[pa.RecordBatch] = []
            for batch in file.iter_batches(rows, [group], use_threads=False):
                own, columns = edits.up_to(done + len(batch)), batch.columns
                for column in np.unique(own.columns):
                    at, cells = batch.schema.get_field_index(names[column]), own.columns == column
                    columns[at] = _with(columns[at], own.lines[cells] - done - 1, own.values[cells])
                done += len(batch)
                if sum(one.nbytes for one in held) > GROUP_BYTES:
                    writer.write_table(pa.Table.from_batches(held))
                    held = []
                held.append(pa.RecordBatch.from_arrays(columns, schema=batch.schema))
            writer.write_table(pa.Table.from_batches(held, file.schema_arrow))


class _Queue:
    def __init__(self, edits: Iterator[Edits]):
        self._edits, self._held = edits, Edits(*[np.empty(0, int)] * len(Edits._fields))

    def up_to(self, line: int) -> Edits:
        while not (self._held.lines[-1:] > line).any() and (more := next(self._edits, None)):
            self._held = Edits(*map(np.append, self._held, more))
        count = np.searchsorted(self._held.lines, line, "right")
        given = Edits(*(one[:count] for one in self._held))
        self._held = Edits(*(one[count:] for one in self._held))
        return given


def _settings(file: pq.ParquetFile) -> dict[str, Any]:
    if not file.num_row_groups:
        return {}
    chunks = list(map(file.metadata.row_group(0).column, range(file.metadata.num_columns)))
    known = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "LZO": "SNAPPY", "UNKNOWN": "LZ4"}
    packing = {one.path_in_schema: known.get(one.compression, one.compression) for one in chunks}
    return {
        "compression": packing if len({*packing.values()}) > 1 else next(iter(packing.values())),
        "use_dictionary": [one.path_in_schema for one in chunks if one.has_dictionary_page],
        "use_deprecated_int96_timestamps": any(one.physical_type == "INT96" for one in chunks),
    }


def _with(column: pa.Array, rows: Array, values: Array) -> pa.Array:
    """Each value is brought within the range of the column's type."""
    kind, gaps = column.type, np.isnan(values)
    values = np.nan_to_num(values)
    if types.is_decimal(kind):
        most, context = 10**kind.precision - 1, decimal.Context(kind.precision)
        units = (max(min(round(one * 10**kind.scale), most), -most) for one in values.tolist())
        made = pa.array([context.scaleb(one, -kind.scale) for one in units], kind, mask=gaps)
    else:
        made = pa.array(as_type(values, np.dtype(kind.to_pandas_dtype())), mask=gaps)
    picks = np.arange(len(column))
    picks[rows] = len(column) + np.arange(len(rows))
    return pa.concat_arrays([column, made]).take(picks)
