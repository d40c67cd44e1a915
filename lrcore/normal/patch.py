"""What the second stage is given of a window, and what it gives back."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Index


class Patch(NamedTuple):
    """A window of the data, samples x features, with the first stage's answer there."""

    data: Array  # NaN for gaps.
    outliers: Array  # True where `sparse` is not 0.
    scores: Array  # Its rows of u * s.
    vt: Array  # Its columns of vt.
    noise: Array  # The deviation of each of its columns' inliers. Positive.
    row_noise: Array  # The factor by which each row's noise differs from that.
    coverage: Array  # The share of each *whole* row that is observed.
    times: Array | None = None  # Of its rows, in any unit, if they are labelled so.

    def part(self, rows: Index, columns: Index) -> "Patch":
        return Patch(
            self.data[rows][:, columns],
            self.outliers[rows][:, columns],
            self.scores[rows],
            self.vt[:, columns],
            self.noise[columns],
            self.row_noise[rows],
            self.coverage[rows],
            None if self.times is None else self.times[rows],
        )

    @property
    def low_rank(self) -> Array:
        return np.asarray(self.scores @ self.vt)

    @property
    def sound(self) -> Array:
        return np.where(self.outliers, np.nan, self.data)


class Mended(NamedTuple):
    """Arrays of a window's shape."""

    values: Array  # What is expected at the gaps and outliers; elsewhere it means nothing.
    outliers: Array
    deviations: Array  # Of those values: at the outliers, and at the gaps if they were asked for.

    def part(self, rows: slice, columns: slice) -> "Mended":
        return Mended(*(array[rows, columns] for array in self))
