"""The limits that a table gave in place of readings, and the fills that respect them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array
from lrcore.solver.cleaning import Cleaned
from lrcore.solver.judge import FILLED

BELOW, ABOVE = -1, 1  # The side of its limit on which a reading lay.
NAMES = {BELOW: "at_most", ABOVE: "at_least"}  # Of their coordinates, which are NaN elsewhere.
FAR = 30.0  # Deviations beyond a limit, from which on the fill is the limit itself.


class Bounded(Cleaned):
    """Each such fill is what is expected there, given that it lies on that side of its limit."""

    _limits: dict[int, Array]

    @classmethod
    def of(cls, cleaned: Cleaned, layout: Layout, sides: Sequence[int]) -> "Bounded":
        made, box = cls(*cleaned), layout.by_axis(*((run,) for run in cleaned.tile))
        made._limits = dict.fromkeys(NAMES, np.full(cleaned.data.shape, np.nan))
        for side in sides:
            limits = layout.coordinates[NAMES[side]].values[box]
            made._limits[side] = limits if layout.sample_axes == (0,) else limits.T
        return made

    @cached_property
    def _fills(self) -> tuple[Array, Array, Array]:
        """Where they are, their values and their deviations."""
        census, (most, least) = self.census(), (self._limits[side] for side in (BELOW, ABOVE))
        own = ~(np.isnan(most) & np.isnan(least)) & census.seen_columns
        floor = np.where(census.signed_columns | (most <= 0), -np.inf, 0)
        low, high = np.where(np.isnan(least), floor, least)[own], np.fmin(most, np.inf)[own]
        deviations = self.mended.deviations
        deviations = deviations[own] if deviations.size else np.zeros(len(low))
        return own, *within(self.mended.values[own], deviations, low, high)

    @property
    def cleaned(self) -> Array:
        return _with(super().cleaned, self._fills[0], self._fills[1])

    @property
    def uncertainty(self) -> Array:
        return _with(super().uncertainty, self._fills[0], self._fills[2])

    @property
    def changes(self) -> Array:
        return _with(super().changes, self._fills[0], FILLED)


def _with(window: Array, where: Array, values: Array | int) -> Array:
    window[where] = values
    return window


def within(mean: Array, deviation: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and the deviation of a normal distribution that is cut off at `low` and `high`."""
    from scipy.special import ndtr

    nearest = np.clip(mean, low, high)
    usable = (deviation > 0) & (np.abs(nearest - mean) < FAR * deviation) & (low < high)
    unit = np.where(usable, deviation, 1.0)
    ends = np.clip((np.array([low, high]) - mean) / unit, -2 * FAR, 2 * FAR)
    # Only the lower tail has its small probabilities to full precision.
    sign = np.where(ends.sum(axis=0) > 0, -1.0, 1.0)
    a, b = ends = np.sort(sign * ends, axis=0)
    mass = ndtr(b) - ndtr(a)
    usable &= mass > 1e-6 * ndtr(b)
    at_a, at_b = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi) / np.where(usable, mass, 1.0)
    shift = at_a - at_b
    spread = np.sqrt(np.maximum(1 + a * at_a - b * at_b - shift**2, 0))
    return (
        np.where(usable, np.clip(mean + sign * shift * unit, low, high), nearest),
        np.where(usable, spread * unit, np.minimum(deviation, high - low)),
    )
