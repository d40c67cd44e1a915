"""Sources of numbers: arrays in memory, and the turned and rescaled view of any source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from lrcore.engine.blocks import Array, Index, Sliceable, Source, Values
from lrcore.engine.numbers import double, real, single
from lrcore.errors import InputError

NUMERIC = "biufc"  # NumPy's kinds.


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Single precision where that holds every value exactly; double otherwise."""
    dtype = np.dtype(dtype)
    if dtype.kind not in NUMERIC:
        raise InputError(f"The data holds values of type {dtype}. Give complex or real numbers.")
    narrow = dtype.itemsize <= {"c": 8, "f": 4}.get(dtype.kind, 2)
    return single(dtype) if narrow else double(dtype)


def unfolded_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    if len(shape) < 2:
        raise InputError(
            f"The data has shape {shape}, but a matrix needs two or more dimensions. "
            "Arrange it as samples x features."
        )
    if 0 in shape:
        raise InputError(f"The data has shape {shape}, so it is empty. Give it some entries.")
    return shape[0], math.prod(shape[1:])


def indices(index: Index, length: int) -> Array:
    return np.arange(*index.indices(length)) if isinstance(index, slice) else index


def refuse_infinite(values: Array, rows: Index, columns: Index, shape: tuple[int, int]) -> None:
    """Raise if a window of the matrix is infinite somewhere, saying where."""
    if values.size and np.isinf(values).any():
        i, j = np.argwhere(np.isinf(values))[0]
        raise InfiniteValue(int(indices(rows, shape[0])[i]), int(indices(columns, shape[1])[j]))


class InfiniteValue(InputError):
    """Its arguments are a row and a column of the unfolded input."""

    def __str__(self) -> str:
        return self.at(f"index {self.args}")

    def at(self, place: str) -> str:
        return (
            f"The data has an infinite value at {place}. "
            "Replace infinite values by NaN, or mask them, to treat them as missing."
        )


def take(array: Values, rows: Index, columns: Index) -> Values:
    if isinstance(columns, slice):
        return array[rows, columns]
    if isinstance(rows, slice):
        return array[rows][:, columns] if sparse.issparse(array) else _columns(array[rows], columns)
    return array[np.ix_(rows, columns)]


def _columns(array: Array, columns: Array) -> Array:
    # np.take is the quicker gather, but copies an array that is not contiguous first.
    return array.take(columns, axis=1) if array.flags.c_contiguous else array[:, columns]


def _unmarked(values: Array, missing_value: float) -> Array:
    with np.errstate(over="ignore"):  # A Python float is compared at the data's precision.
        return np.where(values == missing_value, np.nan, values)


def among(columns: Index, chosen: Sequence[int], width: int) -> Array:
    """Where the `chosen` columns of a matrix lie in a window of it."""
    return np.flatnonzero(np.isin(indices(columns, width), chosen)) if chosen else np.empty(0, int)


def without(values: Array, columns: Array) -> Array:
    """With gaps in place of those columns."""
    if columns.size:
        values = values.copy()
        values[:, columns] = np.nan
    return values


class ArraySource:
    """An array of two or more dimensions, unfolded so that its first axis gives the rows."""

    entries = stored_entries = None

    def __init__(
        self, data: Array, observed: Array | None = None, missing_value: float | None = None
    ):
        self._missing_value = missing_value
        self.dtype = working_dtype(data.dtype)
        self.shape = unfolded_shape(data.shape)
        self._data = data.reshape(self.shape)
        self._observed = None if observed is None else observed.reshape(self.shape)

    def read(self, rows: Index, columns: Index) -> Array:
        values: Array = take(self._data, rows, columns).astype(self.dtype, copy=False)
        if self._observed is not None:
            values = np.where(take(self._observed, rows, columns), values, np.nan)
        if self._missing_value is not None:
            values = _unmarked(values, self._missing_value)
        if self._data.dtype.kind in "fc":
            refuse_infinite(values, rows, columns, self.shape)
        return values


@dataclass(frozen=True)
class Hiding:
    """A dense source, of which some columns read as gaps."""

    source: Source
    hidden: tuple[int, ...]
    entries = stored_entries = None

    @classmethod
    def of(cls, source: Source, hidden: tuple[int, ...]) -> Source:
        return cls(source, hidden) if hidden else source

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def read(self, rows: Index, columns: Index) -> Array:
        return without(self.source.read(rows, columns), among(columns, self.hidden, self.shape[1]))


