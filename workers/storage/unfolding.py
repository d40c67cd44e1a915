"""How the rows and flat columns of an unfolded array lie in the array itself."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from lrcore.containers.unfolding import Unfolding, picked
from lrcore.engine.blocks import Array, Index, Sliceable

Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Grid(Unfolding):
    """With the chunks that the array is stored in."""

    chunks: tuple[int, ...] = field(kw_only=True)

    @property
    def sides(self) -> tuple["Side", "Side"]:
        """Of the rows and of the columns."""
        rows, columns = (
            picked(self.chunks, axes) for axes in (self.sample_axes, self.feature_axes)
        )
        return Side(self.samples, rows), Side(self.features, columns)

    @property
    def chunk_extent(self) -> tuple[int, int]:
        """The runs of rows, and of columns, that one chunk reaches across."""
        return self.sides[0].chunk_extent, self.sides[1].chunk_extent

    def read(self, fetch: Callable[[Box], Array], rows: slice, columns: slice) -> Array:
        """A window of the unfolded array, whose boxes `fetch` gives."""
        bands = []
        for down in boxes(rows.start, rows.stop, self.samples):
            parts = [
                fetch(self.by_axis(down, across)).transpose(self.order).reshape(_size(down), -1)
                for across in boxes(columns.start, columns.stop, self.features)
            ]
            bands.append(parts[0] if len(parts) == 1 else np.hstack(parts))
        return bands[0] if len(bands) == 1 else np.vstack(bands)

    def write(self, array: Sliceable, window: Array, rows: slice, columns: slice) -> None:
        (across,) = boxes(columns.start, columns.stop, self.features)
        for down in boxes(rows.start, rows.stop, self.samples):
            band, window = window[: _size(down)], window[_size(down) :]
            shaped = band.reshape([side.stop - side.start for side in (*down, *across)])
            array[self.by_axis(down, across)] = shaped.transpose(np.argsort(self.order))

    def without_channels(self) -> Self:
        return replace(super().without_channels(), chunks=picked(self.chunks, self.image_axes))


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
