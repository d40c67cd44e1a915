"""A table as independent series, each with its own spectrum, and its gaps given the rest.

Tables here are columns x times, standardised, in single precision. The cosine transform makes a
stationary series' coefficients independent, so the precision of a whole table is three cheap
products, and the gaps are found by conjugate gradients.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from lrcore.engine.blocks import Array
from lrcore.engine.factors import in_shares, times
from lrcore.normal.bridges import Bridges, taps_of
from lrcore.normal.within_rows import RowBlocks, added_by_row

MOST_STEPS = 300
QUICK_STEPS = 12  # A solve that needs more is worth a dearer preconditioner.
TRANSFORM_WORK = 100  # An entry's two transforms take as long as so many multiplications.
SMALL = 1 << 14  # Entries. Fewer are solved more closely: it is cheap, and each has more say.
TOLERANCE = 1e-3  # Of the fills' variance: what a solve may leave.


class Gaussian(NamedTuple):
    """`unmixing @ table` are independent series. With one frequency, the rows are unordered."""

    unmixing: Array  # Directions x columns.
    mixing: Array  # Its inverse.
    spectra: Array  # Directions x frequencies.
    direction_taps: Array  # The rest follow from those, and are kept to save each tile the work.
    column_taps: Array  # Of each column, given the others.
    row_precision: Array  # Between the columns of one row, given all other rows.

    @classmethod
    def of(cls, unmixing: Array, mixing: Array, spectra: Array) -> "Gaussian":
        precisions = 1 / spectra
        given_others = 1 / ((unmixing.T**2).astype(np.float32) @ precisions)
        in_row = unmixing.T * precisions.mean(axis=1, dtype=np.float64) @ unmixing
        return cls(unmixing, mixing, spectra, taps_of(spectra), taps_of(given_others), in_row)

    @property
    def ordered(self) -> bool:
        return bool(self.spectra.shape[1] > 1)

    def precisions(self, length: int) -> Array:
        """Of each direction's coefficients, in a table of that length."""
        count = self.spectra.shape[1]
        if count in (1, length):
            return np.asarray(1 / self.spectra)
        # Each new frequency takes the mean over its band, so that no peak falls between two.
        middles, half = np.arange(length) * (count / length) + 0.5, max(count / length, 0.5)
        low, high = (np.clip(middles + side, 0, count) for side in (-half, half))
        above = np.cumsum(self.spectra[:, ::-1], axis=1, dtype=np.float64)[:, ::-1]

        def power_above(edges: Array) -> Array:
            bins = np.minimum(edges.astype(int), count - 1)
            return np.asarray(above.take(bins, 1) - (edges - bins) * self.spectra.take(bins, 1))

        return np.asarray((high - low) / (power_above(low) - power_above(high)), np.float32)


def to_waves(table: Array) -> Array:
    return np.asarray(dct(table, norm="ortho"))


def from_waves(waves: Array) -> Array:
    return np.asarray(idct(waves, norm="ortho", overwrite_x=True))


