"""Arrays with an axis that is too long to hold. They are read a piece at a time, when indexed."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lrcore.engine.blocks import Array, cut
from workers.storage.stored import Stored
from workers.storage.text_chunks import TEXT, as_text, read_chunk

PIECE_ENTRIES = 1 << 16  # An array of no more than this is simply read.


class LongArray:
    """Indexed as a NumPy array is, with at most one array of positions. It keeps one piece.

    `read` gives a run of `step` along the longest axis. `convert` is applied to what is picked, and
    must treat each entry by itself.
    """

    def __init__(
        self,
        read: Callable[[slice], Array],
        shape: tuple[int, ...],
        dtype: np.dtype,
        step: int | None = None,
        convert: Callable[[Array], Array] | None = None,
    ):
        self.read, self.shape, self.dtype, self._convert = read, shape, dtype, convert
        self.ndim, self.size, self.axis = len(shape), math.prod(shape), int(np.argmax(shape))
        self.step = step or piece_length(shape)
        self._kept: tuple[int, Array] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": None}

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def converted(self, convert: Callable[[Array], Array], dtype: np.dtype) -> "LongArray":
        assert not self._convert
        return LongArray(self.read, self.shape, dtype, self.step, convert)

    def __getitem__(self, index: Any) -> Any:
        given = list(index) if isinstance(index, tuple) else [index]
        given += [slice(None)] * (self.ndim - len(given))
        along, length = given[self.axis], self.shape[self.axis]
        if isinstance(along, slice) and along.step in (None, 1):
            found, given[self.axis] = self._run(*along.indices(length)[:2]), slice(None)
        else:
            at = np.arange(*along.indices(length)) if isinstance(along, slice) else np.array(along)
            if at.size and not -length <= at.min() <= at.max() < length:
                raise IndexError(f"A position lies outside an axis of {length}.")
            wanted, order = np.unique(at % length, return_inverse=True)
            found, given[self.axis] = self._picks(wanted), order.reshape(at.shape)
        return found[tuple(given)]

    def _run(self, start: int, stop: int) -> Array:
        firsts = range(start // self.step * self.step, stop, self.step) if start < stop else ()
        return self._joined([(at, slice(max(start - at, 0), stop - at)) for at in firsts])

    def _picks(self, wanted: Array) -> Array:
        groups = np.split(wanted, np.flatnonzero(np.diff(wanted // self.step)) + 1)
        return self._joined(
            [(int(one[0] - one[0] % self.step), one % self.step) for one in groups if one.size]
        )

    def _joined(self, parts: list[tuple[int, slice | Array]]) -> Array:
        before = (slice(None),) * self.axis
        taken = (self._piece(at)[(*before, own)] for at, own in parts or [(0, slice(0))])
        return np.concatenate(list(map(self._convert or np.asarray, taken)), self.axis)

    def _piece(self, first: int) -> Array:
        kept = self._kept  # Another thread may replace it.
        if not kept or kept[0] != first:
            run = slice(first, min(first + self.step, self.shape[self.axis]))
            self._kept = kept = first, self.read(run)
        return kept[1]


Values = Array | LongArray


def piece_length(shape: tuple[int, ...]) -> int:
    """Along the longest axis."""
    return max(PIECE_ENTRIES * max(shape) // max(math.prod(shape), 1), 1)


def box_of(shape: tuple[int, ...], run: slice) -> tuple[slice, ...]:
    """A run along the longest axis, with the whole of the others."""
    return tuple(run if k == np.argmax(shape) else slice(0, side) for k, side in enumerate(shape))


def pieces_of(values: Values) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Runs along the longest axis, each with where it lies."""
    if not values.ndim:
        yield (), np.asarray(values)
        return
    for run in cut(max(values.shape), piece_length(values.shape)):
        box = box_of(values.shape, run)
        yield box, values[box]


class _InStore:
    """It is pickled as a location."""

    def __init__(self, home: Stored, name: str, array: Any = None):
        self._home, self._name, self._array = home, name, array

    def __reduce__(self) -> tuple[type, tuple[Stored, str]]:
        return _InStore, (self._home, self._name)

    def __call__(self, run: slice) -> Array:
        if self._array is None:
            self._array = self._home.open(self._name)
        if (texts := read_chunk(self._array, run)) is not None:
            return texts
        return self._home.read(self._array, box_of(self._array.shape, run))


def stored_values(home: Stored, name: str) -> Values:
    array = home.open(name)
    if array.size <= PIECE_ENTRIES:
        return home.read(array, tuple(slice(0, side) for side in array.shape))
    chunk = array.chunks[int(np.argmax(array.shape))]
    step = max(piece_length(array.shape) // chunk, 1) * chunk
    read = _InStore(home, name, array)
    if array.dtype.kind == "T":
        return LongArray(read, array.shape, TEXT, chunk, as_text)
    return LongArray(read, array.shape, array.dtype, step)
