"""Keeps on disk, and puts in order, what is too long to hold."""

import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
SORTED_ROWS = 1 << 17  # In memory, at once.
MOST_BUCKETS = 48
SAMPLED = 64  # Keys of each frame.


class Spool(Generic[T]):
    """A list in a temporary file. That has no name, so only this process can write the pickles."""

    def __init__(self, items: Iterable[T] = ()):
        self._file, self._starts = tempfile.TemporaryFile(), list[int]()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for item in items:
            self.append(item)

    def append(self, item: T) -> None:
        self._starts.append(self._file.seek(0, 2))
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)

    def __getitem__(self, number: int) -> T:
        self._file.seek(self._starts[number])
        item: T = pickle.load(self._file)
        return item

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self._starts)))


def in_order(frames: Iterable["pd.DataFrame"], keys: Sequence[str]) -> Iterator["pd.DataFrame"]:
    """A stable sort, by dealing the rows into buckets until each fits in memory."""
    import pandas as pd

    if not keys:
        yield from frames
        return
    spool, sample, count = Spool[pd.DataFrame](), [], 0
    for frame in filter(len, frames):
        spool.append(frame)
        sample.append(frame[keys[0]].iloc[:: 1 + len(frame) // SAMPLED].to_numpy(copy=True))
        count += len(frame)
    if count <= SORTED_ROWS:
        if count:
            yield pd.concat(spool, ignore_index=True).sort_values(list(keys), kind="stable")
        return
    known, parts = np.sort(np.concatenate(sample)), min(2 * count // SORTED_ROWS, MOST_BUCKETS)
    edges = np.unique(known[np.arange(1, parts) * len(known) // parts])
    # Every other bucket has the rows that equal an edge, which the next key puts in order.
    buckets = {number: Spool[pd.DataFrame]() for number in range(2 * len(edges) + 1)}
    for frame in _regrouped(spool):
        own = frame[keys[0]].to_numpy()
        below = np.searchsorted(edges, own)
        for number, rows in frame.groupby(2 * below + (edges.take(below, mode="clip") == own)):
            buckets[number].append(rows)
    del spool
    for number in list(buckets):
        yield from in_order(buckets.pop(number), keys[number % 2 :])


def _regrouped(frames: Iterable["pd.DataFrame"]) -> Iterator["pd.DataFrame"]:
    """Small ones are joined, or each deal would leave them smaller still."""
    import pandas as pd

    held: list[pd.DataFrame] = []
    for frame in frames:
        held.append(frame)
        if 2 * sum(map(len, held)) >= SORTED_ROWS:
            yield pd.concat(held, ignore_index=True)
            held = []
    if held:
        yield pd.concat(held, ignore_index=True)
