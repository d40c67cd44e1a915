"""The rule that gives any frames of a video their foreground, once its background is known."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.scene.background import Background
from lrcore.scene.grid import Grid
from lrcore.scene.objects import HALO, Looks
from lrcore.scene.released import ReleasedLaw


class Objects(NamedTuple):
    grid: Grid
    background: Background
    coefficients: Array  # Of each frame.
    batch: int  # How many frames a task may hold.

    def part(self, frames: slice) -> "Objects":
        return self._replace(coefficients=self.coefficients[frames])

    def find(self, values: Array, own: slice) -> Array:
        """The masks of the `own` frames, among unfolded ones that include their neighbours."""
        cells, fit = self.grid.shrink(values), self.background.at(self.coefficients)
        law: Looks | ReleasedLaw = self.background.law
        mask = self.grid.positive(law.field(cells, fit)[own])
        if np.isnan(values[own].min()):
            mask &= ~np.isnan(values[own]).reshape(*mask.shape, -1).all(axis=3)
        return mask


def on_objects(values: Array, low_rank: Array, mask: Array) -> Array:
    """The sparse part of some unfolded frames."""
    residuals = np.nan_to_num(values - low_rank, copy=False).reshape(*mask.shape, -1)
    residuals *= mask[..., None]
    return np.asarray(residuals.reshape(values.shape))


def with_halo(frames: slice, count: int) -> slice:
    return slice(max(frames.start - HALO, 0), min(frames.stop + HALO, count))


def within(frames: slice, read: slice) -> slice:
    return slice(frames.start - read.start, frames.stop - read.start)