class EntrySource:
    """A matrix given as its observed entries. A stored zero is observed; a stored NaN is not.

    With `zeros`, what is not stored is observed too, as 0.
    """

    def __init__(
        self, data: sparse.sparray, zeros: bool = False, missing_value: float | None = None
    ):
        if data.ndim != 2:
            raise InputError("Sparse data must have two dimensions. Reshape it first.")
        self.shape = unfolded_shape(data.shape)
        self.dtype = working_dtype(data.dtype)
        coo = data.tocoo()
        values = coo.data.astype(self.dtype)
        values = values if missing_value is None else _unmarked(values, missing_value)
        self._csr = entries_to_csr(coo.row, coo.col, values, self.shape, zeros)
        self.stored_entries: int = self._csr.nnz
        self.entries = None if zeros else self.stored_entries

    def read(self, rows: Index, columns: Index) -> Values:
        return take(self._csr, rows, columns)


def entries_to_csr(
    row: Array, col: Array, value: Array, shape: tuple[int, int], zeros: bool = False
) -> sparse.csr_array:
    if np.isinf(value).any():
        first = np.isinf(value).argmax()
        raise InfiniteValue(int(row[first]), int(col[first]))
    if not zeros and np.isnan(value).any():
        known = ~np.isnan(value)
        row, col, value = row[known], col[known], value[known]
    csr = sparse.coo_array((value, (row, col)), shape=shape).tocsr()
    if not zeros and csr.nnz != len(value):
        raise InputError(
            f"{len(value) - csr.nnz} entries repeat a position that is already given. "
            "Give each (row, col) once: sum or average the repeats first."
        )
    return csr


def densify(entries: sparse.csr_array) -> Array:
    coo = entries.tocoo()
    dense = np.full(coo.shape, np.nan, coo.dtype)
    dense[coo.row, coo.col] = coo.data
    return dense


@dataclass(frozen=True)
class View:
    """A source as the methods see it: perhaps transposed, perhaps rescaled."""

    source: Source
    turned: bool = False
    units: tuple[Sliceable, Sliceable] | None = None  # Of the rows and the columns, to divide by.

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.source.shape
        return (width, height) if self.turned else (height, width)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def entries(self) -> int | None:
        return self.source.entries

    @property
    def stored_entries(self) -> int | None:
        return self.source.stored_entries

    def transposed(self) -> "View":
        units = self.units and (self.units[1], self.units[0])
        return replace(self, turned=not self.turned, units=units)

    def read(self, rows: Index, columns: Index) -> Values:
        return self.expanded(self.read_stored(rows, columns))

    def expanded(self, stored: Values) -> Values:
        """With the zeros that a sparse matrix leaves out, if that is what they are."""
        if isinstance(stored, np.ndarray) or self.entries is not None:
            return stored
        return stored.toarray()

    def read_stored(self, rows: Index, columns: Index) -> Values:
        if self.turned:
            values = self.source.read(columns, rows).T
        else:
            values = self.source.read(rows, columns)
        if not isinstance(values, np.ndarray):
            values = values.tocsr()
            if self.units:
                scale = np.repeat(1 / self.units[0][rows], np.diff(values.indptr))
                scale /= self.units[1][columns][values.indices]
                data = (values.data * scale).astype(self.dtype)
                values = sparse.csr_array((data, values.indices, values.indptr), values.shape)
            return values
        if not self.units:
            return np.ascontiguousarray(values)
        values = np.array(values, order="C")
        with np.errstate(over="ignore"):  # An outlier that overflows is still an outlier.
            values *= 1 / self.units[0][rows][:, None]
            values *= 1 / self.units[1][columns]
        largest = np.finfo(self.dtype).max
        parts = values.view(real(self.dtype))
        parts.clip(-largest, largest, out=parts)
        return values


@dataclass(frozen=True)
class Turned:
    """The transpose of a stored matrix's first `count` rows, read by rows in double precision."""

    stored: Sliceable
    count: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape[1], self.count

    def __getitem__(self, rows: Index) -> Array:
        return np.asarray(self.stored[: self.count, rows].T, double(self.stored.dtype))
