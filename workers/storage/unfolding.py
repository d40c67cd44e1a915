"""How the rows and flat columns of an unfolded array lie in the array itself."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Index

Box = tuple[slice, ...]


class Grid(NamedTuple):
    """An array's shape and chunks, both in stored order, and which axis gives the rows."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    axis: int

    @property
    def features(self) -> tuple[int, ...]:
        return self._without_axis(self.shape)

    @property
    def feature_chunks(self) -> tuple[int, ...]:
        return self._without_axis(self.chunks)

    @property
    def unfolded(self) -> tuple[int, int]:
        return self.shape[self.axis], math.prod(self.features)

    @property
    def chunk_extent(self) -> tuple[int, int]:
        """The rows, and the run of flat columns, that one chunk reaches across."""
        rows, inner = min(self.chunks[self.axis], self.shape[self.axis]), self.unfolded[1]
        for length, chunk in zip(self.features, self.feature_chunks, strict=True):
            inner //= length
            if min(chunk, length) > 1:
                return rows, min(chunk, length) * inner
        return rows, 1

    def stored(self, for_rows: Any, for_features: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*for_features[: self.axis], for_rows, *for_features[self.axis :])

    def _without_axis(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        return sizes[: self.axis] + sizes[self.axis + 1 :]


def boxes(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[Box]:
    """The few boxes that make up a run of flat positions, in order."""
    if start >= stop:
        return
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    first, last = -(-start // inner), stop // inner

    def within(index: int, low: int, high: int) -> Iterator[Box]:
        return ((slice(index, index + 1), *box) for box in boxes(low, high, shape[1:]))

    if first > last:
        yield from within(last, start - last * inner, stop - last * inner)
        return
    yield from within(first - 1, start - (first - 1) * inner, inner)
    if first < last:
        yield (slice(first, last), *(slice(0, length) for length in shape[1:]))
    yield from within(last, 0, stop - last * inner)


class Span(NamedTuple):
    stored: slice
    picks: Index  # Within what is read.
    target: slice  # Within the window.


def spans(index: Index, chunk: int, most: int) -> Iterator[Span]:
    """Group an index into reads of about `most` that share no chunk, and skip chunks not wanted."""
    step = chunk * max(1, most // chunk)
    if isinstance(index, slice):
        edges = [index.start, *range((index.start // chunk) * chunk + step, index.stop, step)]
        for low, high in zip(edges, [*edges[1:], index.stop], strict=True):
            yield Span(slice(low, high), slice(None), slice(low - index.start, high - index.start))
        return
    breaks: Array = np.flatnonzero((np.diff(index // chunk) > 1) | (np.diff(index // step) > 0)) + 1
    for low, high in zip([0, *breaks], [*breaks, len(index)], strict=True):
        picks = index[low:high]
        yield Span(slice(int(picks[0]), int(picks[-1]) + 1), picks - picks[0], slice(low, high))