class Conditional:
    """The law of a table's gaps, given its other entries."""

    def __init__(self, gaussian: Gaussian, gaps: Array):
        self._gaussian, self._gaps = gaussian, gaps
        width, length = gaps.shape
        self._unmixing = gaussian.unmixing.astype(np.float32)
        self._precisions = gaussian.precisions(length)
        self.sharpness = np.sqrt(np.diag(gaussian.row_precision)).astype(np.float32)
        self.missing = gaps.sum(axis=0, dtype=np.int16)
        # The preconditioner bridges each column's gaps, and in empty rows each direction's.
        empty = self.missing == width
        self._places, in_empty_rows = np.flatnonzero(gaps), _whole_rows(empty, width)
        self._by_column = Bridges.of(gaussian.column_taps, self._places, length)
        self._by_direction = Bridges.of(gaussian.direction_taps, in_empty_rows, length)
        self._in_empty_rows = np.searchsorted(self._places, in_empty_rows)

    def fill(self, table: Array, noise: Array | None = None, tolerance: float = TOLERANCE) -> None:
        """Move the gaps of `table` to their mean, or with standard normal `noise` to a draw."""
        places, change = self._places, np.zeros(len(self._places))
        if not places.size:
            return
        tolerance *= np.clip(table.size / SMALL, 0.1, 1) ** 2
        residual = -self._pull(table, noise).take(places).astype(np.float64)
        direction = step = self._precondition(residual)
        size, spread = residual @ step, np.zeros_like(table)
        for taken in range(1, MOST_STEPS + 1):
            if size <= tolerance * len(places) and np.max(residual * step) <= 100 * tolerance:
                break
            spread.put(places, direction)
            image = self._pull(spread).take(places)
            reach = size / (direction @ image)
            if not reach > 0:  # Rounding has the last word.
                break
            change += reach * direction
            residual -= reach * image
            step = self._precondition(residual)
            if taken >= QUICK_STEPS:
                step += self._by_row.solve(residual)
            size, last = residual @ step, size
            direction = step if taken == QUICK_STEPS else step + size / last * direction
        table.reshape(-1)[places] += change

    def surprises(self, filled: Array) -> Array:
        """Each entry's leave-one-out residual, in deviations. At the gaps it is 0."""
        return np.asarray(self._pull(filled) / self.sharpness[:, None])

    def variances(self, places: Array) -> Array:
        """Of the gaps at these flat positions: what the gaps in its own column leave unknown of
        each, and what those in its row add, more so amid other rows that are mostly gaps."""
        gaussian, (width, length) = self._gaussian, self._gaps.shape
        total, added = np.zeros((2, width, length), np.float32)
        total.put(self._places, self._by_column.variances())
        alone = np.diag(gaussian.row_precision)
        total *= (gaussian.column_taps[:, :1] / alone[:, None]).astype(np.float32)
        wanted = np.zeros(length, bool)
        wanted[places % length] = True
        empty = self.missing == width
        added_by_row(gaussian.row_precision, self._gaps, np.flatnonzero(wanted & ~empty), added)
        squares = gaussian.mixing**2
        added[:, empty] = (np.diag(np.linalg.inv(gaussian.row_precision)) - 1 / alone)[:, None]
        thin = 2 * self.missing > width
        if gaussian.ordered and thin.any():
            bridged = Bridges.of(gaussian.direction_taps, _whole_rows(thin, width), length)
            amid = squares @ bridged.variances().reshape(width, -1)
            added[:, thin] *= amid / (squares @ (1 / gaussian.direction_taps[:, :1]))
        return np.asarray(total.take(places) + np.maximum(added.take(places), 0))

    def _pull(self, table: Array, noise: Array | None = None) -> Array:
        """The precision times `table`, less its root times `noise`."""
        ordered, series = self._gaussian.ordered, times(table.T, self._unmixing.T).T

        def weigh(own: slice) -> None:
            waves = dct(series[own], norm="ortho", overwrite_x=True) if ordered else series[own]
            waves *= self._precisions[own]
            if noise is not None:
                waves -= noise[own] * np.sqrt(self._precisions[own])
            series[own] = from_waves(waves) if ordered else waves

        in_shares(weigh, len(series), TRANSFORM_WORK * series.size * ordered)
        return times(series.T, self._unmixing).T

    def _precondition(self, residual: Array) -> Array:
        step, mixing = self._by_column.solve(residual), self._gaussian.mixing
        if self._in_empty_rows.size:
            along = mixing.T @ residual[self._in_empty_rows].reshape(len(mixing), -1)
            bridged = self._by_direction.solve(along.ravel()).reshape(along.shape)
            step[self._in_empty_rows] += (mixing @ bridged).ravel()
        return step

    @cached_property
    def _by_row(self) -> RowBlocks:
        """Where columns move as one, the gaps of a row are tied far more than those of a column."""
        several = (self.missing > 1) & (self.missing < len(self._gaps))
        return RowBlocks.of(self._gaussian.row_precision, self._places, several)


def _whole_rows(chosen: Array, width: int) -> Array:
    return np.asarray(np.arange(width)[:, None] * len(chosen) + np.flatnonzero(chosen)).ravel()
