"""How rare a value is, by a generalised Pareto law through three of its own quantiles.

The values are squares, so normal ones have the shape 0, and Student's with v degrees have 2 / v.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array

BODY = 0.3  # The share of the values that the law describes.
BODY_RARITY = -float(np.log(BODY))
FEWEST_BEYOND = 8  # Values, past the highest quantile.
DIFFERS = 2.0  # Standard errors.
LIGHTEST = 0.01


class Tail(NamedTuple):
    """One for each column."""

    base: Array  # `BODY` of the values lie above it.
    scale: Array
    shape: Array

    @classmethod
    def of(
        cls, squares: Array, rarest: float, heaviest: float, least: float, alike: int = 1
    ) -> "Tail":
        """From columns with NaN for gaps. The `rarest` share of a column may be faults, and has no
        say. `least` bounds the scale, and so many rows in a run are `alike`."""
        ranked = np.sort(np.ascontiguousarray(squares.T), axis=1)
        counts = np.maximum(np.sum(~np.isnan(ranked), axis=1), 1)
        top = np.clip(FEWEST_BEYOND / counts, rarest, max(rarest, BODY / 4))
        step = np.sqrt(BODY / top)
        low, middle, high = (
            np.nan_to_num(ranked[np.arange(len(ranked)), (counts * (1 - share)).astype(int)])
            for share in (BODY, BODY / step, top)
        )
        growth = (high - middle + least) / (middle - low + least)
        beyond, shape = np.maximum(counts * top / alike, 0.25), np.log(growth) / np.log(step)
        # A shape is extrapolated far, so a column has the common one unless it plainly differs.
        error = DIFFERS / np.sqrt(beyond) / np.log(step)
        shape = np.clip(np.median(shape), shape - error, shape + error).clip(LIGHTEST, heaviest)
        scale = (high - low) * shape / (step ** (2 * shape) - 1)
        doubt = 1 + 1 / np.sqrt(beyond)
        return cls(low.astype(np.float64) + least, np.maximum(scale, least) * doubt, shape)

    def deviations(self, squares: Array) -> Array:
        """The root of twice the rarity, which is minus the logarithm of the chance of as much."""
        beyond = np.maximum(squares - self.base, 0) * (self.shape / self.scale)
        within = np.clip(squares / self.base, 0, 1) * BODY_RARITY
        return np.asarray(np.sqrt(2 * (within + np.log1p(beyond) / self.shape)))

    def at(self, deviations: float) -> Array:
        """The square that is so rare."""
        growth = np.expm1(self.shape * (deviations**2 / 2 - BODY_RARITY))
        return np.asarray(self.base + self.scale * growth / self.shape)
