"""The gaps of single series, each by itself: a banded solve under a short autoregression."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel

ORDER = 6


def taps_of(spectra: Array) -> Array:
    """The precision between entries 0 to `ORDER` apart, in the autoregression nearest to each
    spectrum. Spectra are series x frequencies; with one frequency they are flat."""
    count = spectra.shape[1]
    lags = np.arange(min(ORDER + 1, count))
    waves = np.cos(np.outer((np.arange(count) + 0.5) * np.pi / count, lags))
    covariances = spectra.astype(np.float64) @ waves / count
    covariances[:, 0] *= 1 + 1e-12
    return taps_from(covariances[:, np.abs(lags[:, None] - lags)])


def taps_from(covariances: Array) -> Array:
    """From each series' covariance matrix of a few entries in a row."""
    weights, size = np.linalg.inv(covariances)[:, 0], covariances.shape[1]
    products = [np.sum(weights[:, lag:] * weights[:, : size - lag], axis=1) for lag in range(size)]
    return np.asarray(np.stack(products, axis=1) / weights[:, :1])


class Bridges(NamedTuple):
    """The factors L D L' of the gaps' precision: for each gap 1 / D, and then its row of L."""

    factors: Array
    reach: Array  # How many of the gaps before it each one is tied to.

    @classmethod
    def of(cls, taps: Array, gaps: Array, length: int) -> "Bridges":
        """`gaps` are sorted flat positions in an array of series x `length`."""
        factors, reach = np.zeros((len(gaps), taps.shape[1])), np.zeros(len(gaps), np.int8)
        _factorise(taps, gaps, length, factors, reach)
        return cls(factors, reach)

    def solve(self, values: Array) -> Array:
        solution = values.astype(np.float64)
        _substitute(self.factors, self.reach, solution)
        return solution

    def variances(self) -> Array:
        band = np.zeros_like(self.factors)
        _invert(self.factors, self.reach, band)
        return band[:, 0]


@kernel
def _factorise(taps: Array, gaps: Array, length: int, factors: Array, reach: Array) -> None:
    order, series = taps.shape[1] - 1, 0
    for i in range(len(gaps)):
        while gaps[i] >= (series + 1) * length:
            series += 1
        time, tied = gaps[i] - series * length, 0
        while tied < min(i, order) and gaps[i] - gaps[i - tied - 1] <= min(order, time):
            tied += 1
        reach[i] = tied
        for back in range(tied, -1, -1):
            apart = gaps[i] - gaps[i - back]
            entry = taps[series, apart]
            # The cosine transform mirrors a series at its ends.
            for mirrored in (2 * time - apart + 1, 2 * (length - time) + apart - 1):
                if mirrored <= order:
                    entry += taps[series, mirrored]
            for further in range(back + 1, tied + 1):
                shared = factors[i, further] * factors[i - back, further - back]
                entry -= shared / factors[i - further, 0]
            if back:
                factors[i, back] = entry * factors[i - back, 0]
            else:
                factors[i, 0] = 1 / max(entry, 1e-13 * taps[series, 0])


@kernel
def _substitute(factors: Array, reach: Array, values: Array) -> None:
    for i in range(len(values)):
        for back in range(1, reach[i] + 1):
            values[i] -= factors[i, back] * values[i - back]
    for i in range(len(values)):
        values[i] *= factors[i, 0]
    for i in range(len(values) - 1, -1, -1):
        for back in range(1, reach[i] + 1):
            values[i - back] -= factors[i, back] * values[i]


@kernel
def _invert(factors: Array, reach: Array, band: Array) -> None:
    """Takahashi's recurrence: `band[i, k]` becomes the covariance of gaps i and i + k."""
    for i in range(len(reach) - 1, -1, -1):
        ahead = 0
        while i + ahead + 1 < len(reach) and reach[i + ahead + 1] > ahead:
            ahead += 1
        for k in range(ahead, -1, -1):
            entry = 0.0 if k else factors[i, 0]
            for m in range(1, ahead + 1):
                entry -= factors[i + m, m] * band[i + min(k, m), abs(k - m)]
            band[i, k] = entry
