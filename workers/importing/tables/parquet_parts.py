"""The files of a Parquet data set as one table, with the labels that are not stored as columns."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from lrcore.containers.layout import free_name
from lrcore.errors import InputError
from workers.importing.formats import natural_order, parquet_files

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Parts:
    """The folders' `key=value` names and pandas' range index are columns like any other."""

    def __init__(self, path: Path, warnings: list[str]):
        self._files = _files_in(path) if path.is_dir() else [path]
        schemas, self._lengths = [], []
        for file in self._files:
            with pq.ParquetFile(file) as part:
                schemas.append(part.schema_arrow)
                self._lengths.append(part.metadata.num_rows)
            if set(schemas[-1].names) != set(schemas[0].names):
                raise InputError(
                    f"{self._files[0].name} and {file.name} have different columns, so they are "
                    "not parts of one table. Give one of the files."
                )
        self.length = sum(self._lengths)
        stored = pa.unify_schemas(schemas, promote_options="permissive")
        self.types: dict[str, pa.DataType] = dict(zip(stored.names, stored.types, strict=True))
        described = schemas[0].pandas_metadata or {}
        self._pandas_types = {
            one.get("field_name"): one.get("numpy_type") for one in described.get("columns", ())
        }
        self._keys = [_keys(file.relative_to(path)) for file in self._files]
        keys = [key for key in dict.fromkeys(itertools.chain(*self._keys)) if key not in self.types]
        self.types |= dict.fromkeys(keys, pa.string())
        self.keys = keys
        self.index = [name for name in described.get("index_columns", ()) if name in [*self.types]]
        self._ranges = self._row_numbers(list(map(_range_index, schemas)), warnings)
        if self._ranges:
            self.index = [free_name(str(self._ranges[0].name or "__index_level_0__"), self.types)]
            self.types[self.index[0]] = pa.int64()
        # pandas stores its index last.
        self.names = list(dict.fromkeys([*self.index, *keys, *stored.names]))

    def _row_numbers(self, ranges: list[pd.RangeIndex], warnings: list[str]) -> list[pd.RangeIndex]:
        """For each file; or none, if they say no more than the rows' order."""
        if all(one.name is None and (one.start, one.step) == (0, 1) for one in ranges):
            return []
        if list(map(len, ranges)) == self._lengths:
            return ranges
        if len(ranges[0]) == self.length and not self.keys:  # Each file has the whole table's.
            ends = itertools.accumulate(self._lengths, initial=0)
            return [ranges[0][start:stop] for start, stop in itertools.pairwise(ends)]
        warnings.append(
            "The rows were regrouped after pandas numbered them, so their index is lost. "
            "To keep it, save the table with index=True."
        )
        return []

    def batches(self, names: list[str], rows: int) -> Iterator[list[pa.Array]]:
        """The named columns, in runs of rows."""
        for number, file in enumerate(self._files):
            # By default a group of rows is read whole, and it may be all of the file.
            with pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False) as part:
                held, start = set(part.schema_arrow.names), 0
                wanted = [name for name in names if name in held]
                for batch in part.iter_batches(rows, columns=wanted, use_threads=False):
                    run = slice(start, start := start + batch.num_rows)
                    yield [
                        batch[name] if name in held else self._implied(name, number, run)
                        for name in names
                    ]

    def _implied(self, name: str, file: int, run: slice) -> pa.Array:
        if name in self.keys:
            return pa.repeat(
                pa.scalar(self._keys[file].get(name), pa.string()), run.stop - run.start
            )
        return pa.array(np.asarray(self._ranges[file][run]))

    def period(self, name: str) -> pd.PeriodDtype | None:
        """pandas stores months, quarters and the like as their count since 1970."""
        kind = str(self._pandas_types.get(name))
        return pd.PeriodDtype(kind) if kind.startswith("period[") else None


def _files_in(folder: Path) -> list[Path]:
    if (folder / "_delta_log").exists():
        raise InputError(
            f"{folder.name} is a Delta table, whose files also hold rows that were deleted. "
            "Save its current version as plain Parquet."
        )
    return sorted(parquet_files(folder), key=natural_order)


def _keys(file: Path) -> dict[str, str | None]:
    pairs = (re.fullmatch("([^=]+)=(.*)", folder) for folder in file.parent.parts)
    return {
        unquote(pair[1]): None if pair[2] == _NO_KEY else unquote(pair[2]) for pair in pairs if pair
    }


def _range_index(schema: pa.Schema) -> pd.RangeIndex:
    for one in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(one, dict):
            return pd.RangeIndex(one["start"], one["stop"], one["step"], name=one["name"])
    return pd.RangeIndex(0)
