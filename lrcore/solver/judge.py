"""Holds a window of the data against its fit: outliers, cleaned values, weights and anomalies."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lrcore.containers.answers import Anomalies
from lrcore.engine.blocks import Array, Index
from lrcore.engine.linalg import entries_of
from lrcore.engine.numbers import double, is_complex
from lrcore.judging.threshold import Threshold
from lrcore.methods.base import Weighting
from lrcore.methods.route import weights_of
from lrcore.normal.patch import Mended

KEPT, FILLED, REPLACED = range(3)
HIGHEST_SCORE = 1e300


class Judge(NamedTuple):
    """For the matrix, or a window of it."""

    threshold: Threshold
    weighting: Weighting | None
    units: Array
    sample_shape: tuple[int, ...]

    def part(self, rows: Index, columns: Index) -> "Judge":
        threshold = self.threshold.part(rows, columns)
        return self._replace(threshold=threshold, units=self.units[columns])

    def weights(self, data: Array, low_rank: Array) -> Array:
        assert self.weighting
        seen, fit = ((part / self.units).astype(low_rank.dtype) for part in (data, low_rank))
        return weights_of(seen, fit, self.weighting, self.sample_shape)


def anomalies_in(
    threshold: Threshold, data: Array, low_rank: Array, sparse: Array, corner: tuple[int, int]
) -> Anomalies:
    """`corner` is where the window starts in the matrix."""
    flat = np.flatnonzero(sparse != 0)
    i, j = np.divmod(flat, sparse.shape[1])
    return _scored(threshold, i, j, data[i, j], low_rank[i, j], corner)


def anomalies_of(data: Array, mended: Mended, corner: tuple[int, int]) -> Anomalies:
    """As the second stage judges them."""
    i, j = np.nonzero(mended.outliers)
    value, expected = data[i, j], mended.values[i, j]
    score = _score(value, expected, mended.deviations[i, j].astype(float))
    return Anomalies(i + corner[0], j + corner[1], value, expected, score)


def without_weak(outliers: Array, found: Anomalies, min_score: float) -> Array:
    """`found` are a window's `outliers`, by their places in it."""
    weak, left = found.part(found.score < min_score), outliers.copy()
    left[weak.rows, weak.columns] = False
    return left


def strong_part(
    threshold: Threshold, data: Array, low_rank: Array, sparse: Array, min_score: float
) -> Array:
    """Of the first stage's outliers."""
    if not min_score:
        return sparse
    return without_weak(sparse, anomalies_in(threshold, data, low_rank, sparse, (0, 0)), min_score)


def anomalies_among(
    threshold: Threshold, entries: csr_array, u: Array, vt: Array, corner: tuple[int, int] = (0, 0)
) -> Anomalies:
    """For a window that is given as its observed entries, and its fit `u @ vt`."""
    coo = entries.tocoo()
    fit = entries_of(u, np.ascontiguousarray(vt.T), coo.row, coo.col).astype(coo.dtype)
    far = np.abs(coo.data - fit) > threshold.at(coo.row, coo.col, fit)
    return _scored(threshold, coo.row[far], coo.col[far], coo.data[far], fit[far], corner)


def _scored(
    threshold: Threshold, i: Array, j: Array, value: Array, expected: Array, corner: tuple[int, int]
) -> Anomalies:
    score = _score(value, expected, threshold.at(i, j, expected) / (threshold.deviations or 1))
    return Anomalies(
        i.astype(np.int64) + corner[0], j.astype(np.int64) + corner[1], value, expected, score
    )


def _score(value: Array, expected: Array, deviation: Array) -> Array:
    with np.errstate(over="ignore"):
        score = np.abs(value.astype(double(value.dtype)) - expected) / np.maximum(deviation, 1e-300)
    return np.asarray(np.minimum(score, HIGHEST_SCORE))


def within_signs(fills: Array, signed: Array) -> Array:
    """An amount is never negative. A complex number has no sign to keep."""
    return fills if is_complex(fills.dtype) else np.where(signed, fills, np.maximum(fills, 0))


class Census(NamedTuple):
    """What cleaning must know of whole rows and columns."""

    seen_rows: Array
    seen_columns: Array
    signed_columns: Array  # Some entry that is not an outlier is negative.

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Census":
        return cls(np.zeros(shape[0], bool), np.zeros(shape[1], bool), np.zeros(shape[1], bool))

    @classmethod
    def of(cls, data: Array, sparse: Array) -> "Census":
        seen: Any = ~np.isnan(data)
        return cls(
            seen.any(axis=1), seen.any(axis=0), ((data.real < 0) & (sparse == 0)).any(axis=0)
        )

    def add(self, window: "Census", rows: slice, columns: slice) -> None:
        for total, own, at in zip(self, window, (rows, columns, columns), strict=True):
            total[at] |= own

    def part(self, rows: Index, columns: Index) -> "Census":
        return Census(
            self.seen_rows[rows], self.seen_columns[columns], self.signed_columns[columns]
        )

    def bridged(self, max_gap: int) -> "Census":
        """With each run of up to so many empty rows counted as seen, so that it is filled."""
        if not max_gap:
            return self
        edges = np.concatenate([[-1], np.flatnonzero(self.seen_rows), [len(self.seen_rows)]])
        apart = np.diff(edges)
        return self._replace(seen_rows=self.seen_rows | np.repeat(apart <= max_gap + 1, apart)[:-1])

    def around(self, rows: slice, columns: slice, max_gap: int) -> "Census":
        """As `bridged(max_gap).part(rows, columns)`, but reading only the rows near those."""
        first = max(rows.start - max_gap - 1, 0)
        near = self.part(slice(first, rows.stop + max_gap + 1), columns).bridged(max_gap)
        return near.part(slice(rows.start - first, rows.stop - first), slice(None))

    def changes(self, data: Array, outliers: Array) -> Array:
        filled = np.isnan(data) & self.seen_rows[:, None] & self.seen_columns
        return np.where(outliers, REPLACED, np.where(filled, FILLED, KEPT)).astype(np.uint8)

    def uncertainty(self, data: Array, mended: Mended) -> Array:
        """Empty rows get theirs, whether or not they are filled."""
        deviations = np.where(np.isnan(data) | mended.outliers, mended.deviations, 0)
        deviations[:, ~self.seen_columns] = np.nan
        return deviations

    def cleaned(self, data: Array, low_rank: Array, sparse: Array) -> Array:
        fills = within_signs(low_rank, self.signed_columns)
        values = np.where(np.isnan(data) | (sparse != 0), fills, data)
        values[~self.seen_rows] = values[:, ~self.seen_columns] = np.nan
        return values
