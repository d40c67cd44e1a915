"""Objects are found on a grid of cells, so that one setting suits every resolution."""

import math
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import frozen, kernel

MOST_CELLS = 32_000


class Grid(NamedTuple):
    height: int
    width: int
    channels: int

    @classmethod
    def of(cls, sample_shape: tuple[int, ...]) -> "Grid":
        return cls(sample_shape[0], sample_shape[1], math.prod(sample_shape[2:]))

    @property
    def side(self) -> int:
        """Of a cell, in pixels."""
        return math.ceil(math.sqrt(self.height * self.width / MOST_CELLS))

    def shrink(self, flat: Array) -> Array:
        """The mean of each cell of some unfolded frames; NaN where it has no observed pixel."""
        if self.side == 1:
            return np.asarray(flat, np.float32).reshape(len(flat), *self)
        rows = np.ascontiguousarray(flat).reshape(len(flat), self.height, -1)
        return np.asarray(_cell_means(frozen(rows), self.channels, self.side))

    def repeat(self, cells: Array) -> Array:
        """Each cell's value at all its pixels."""
        spread = cells.repeat(self.side, axis=2)[:, :, : self.width]
        return spread.repeat(self.side, axis=1)[:, : self.height]

    def positive(self, field: Array) -> Array:
        """The pixels at which a field on the cells, once interpolated, is above 0."""
        if self.side == 1:
            return field > 0
        return np.asarray(
            _above_zero(np.ascontiguousarray(field, np.float32), self.height, self.width, self.side)
        )


def pooled(images: Array, side: int) -> Array:
    """The mean around each cell."""
    rows = np.ascontiguousarray(images, np.float32).reshape(*images.shape[:2], -1)
    return np.asarray(_box_means(rows, math.prod(images.shape[3:]), side).reshape(images.shape))


def slopes_of(images: Array, reach: int) -> Array:
    """Half the range of the brightness within `reach` of each cell."""
    low = np.ascontiguousarray(images.mean(axis=3), np.float32)
    high = -low
    for _ in range(reach):
        low, high = least_nearby(low), least_nearby(high)
    return np.asarray((high + low) / -2)


def median_of(frames: Array) -> Array:
    """At each cell, of the frames that observe it; NaN if none does. A sort is quickest."""
    ordered, seen = np.sort(frames, axis=0), (frames == frames).sum(axis=0, keepdims=True)
    middles = (np.take_along_axis(ordered, at, axis=0) for at in ((seen - 1) // 2, seen // 2))
    return np.asarray(sum(middles))[0] / 2


@kernel
def least_nearby(images: Array) -> Array:
    """The least of each cell and its eight neighbours."""
    count, height, width = images.shape
    out, line = np.empty_like(images), np.empty(width + 2, np.float32)
    middle, right = line[1:], line[2:]
    for t in range(count):
        for y in range(height):
            above, below = images[t, max(y - 1, 0)], images[t, min(y + 1, height - 1)]
            row, target = images[t, y], out[t, y]
            for x in range(width):
                middle[x] = min(above[x], row[x], below[x])
            line[0], line[-1] = line[1], line[-2]
            for x in range(width):
                target[x] = min(line[x], middle[x], right[x])
    return out


@kernel
def _box_means(rows: Array, channels: int, side: int) -> Array:
    """Past the border, the nearest cell is repeated."""
    count, height, length = rows.shape
    out, line = np.zeros_like(rows), np.empty(length + side * channels, np.float32)
    margin, share = side // 2 * channels, np.float32(1 / side**2)
    inner = line[margin : margin + length]
    for t in range(count):
        for y in range(height):
            inner[:] = 0
            for near in range(y - side // 2, y - side // 2 + side):
                row = rows[t, min(max(near, 0), height - 1)]
                for j in range(length):
                    inner[j] += share * row[j]
            for j in range(margin):
                line[j] = inner[j % channels]
            for j in range(len(line) - margin - length):
                line[margin + length + j] = inner[length - channels + j % channels]
            target = out[t, y]
            for k in range(side):
                shifted = line[k * channels :]
                for j in range(length):
                    target[j] += shifted[j]
    return out


@kernel
def _cell_means(rows: Array, channels: int, side: int) -> Array:
    count, height, length = rows.shape
    cells, span = -(-length // (side * channels)), side * channels
    out = np.empty((count, -(-height // side), cells, channels), np.float32)
    sums, seen = np.zeros(cells * span, np.float32), np.zeros(cells * span, np.float32)
    for t in range(count):
        for y in range(out.shape[1]):
            sums[:], seen[:] = 0, 0
            for at in range(y * side, min((y + 1) * side, height)):
                row = rows[t, at]
                for j in range(length):
                    known = row[j] == row[j]
                    sums[j] += np.float32(row[j]) if known else np.float32(0)
                    seen[j] += np.float32(1) if known else np.float32(0)
            for x in range(cells):
                for c in range(channels):
                    total = pixels = np.float32(0)
                    for k in range(side):
                        place = np.uint64(x * span + k * channels + c)
                        total, pixels = total + sums[place], pixels + seen[place]
                    out[t, y, x, c] = total / pixels
    return out


@kernel
def _above_zero(field: Array, height: int, width: int, side: int) -> Array:
    count, rows, columns = field.shape
    out, line = np.zeros((count, height, width), np.bool_), np.empty(columns + 1, np.float32)
    places = np.clip((np.arange(width) + 0.5) / side - 0.5, 0, columns - 1)
    lefts = places.astype(np.int64)
    for t in range(count):
        for y in range(height):
            place = min(max((y + 0.5) / side - 0.5, 0.0), rows - 1.0)
            above, share = int(place), place - int(place)
            line[:-1] = (1 - share) * field[t, above] + share * field[t, min(above + 1, rows - 1)]
            line[-1] = line[-2]
            for x in range(width if line.max() > 0 else 0):
                left = lefts[x]
                out[t, y, x] = line[left] + (places[x] - left) * (line[left + 1] - line[left]) > 0
    return out
