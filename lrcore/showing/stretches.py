"""The part of the data that shows an event, beside what was expected there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.showing.arrangement import Plane
from lrcore.showing.subject import Event, Subject

LEAST_MARGIN = 30  # Rows.
LONGEST = 12_000
USUAL_ROWS, BANDS = 512, 4


class Stretch(NamedTuple):
    """Some of an event's culprits, over its rows and those on both sides."""

    rows: Array
    data: Array
    expected: Array

    @classmethod
    def of(cls, subject: Subject, event: Event, count: int) -> "Stretch":
        """Of a very long event, this is the beginning."""
        margin = min(max(event.end + 1 - event.start, LEAST_MARGIN), LONGEST // 4)
        first, columns = max(event.start - margin, 0), event.culprits[:count]
        rows = slice(
            first, min(event.end + 1 + margin, first + LONGEST, subject.layout.unfolded[0])
        )
        at = np.arange(rows.start, rows.stop)
        # No culprit has a say in what another should have read.
        return cls(
            at, subject.data(rows, columns), subject.expected(rows, event.culprits)[:, :count]
        )


class Sample(NamedTuple):
    """With no order: an event's culprits, and where nine in ten of each one's values lie."""

    data: Array
    expected: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, subject: Subject, event: Event) -> "Sample":
        height, columns = subject.layout.unfolded[0], event.culprits
        each, row = USUAL_ROWS // BANDS, slice(event.peak, event.peak + 1)
        bands = cut(height, max(-(-height // BANDS), each))
        runs = (slice(band.start, min(band.start + each, band.stop)) for band in bands)
        usual = np.vstack([subject.data(rows, columns) for rows in runs])
        low, high = column_quantiles(usual, [0.05, 0.95])
        return cls(subject.data(row, columns)[0], subject.expected(row, columns)[0], low, high)


class Departure(NamedTuple):
    """A map of the data less what was expected, at an event's peak; and its box, in cells."""

    values: Array
    layer: int
    across: tuple[int, int]
    up: tuple[int, int]

    @classmethod
    def of(cls, subject: Subject, event: Event, plane: Plane) -> "Departure":
        layer = plane.locate(event.culprits[:1])[0]["layer"]
        cells, row = plane.cells(layer), slice(event.peak, event.peak + 1)
        values = subject.data(row, cells.ravel()) - subject.expected(row, cells.ravel())
        return cls(values.reshape(cells.shape), layer, *box_on(plane, event))


def box_on(plane: Plane, event: Event) -> tuple[tuple[int, int], tuple[int, int]]:
    """The first and the last cell, across and up."""
    corners = np.ravel_multi_index(tuple(np.c_[event.low, event.high]), plane.layout.features)
    x, y = (sorted(one[side] for one in plane.locate(np.asarray(corners))) for side in "xy")
    return (x[0], x[1]), (y[0], y[1])


def column_quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Of what is observed. NumPy's own goes column by column, and warns of an empty one."""
    last = np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0)
    picks = np.outer(shares, last).round().astype(int)
    return np.take_along_axis(np.sort(values, axis=0), picks, 0)
