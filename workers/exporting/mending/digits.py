"""How many digits each column's readings have, so that a fill has no more."""

import numpy as np

from lrcore.engine.blocks import Array

COUNTED = 1 << 20  # Readings, from all the columns together.
FEWEST, MOST = 20, 1000  # From each.
SIGNIFICANT = 14  # A number with so many digits was not rounded.
USUAL = 0.98  # The rest may be slips, or an earlier cleaning's.
ALL = 400  # Decimal places, that leave any number as it is.


class Digits:
    def __init__(self, width: int):
        self._wanted = int(np.clip(COUNTED // width, FEWEST, MOST))
        self._seen = np.zeros(width, int)
        # How many of each column's readings have each count of digits.
        self._places, self._figures = np.zeros((2, width, SIGNIFICANT + 1), np.int32)

    def lacks(self) -> Array:
        return self._seen < self._wanted

    def count(self, columns: Array, readings: Array) -> None:
        own = self.lacks()[columns] & np.isfinite(readings) & (np.abs(readings) > 1e-37)
        columns, readings = columns[own][:COUNTED], np.abs(readings[own][:COUNTED])
        is_narrow = readings.dtype == np.float32
        if is_narrow:  # Its shortest text has the digits that were meant.
            readings = readings.astype(str).astype(float)
        exponents = _exponents(readings)
        whole = np.rint(readings * 10.0 ** (SIGNIFICANT - 1 - exponents)).astype(np.int64)
        figures = SIGNIFICANT - np.sum([whole % 10**k == 0 for k in range(1, SIGNIFICANT)], axis=0)
        places = np.clip(figures - 1 - exponents, 0, SIGNIFICANT)
        if is_narrow:
            places, figures = (np.where(figures > 7, SIGNIFICANT, one) for one in (places, figures))
        np.add.at(self._places, (columns, places), 1)
        np.add.at(self._figures, (columns, figures), 1)
        self._seen += np.bincount(columns, minlength=len(self._seen))

    def places(self, columns: Array, values: Array) -> Array:
        """A column has so many decimal places, or so many figures: whichever more readings have."""
        distinct, which = np.unique(columns, return_inverse=True)
        (places, with_places), (figures, with_figures) = (
            (one[which] for one in _usual(counts[distinct]))
            for counts in (self._places, self._figures)
        )
        by_figures = (with_figures > with_places) | (places == SIGNIFICANT)
        found = np.where(by_figures, np.maximum(figures - 1 - _exponents(values), 0), places)
        return np.where(figures == SIGNIFICANT, np.where(places < 10, places, ALL), found)


def _usual(counts: Array) -> tuple[Array, Array]:
    """For each column, the most digits that are usual, and how many readings have so many."""
    totals = counts.cumsum(axis=1)
    usual = np.argmax(totals >= USUAL * totals[:, -1:], axis=1)
    return usual, counts[np.arange(len(counts)), usual]


def _exponents(values: Array) -> Array:
    return np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))).astype(int)


def rounded(values: Array, places: Array, sides: Array, limits: Array) -> Array:
    """A fill stays on its side of a limit, which is NaN if the cell does not state it."""
    scale = 10.0 ** np.minimum(places, 60)
    steps = np.rint(values * scale)
    may_cross = (sides * (steps / scale - values) < 0) | (steps / scale == limits)
    crosses = may_cross & ~(sides * (steps / scale - limits) > 0) & (steps != 0)
    return np.where(places < ALL, (steps + sides * crosses) / scale, values) + 0.0  # Never -0.


def as_type(values: Array, dtype: np.dtype) -> Array:
    """Each is the nearest that the type can hold."""
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind == "f":
        return np.clip(values, float(np.finfo(dtype).min), float(np.finfo(dtype).max)).astype(dtype)
    # As a double, the largest 64-bit integer is rounded up, out of the range.
    most = np.nextafter(float(np.iinfo(dtype).max) + 1, 0)
    return np.clip(np.rint(values.astype(float)), np.iinfo(dtype).min, most).astype(dtype)
