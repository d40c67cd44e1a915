"""Data frames of any library. Narwhals brings them to pandas and back; the numeric columns are the
matrix, and the others label its rows."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from lrcore.containers.kept import Keep, listed
from lrcore.containers.layout import LABEL, Coordinate, Layout, free_name, usable_names
from lrcore.engine.blocks import Array
from lrcore.engine.sources import NUMERIC
from lrcore.errors import InputError

if TYPE_CHECKING:
    import pandas

Frame = Any  # Of pandas, Dask, Polars or Arrow, or another that Narwhals knows.
GLANCE = 200  # Cells of a text column that are tried as numbers.


def is_frame(data: object) -> bool:
    return _is_like_pandas(data) or _is_foreign(data)


def _is_like_pandas(data: object) -> bool:
    return hasattr(data, "select_dtypes") and hasattr(data, "columns")


def _is_foreign(data: object) -> bool:
    if not hasattr(type(data), "columns") or _is_like_pandas(data):
        return False
    import narwhals

    wrapped = narwhals.from_native(data, pass_through=True)
    return isinstance(wrapped, narwhals.DataFrame | narwhals.LazyFrame)


def as_pandas(frame: Frame) -> "pandas.DataFrame":
    if _is_like_pandas(frame):  # Narwhals would leave a Dask frame's index behind.
        return frame.compute() if hasattr(frame, "__dask_graph__") else frame
    import narwhals

    table = narwhals.from_native(frame).lazy().collect()
    numeric = [
        name for name, kind in table.schema.items() if kind in (narwhals.Decimal, narwhals.Boolean)
    ]
    return table.with_columns(table[name].cast(narwhals.Float64) for name in numeric).to_pandas()


def from_frame(data: Frame) -> tuple[Array, Layout]:
    """The layout has the rows as its samples."""
    frame = as_pandas(data)
    numeric = numeric_columns(frame)
    numbers, others = frame, frame.iloc[:, ~numeric]
    if not numeric.all():
        numbers = frame.iloc[:, numeric]
        if numeric.sum() < 2:
            raise _not_numbers(others.columns)
    names = usable_names([_axis_name(frame.index, "row"), _axis_name(frame.columns, "column")])
    names = names or ("row", "column")
    coordinates = _row_labels(names, others) | of_index(names[1], numbers.columns)
    if len(set(numbers.dtypes)) == 1 and isinstance(numbers.dtypes.iloc[0], np.dtype):
        values = np.asarray(numbers.to_numpy())
    else:
        common = complex if any(kind.kind == "c" for kind in numbers.dtypes) else float
        values = np.asarray(numbers.to_numpy(dtype=common, na_value=np.nan))
    return values, Layout(values.shape, (0,), names, coordinates, dict(frame.attrs))


def with_keep(data: Frame, keep: Keep) -> tuple[Frame, Keep, list[str]]:
    """For a frame: it in pandas, `keep` as it applies to its numeric columns alone, and a note on
    the others. Refuses a column of measurements that some stray cells have turned into text."""
    if not is_frame(data):
        return data, keep, []
    frame = as_pandas(data)
    if numeric_columns(frame).all():
        return frame, keep, []
    numeric, labels = numeric_columns(frame), list(frame.columns)
    wanted, named = [], set()
    for one in listed(keep):
        is_position = isinstance(one, int | np.integer) and -len(labels) <= one < len(labels)
        at = labels.index(one) if one in labels else one if is_position else None
        if not isinstance(at, int | np.integer):
            wanted.append(one)
        elif numeric[at]:
            wanted.append(labels[at] if frame.columns.nlevels == 1 else int(numeric[:at].sum()))
        else:
            named.add(at % len(labels))
    others = np.flatnonzero(~numeric).tolist()
    if spoiled := [labels[k] for k in others if k not in named and _is_spoiled(frame.iloc[:, k])]:
        raise _not_numbers(spoiled)
    names = ", ".join(repr(labels[k]) for k in others)
    note = f"Carried through untouched, as labels of the rows, since they are not numbers: {names}."
    return frame, wanted, [note]


def like_frame(data: Frame, values: Array, untouched: tuple[int, ...]) -> Frame:
    """With `values` in its numeric columns, except those of them that are `untouched`."""
    import pandas

    frame = as_pandas(data)
    places = np.flatnonzero(numeric_columns(frame))
    new = {int(place): k for k, place in enumerate(places) if k not in untouched}
    if not _is_like_pandas(data):
        return _like_foreign(data, {frame.columns[at]: values[:, k] for at, k in new.items()})
    made = pandas.DataFrame(values, frame.index, frame.columns[places])
    for k, kind in enumerate(frame.dtypes.iloc[places]):
        if kind.kind == values.dtype.kind == "f" and kind != values.dtype:
            made.isetitem(k, made.iloc[:, k].astype(kind))
    for k in untouched:
        made.isetitem(k, frame.iloc[:, places[k]].array)
    for at in np.flatnonzero(~numeric_columns(frame)).tolist():
        made.insert(at, frame.columns[at], frame.iloc[:, at].array, allow_duplicates=True)
    made.columns, made.attrs = frame.columns, frame.attrs
    if frame is data:
        return made
    library = sys.modules["dask.dataframe"]  # The caller has imported it; this package does not.
    return library.from_pandas(made, data.npartitions, sort=data.known_divisions)


def _like_foreign(data: Frame, columns: dict[str, Array]) -> Frame:
    """Gaps are nulls there."""
    import narwhals

    given = narwhals.from_native(data)
    table, made = given.lazy().collect(), []
    for name, values in columns.items():
        series = narwhals.new_series(name, values, backend=table.implementation)
        if values.dtype.kind == "f":
            own = table.schema[name]
            series = (series.cast(own) if own.is_float() else series).fill_nan(None)
        made.append(series)
    table = table.with_columns(made)
    return (table.lazy() if isinstance(given, narwhals.LazyFrame) else table).to_native()


def of_index(dim: str, index: "pandas.Index") -> dict[str, Coordinate]:
    if index.nlevels == 1:
        return {dim: Coordinate((dim,), index, {})}
    names = usable_names(index.names) or [f"{dim}_{k}" for k in range(index.nlevels)]
    return {
        name: Coordinate((dim,), index.get_level_values(k), {LABEL: name})
        for k, name in enumerate(names)
    }


def _row_labels(dims: tuple[str, ...], others: "pandas.DataFrame") -> dict[str, Coordinate]:
    """The index, and the columns that are not numbers. A time makes the rows' numbers needless."""
    import pandas

    found = of_index(dims[0], others.index)
    if not others.shape[1]:
        return found
    is_count = others.index.name is None and others.index.equals(pandas.RangeIndex(len(others)))
    if is_count and any(kind.kind == "M" for kind in others.dtypes):
        found = {}
    found = {name: one._replace(attrs={LABEL: name}) for name, one in found.items()}
    for label, column in others.items():
        name = free_name(str(label), {*found, *dims})
        found[name] = Coordinate(dims[:1], pandas.Index(column, tupleize_cols=False), {LABEL: name})
    return found


def numeric_columns(frame: "pandas.DataFrame") -> Array:
    return np.array([kind.kind in NUMERIC for kind in frame.dtypes], bool)


def _is_spoiled(column: "pandas.Series") -> bool:
    """Whole numbers in text, and nothing else, are ids."""
    import pandas

    if column.dtype.kind in "mM" or column.dtype == "category":
        return False
    cells = column.dropna().iloc[:: 1 + len(column) // GLANCE].astype(str)
    numbers = pandas.to_numeric(cells, errors="coerce").notna()
    is_id = cells.str.isdigit().all() and pandas.api.types.infer_dtype(column.dropna()) == "string"
    padded = cells.str.match(r"0\d").any()
    return bool(numbers.mean() > 0.5 and not (is_id or padded))


def _not_numbers(labels: "pandas.Index | list[object]") -> InputError:
    return InputError(
        f"These columns are not numbers: {', '.join(map(str, labels))}. Convert them with "
        "`pandas.to_numeric`, or name them in `keep`; a table with a row for each reading needs "
        "`DataFrame.pivot`."
    )


def _axis_name(index: "pandas.Index", default: str) -> object:
    return default if index.name is None else index.name
