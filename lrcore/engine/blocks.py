"""The protocol between the methods and a back end.

A method sees a matrix cut into blocks of whole rows. Unless it asks otherwise, the rows are the
input's long side, so `u` (one row for each matrix row) stays with the blocks and `v` is shared.
"""

from collections.abc import Callable, Iterator, MutableMapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

Array = NDArray[Any]
Values: TypeAlias = Array | csr_array  # Floats with NaN for gaps, or just the stored entries.
Index = slice | Array
State = MutableMapping[str, Array]
T = TypeVar("T")

TILE_ENTRIES = 1 << 16
EXPANDED_ENTRIES = 1 << 20  # Of a block that is made dense only while a step runs on it.


class Sliceable(Protocol):
    """An array that is used by slices, since it may be too long for any one process to hold."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any) -> Any: ...

    def __setitem__(self, index: Any, values: Any) -> None: ...


class PerRow(NamedTuple):
    """One value for each row: sliced on the way to a block, stacked on the way back."""

    values: Array


class Window(NamedTuple):
    """The call `function(matrix[rows][:, columns], *arguments)`. Index arrays are sorted."""

    rows: Index
    columns: Index
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()


class Block:
    """Some rows of the matrix, and what earlier steps left with them.

    A step may put new arrays in `state`, but changes one in place only through `edit`: a back
    end may run the step again from the same state.
    """

    def __init__(
        self,
        rows: slice,
        load: Callable[[], Values],
        state: State,
        is_shared: Callable[[str], bool] = lambda name: False,
    ):
        self.rows = rows
        self.height: int = rows.stop - rows.start
        self.state = state
        self._load = load
        self._is_shared = is_shared

    @cached_property
    def data(self) -> Any:
        """Floats with NaN for gaps, or a CSR array of the observed entries. Never changed."""
        return self._load()

    def edit(self, name: str) -> Array:
        array = self.state[name]
        self.state[name] = array = array.copy() if self._is_shared(name) else array
        return array

    def drop(self, *names: str) -> None:
        for name in set(names) & set(self.state):
            del self.state[name]

    def tiles(self, rank: int = 0) -> Iterator[slice]:
        return tiles(self.height, self.data.shape[1], rank)


class Source(Protocol):
    """Where the numbers come from. Sources are small enough to send to a worker."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def entries(self) -> int | None:
        """How many entries are stored, if only the observed ones are; otherwise None."""

    @property
    def stored_entries(self) -> int | None:
        """How many a sparse matrix stores. The rest are gaps, or zeros if `entries` is None."""

    def read(self, rows: Index, columns: Index) -> Values:
        """A submatrix: floats with NaN for gaps, or a CSR array of what is stored."""


class Matrix(Protocol):
    """A matrix that steps can be run on. Steps and window functions must be pure."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def entries(self) -> int | None: ...

    @property
    def threads(self) -> int:
        """How many steps can run at once."""

    def sum(self, step: Callable[..., T], *shared: Any) -> T:
        """Call `step(block, *shared)` on every block and `combine` what comes back."""

    def map(self, windows: Sequence[Window]) -> list[Any]:
        """Evaluate the windows in parallel."""

    def call(self, calls: Sequence[Callable[[], T]]) -> list[T]:
        """Make calls that need none of the data, in parallel."""

    def store(self, shape: tuple[int, ...], dtype: DTypeLike, axis: int = 0) -> Sliceable:
        """An array whose `axis` runs along the rows, of which each block writes its own part.

        No checkpoint keeps it.
        """

    def sample(self, rows: Array) -> "Matrix":
        """A copy of some rows, cut into blocks of its own."""

    def transposed(self) -> "Matrix":
        """The transpose, cut into blocks of its own."""

    def rescale(self, rows: Sliceable, columns: Sliceable) -> None:
        """From now on, divide each entry by the units of its row and column."""

    def original(self) -> "Matrix":
        """The matrix neither transposed nor rescaled, for windows alone."""


def tiles(height: int, width: int, rank: int = 0, entries: int = TILE_ENTRIES) -> Iterator[slice]:
    """Row ranges that stay in cache, yet are tall enough for an efficient product."""
    step = max(entries // max(width, 1), min(2 * rank, 256), 8)
    return cut(height, step)


def cut(length: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def for_rows(shared: Sequence[Any], rows: slice, first: int = 0) -> list[Any]:
    """A step's arguments for one block. `first` is the row at which `PerRow` values start."""
    own = slice(rows.start - first, rows.stop - first)
    return [item.values[own] if isinstance(item, PerRow) else item for item in shared]


def combine(parts: Sequence[Any]) -> Any:
    """Add numbers and arrays, stack `PerRow` values, join lists; tuples go field by field, unless
    they say how they are `merged`."""
    first = parts[0]
    if first is None or len(parts) == 1:
        return first
    if isinstance(first, PerRow):
        return PerRow(np.concatenate([part.values for part in parts]))
    if hasattr(first, "merged"):
        return first.merged(parts)
    if isinstance(first, tuple):
        fields = [combine(field) for field in zip(*parts, strict=True)]
        return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)
    return sum(parts[1:], first)


def uniform(value: float, length: int) -> Array:
    """A vector of one value, which takes no memory."""
    return np.broadcast_to(np.float64(value), length)
