"""Columns that are amounts, skewed or mostly at one value, and the scale on which they vary evenly.

Arrays are rows x columns, with NaN for what is left out.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array

FEWEST_VALUES = 6
RESTING = 0.25  # The share of a column that lies at its least or greatest value, if it rests there.
KNEE = 0.1  # Of the typical amount. Below it the scale is even, and above it logarithmic.
WIDE = 0.15  # The spread of an amount's logarithm, below which that scale changes nothing.
DECILE = 1.28  # Of a standard normal value.


class Scale(NamedTuple):
    origin: Array
    knee: Array
    side: Array  # On which the values lie: 1, -1, or 0 for both.

    def part(self, columns: Array) -> "Scale":
        return Scale(*(own[columns] for own in self))

    def amounts(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip((values - self.origin) / self.knee * (self.side | 1), -1e30, 1e30)

    def misses(self, values: Array, expected: Array) -> Array:
        """A value on the wrong side of the origin gains nothing from the logarithm."""
        given, fit = self.amounts(values), self.amounts(expected)
        level = np.copysign(np.log1p(np.abs(given)), given)
        usual = np.copysign(np.log1p(np.abs(fit)), fit)
        one_sided = np.where(given < 0, given, level) - np.maximum(usual, 0)
        return np.where(self.side == 0, np.abs(level - usual), one_sided)


def scale_of(data: Array, sound: Array) -> tuple[Scale, Array, Array]:
    """Also returns which columns rest at their origin, and which may be amounts at all."""
    least, low, middle, high, most = quantiles(sound, 0, 0.05, 0.5, 0.95, 1)
    count, levels = counts(sound), [middle, low, high]
    rests = [
        np.count_nonzero(sound == level, axis=0) > share * count
        for level, share in zip(levels, (0.5, RESTING, RESTING), strict=True)
    ]
    resting = np.any(rests, axis=0)
    # A shifted lognormal through three quantiles. Amounts that keep their sign start from 0.
    first, centre, last = quantiles(data, 0.1, 0.5, 0.9)
    down, up = centre - first, last - centre
    side = np.where(up * np.select([least >= 0, most <= 0], [2, 0.5], 1) >= down, 1, -1)
    short, long = np.where(side > 0, down, up), np.where(side > 0, up, down)
    reach = short / np.maximum(1 - short / np.where(long > 0, long, 1), 1e-3)
    edge = side * np.where(side > 0, least, most)
    start = np.clip(side * centre - reach, np.where(edge >= 0, 0, -np.inf), edge)
    origin = np.select(rests, levels, side * start)
    typical = np.abs(centre - origin)
    is_wide = up + down > 2 * DECILE * WIDE * typical
    if resting.any():
        off, own = data[:, resting] - origin[resting], np.abs(origin[resting])
        above, below = np.count_nonzero(off > 0, axis=0), np.count_nonzero(off < 0, axis=0)
        is_bounded = 10 * (np.minimum(above, below) + 2) < above + below
        side[resting] = np.sign(above - below) * is_bounded
        (sizes,) = quantiles(np.where(off == 0, np.nan, np.abs(off)), 0.5)
        typical[resting] = np.where((above + below > 2) | (own == 0), sizes, own)
    knee = KNEE * np.where(typical > 0, typical, 1)
    return Scale(origin, knee, side), resting, (resting | is_wide) & (count >= FEWEST_VALUES)


def is_evener(misses: Array, data: Array, fit: Array, scale: Scale, within: Array) -> Array:
    """Whether the misses are about as likely on this scale as on the data's own, or likelier."""
    amounts, count = scale.amounts(data), np.maximum(within.sum(axis=0), 1)

    def misfit(residuals: Array) -> Array:
        sizes = np.where(within, np.abs(residuals), 0)
        sizes = np.minimum(sizes, 6 * sizes.sum(axis=0) / count)
        return np.asarray(np.log(np.sum(sizes**2, axis=0) + 1e-300) / 2)

    stretch = np.sum(np.log1p(np.maximum(amounts, 0)), axis=0, where=within) / count
    gain = misfit(amounts - scale.amounts(fit)) - misfit(misses) - stretch
    return np.asarray(gain > -0.02 - 1 / np.sqrt(count))  # In doubt, sparing is the safer.


def counts(values: Array) -> Array:
    return np.asarray(np.count_nonzero(~np.isnan(values), axis=0))


def quantiles(values: Array, *shares: float) -> Array:
    """Of each column, less its NaNs. NumPy's own goes through the columns one by one."""
    at = np.rint(np.multiply.outer(shares, np.maximum(counts(values) - 1, 0))).astype(int)
    return np.take_along_axis(np.sort(values, axis=0), at, axis=0)
