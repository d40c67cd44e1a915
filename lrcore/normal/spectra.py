"""Variances from few samples: along frequencies, and across directions."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv

from lrcore.engine.blocks import Array

FLOOR = 1e-13  # Of a variance, where the data's is 1. Single precision resolves no less.
PEAK_WIDTH = 3
FALSE_PEAKS = 0.5  # To be expected in each spectrum.


def spectrum(power: Array, samples: int | Array = 1) -> Array:
    """A smooth curve, times any peak that chance cannot explain: days, weeks, a gait.

    `power` is series x frequencies, each value the mean of so many squared `samples`.
    """
    if power.shape[1] == 1:
        return np.maximum(power, FLOOR)
    half = PEAK_WIDTH * np.asarray(samples) / 2
    chance = gammainccinv(half, FALSE_PEAKS / power.shape[1]) / half
    narrow, base = uniform_filter1d(power, PEAK_WIDTH, axis=1), _smoothed(power)
    peaks = narrow > chance * base
    if not peaks.any():
        return base
    base = _smoothed(np.where(peaks, base, power))
    return np.where(peaks, np.maximum(narrow, base), base)


def _smoothed(power: Array) -> Array:
    """Means over windows that widen with the frequency."""
    count = power.shape[1]
    at = np.arange(count)
    low, high = np.maximum(at - 3 - at // 6, 0), np.minimum(at + 4 + at // 6, count)
    above = np.zeros((len(power), count + 1))  # Summed from the weak end, to keep its digits.
    np.cumsum(power[:, ::-1], axis=1, dtype=np.float64, out=above[:, -2::-1])
    means = (above.take(low, axis=1) - above.take(high, axis=1)) / (high - low)
    return np.asarray(means + FLOOR, np.float32)


def pooled(power: Array, rows: int) -> tuple[Array, Array]:
    """Where rows are few, weak directions cannot be told apart, so they share their power with
    their neighbours. Directions come weakest first. Also returns how many went into each."""
    at = np.arange(len(power))
    half = (at[::-1] * min(7.5 / np.sqrt(rows), 0.5)).astype(int)
    if not half.any():
        return power, np.ones((len(power), 1))
    near = np.abs(at[:, None] - at) <= half[:, None]
    counts = near.sum(axis=1, keepdims=True)
    return (near / counts).astype(np.float32) @ power, counts


def unbiased(eigenvalues: Array, samples: int) -> Array:
    """The variance that new samples will have along each eigenvector of a sample covariance.

    Ledoit and Wolf's quadratic-inverse shrinkage. Eigenvalues ascend.
    """
    size, known = len(eigenvalues), min(len(eigenvalues), samples)
    ratio, inverse = size / samples, 1 / eigenvalues[size - known :]
    width = (min(ratio, 1 / ratio) ** 2 / size) ** 0.35
    own, apart = inverse[:, None], inverse[:, None] - inverse
    shift = np.mean(own / (apart - 1j * width * own), axis=0)
    if size <= samples:
        return np.asarray(1 / (inverse * np.abs(1 - ratio + ratio * shift) ** 2))
    unseen = np.full(size - known, 1 / ((ratio - 1) * inverse.mean()))
    return np.append(unseen, 1 / (inverse * np.abs(shift) ** 2))
