"""Means and precisions of a table in units, learned so that its faults have no say."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lrcore.engine.blocks import Array
from lrcore.engine.factors import gram_of
from lrcore.events.watch import filled, put_right

KEPT = 0.8  # The share of the rows that must agree.
BROAD_FLOOR = 0.1  # Added to each column's variance, which is 1, so that no fine relation counts.
FOLDS = 4
GLANCE = 1024  # Rows that a median is taken from.


class Metric(NamedTuple):
    mean: Array
    precision: Array

    @classmethod
    def of(cls, moments: Array, floor: Array | float) -> "Metric":
        moments = moments / max(moments[-1, -1], 1)
        mean = moments[-1, :-1]
        spread = moments[:-1, :-1] - np.outer(mean, mean)
        # With a floor well above rounding, it is positive definite.
        spread[np.diag_indices(len(mean))] += floor + 1e-12 * np.trace(moments)
        inverse = lapack.dpotri(lapack.dpotrf(spread, lower=True)[0], lower=True)[0]
        inverse = np.where(np.tri(len(mean), dtype=bool), inverse, inverse.T)
        return cls(mean.astype(np.float32), np.ascontiguousarray(inverse, np.float32))

    def distances(self, table: Array) -> Array:
        off = table - self.mean
        return np.asarray(np.einsum("ij,ij->i", off, off @ self.precision))


def _moments(rows: Array) -> Array:
    both = np.ones((len(rows), rows.shape[1] + 1))
    both[:, :-1] = rows
    return gram_of(both)


def medians(table: Array) -> Array:
    """Of columns with NaN for gaps; 0 for an empty one."""
    ranked = np.sort(np.ascontiguousarray(table[:: 1 + len(table) // GLANCE].T), axis=1)
    middle = np.maximum(np.count_nonzero(ranked == ranked, axis=1) - 1, 0) // 2
    return np.nan_to_num(ranked[np.arange(len(ranked)), middle])


def agreeing(table: Array) -> tuple[Metric, Array]:
    """The rows that lie closest together, and their metric. It starts from those nearest the
    medians, so that a large fault cannot teach its own shape."""
    few = table[:: 1 + len(table) // (2 * GLANCE)]
    distances = np.sum((few / np.maximum(1.4826 * medians(np.abs(few)), 0.1)) ** 2, axis=1)
    for step in range(3):
        metric = Metric.of(_moments(few[_closest(distances)]), BROAD_FLOOR)
        distances = metric.distances(few if step < 2 else table)
    return metric, _closest(distances)


def _closest(distances: Array) -> Array:
    last = int(KEPT * len(distances))
    return np.asarray(distances <= np.partition(distances, last)[last])


def mended(table: Array, gaps: Array, kept: Array, floor: Array) -> tuple[Metric, Array]:
    """Fills the table's gaps. Returns the metric of the `kept` rows, and a copy in which stray
    entries are put right as if they were gaps too: where columns are many, few rows have none."""
    whole, width = np.clip(table, -6, 6), table.shape[1]
    every, gappy = slice(0, None, 1 + len(table) // GLANCE), gaps.any()
    for _ in range(6 if gappy else 3):
        mean, precision = Metric.of(_moments(whole[kept]), floor)
        whole = table - mean
        pull = filled(whole, gaps, precision)
        if gappy:
            np.copyto(table, whole + mean, where=gaps)
        few = np.where(gaps[every], np.nan, pull[every])
        pull -= (middle := medians(few))
        usual = (1.4826 * medians(np.abs(few - middle))) ** 2 / np.diag(precision)
        usual = np.maximum(usual, floor * np.diag(precision))
        put_right(whole, pull, precision, usual, 2 + width // 8)
        whole += mean
    return Metric.of(_moments(whole[kept]), floor), whole


def held_out(
    taught: Array, table: Array, kept: Array, sound: Array, floor: Array | float
) -> tuple[Metric, Array, Array]:
    """The metric of the `kept` rows of `taught`. Also each residual and distance of `table` by a
    metric that has not seen its part of the rows, as it will not have seen new ones."""
    counts = np.cumsum(sound)
    edges = [0, *np.searchsorted(counts, counts[-1] * np.arange(1, FOLDS) / FOLDS), len(table)]
    folds = list(map(slice, edges[:-1], edges[1:]))
    moments = [_moments(taught[fold][kept[fold]]) for fold in folds]
    total = np.sum(moments, axis=0)
    residuals, distances = np.empty_like(table), np.empty(len(table))
    for fold, own in zip(folds, moments, strict=True):
        mean, precision = Metric.of(total - own, floor)
        off = table[fold] - mean
        pull = off @ precision
        distances[fold] = np.einsum("ij,ij->i", off, pull)
        np.divide(pull, np.sqrt(np.diag(precision)), out=residuals[fold])
    return Metric.of(total, floor), residuals, distances
