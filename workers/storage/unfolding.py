"""How the rows and flat columns of an unfolded array lie in the array itself."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Index

Box = tuple[slice, ...]


class Grid(NamedTuple):
    """An array's shape and chunks, both in stored order, and which axes give the rows."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    axes: tuple[int, ...] = (0,)

    @property
    def order(self) -> tuple[int, ...]:
        """The stored axes, samples first."""
        return self.axes + tuple(k for k in range(len(self.shape)) if k not in self.axes)

    @property
    def samples(self) -> "Side":
        return self._side(self.axes)

    @property
    def features(self) -> "Side":
        return self._side(self.order[len(self.axes) :])

    @property
    def unfolded(self) -> tuple[int, int]:
        return math.prod(self.samples.shape), math.prod(self.features.shape)

    @property
    def chunk_extent(self) -> tuple[int, int]:
        """The runs of rows, and of columns, that one chunk reaches across."""
        return self.samples.chunk_extent, self.features.chunk_extent

    def stored(
        self, for_samples: tuple[Any, ...], for_features: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        both = (*for_samples, *for_features)
        return tuple(both[k] for k in np.argsort(self.order))

    def read(self, fetch: Callable[[Box], Array], rows: slice, columns: slice) -> Array:
        """A window of the unfolded array, whose boxes `fetch` gives."""
        bands = []
        for down in boxes(rows.start, rows.stop, self.samples.shape):
            parts = [
                fetch(self.stored(down, across)).transpose(self.order).reshape(_size(down), -1)
                for across in boxes(columns.start, columns.stop, self.features.shape)
            ]
            bands.append(parts[0] if len(parts) == 1 else np.hstack(parts))
        return bands[0] if len(bands) == 1 else np.vstack(bands)

    def write(self, array: Any, window: Array, rows: slice, columns: slice) -> None:
        (across,) = boxes(columns.start, columns.stop, self.features.shape)
        for down in boxes(rows.start, rows.stop, self.samples.shape):
            band, window = window[: _size(down)], window[_size(down) :]
            shaped = band.reshape([side.stop - side.start for side in (*down, *across)])
            array[self.stored(down, across)] = shaped.transpose(np.argsort(self.order))

    def without_channels(self) -> "Grid":
        """Of a video's masks."""
        kept = sorted(self.order[: len(self.axes) + 2])
        return Grid(*self._side(kept), tuple(map(kept.index, self.axes)))

    def _side(self, axes: Sequence[int]) -> "Side":
        return Side(tuple(self.shape[k] for k in axes), tuple(self.chunks[k] for k in axes))


class Side(NamedTuple):
    """The axes that make the rows, or those that make the columns."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @property
    def chunk_extent(self) -> int:
        inner = math.prod(self.shape)
        for length, chunk in zip(self.shape, self.chunks, strict=True):
            inner //= length
            if min(chunk, length) > 1:
                return min(chunk, length) * inner
        return 1


def _size(box: Box) -> int:
    return math.prod(side.stop - side.start for side in box)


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
