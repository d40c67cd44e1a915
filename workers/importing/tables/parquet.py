"""Reads Parquet, whose columns say their own types."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.errors import extra
from workers.importing.loaded import SLAB_ENTRIES, Loaded, Options
from workers.importing.tables.columns import Columns, table_slabs


@contextmanager
def read_parquet(path: Path, options: Options) -> Iterator[Loaded]:
    arrow = extra("pyarrow")
    with extra("pyarrow.parquet").ParquetFile(path) as file:
        schema = file.schema_arrow
        stored_index = (schema.pandas_metadata or {}).get("index_columns", ())
        index = [name for name in stored_index if isinstance(name, str)]
        # pandas stores its index last.
        order = index + [name for name in schema.names if name not in index]
        numeric = [
            k
            for k, name in enumerate(order)
            if name not in index and _is_number(schema.field(name).type)
        ]
        if not numeric or not file.metadata.num_rows:
            held = ", ".join(f"{one.name} ({one.type})" for one in list(schema)[:20])
            raise InputError(
                f"No column of numbers was found. "
                f"The file holds {file.metadata.num_rows} rows of: {held}."
            )
        header = ["" if name.startswith("__index_level_") else name for name in order]

        def numbers(batch: Any, chosen: list[int]) -> Array:
            found = [batch[order[k]] for k in chosen]
            kind = np.float32 if all(one.type == arrow.float32() for one in found) else np.float64
            cast = (one.cast(arrow.from_numpy_dtype(kind), safe=False) for one in found)
            return np.stack([one.to_numpy(zero_copy_only=False) for one in cast], axis=1)

        sample = dict(
            zip(numeric[:8], numbers(next(file.iter_batches(1000)), numeric[:8]).T, strict=True)
        )
        others = [k for k in range(len(order)) if k not in numeric]
        columns = Columns(header, others, numeric).arranged(sample, options)
        kept = file.read([order[k] for k in columns.labels]).to_pandas(ignore_metadata=True)
        labels = [kept[order[k]].astype(str).fillna("").tolist() for k in columns.labels]
        types = {header[k]: str(kept[order[k]].dtype) for k in columns.labels}
        form = {"types": types, "index": [header[order.index(name)] for name in index]}
        loaded = Loaded(dimensions=("row", "column"), origin={"table": form})
        batches = file.iter_batches(
            max(SLAB_ENTRIES // len(order), 1), columns=[order[k] for k in columns.values]
        )
        slabs = (numbers(batch, columns.values) for batch in batches)
        loaded.slabs = table_slabs(slabs, labels, columns, loaded, options)
        yield loaded


def _is_number(kind: Any) -> bool:
    types = extra("pyarrow.types")
    return any(
        test(kind)
        for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    )
