"""Data that was rounded to a grid, such as whole numbers, and has little other noise.

The rounding error is then a function of the signal, so it shows faint directions of its own.
"""

import numpy as np

from lrcore.blocks import Array

STRONGEST = 0.15  # The most of the error's energy that one such direction holds.


def grid_step(values: Array) -> float:
    """The spacing of the levels that most of the values lie on; 0 if there are none."""
    levels, counts = np.unique(values, return_counts=True)
    common = counts >= 3
    on_grid = common.sum() >= 5 and counts[common].sum() > 0.5 * len(values)
    # Where one level prevails, as in rare counts, the levels are the data and not its rounding.
    if not on_grid or counts.max() > 0.5 * len(values):
        return 0.0
    return float(np.median(np.diff(levels[common])))


def rounding_share(step: float, deviation: float) -> float:
    """The share of the residual's energy that a direction can owe to rounding alone."""
    if not 0.2 * step < deviation < step:
        return 0.0
    # Any other noise dithers the data, and the pattern fades with it.
    dither = max((deviation / step) ** 2 - 1 / 12, 0.0)
    return float(STRONGEST * np.exp(-4 * np.pi**2 * dither))
