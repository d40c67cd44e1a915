"""Where samples lie along a plot's time axis, and where the holes between them are."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from lrcore.engine.blocks import Array

MOST_UNUSABLE = 0.25  # Of the steps. With more, the times are shuffled or too coarse to place by.
NEARBY = 21  # Steps that say what is usual there, so that a change of rate makes no holes.


class Spacing(NamedTuple):
    places: Array  # They rise, by about 1 for each row.
    holes: Array  # The samples that come after one.

    @classmethod
    def of(cls, rows: Array, times: Array | None) -> "Spacing | None":
        """For some rows, in order. None if their numbers place them as well as their times do."""
        if times is None or len(rows) < 3:
            return None
        apart = np.diff(rows)
        pace = np.diff(times) / apart
        pace *= 1 if np.sum(pace > 0) >= np.sum(pace < 0) else -1
        usable = np.isfinite(pace) & (pace > 0)
        if np.mean(~usable) > MOST_UNUSABLE:
            return None
        # A stamp that is missing, repeated or set back takes one usual step.
        pace = np.where(usable, pace / np.median(pace[usable]), 1)
        if np.allclose(pace, 1, atol=1e-3):
            return None
        excess = pace / median_filter(pace, NEARBY, mode="mirror") - 1
        holes = excess > max(0.5, 8 * np.median(np.abs(excess)))
        return cls(rows[0] + np.append(0, np.cumsum(pace * apart)), np.flatnonzero(holes) + 1)
