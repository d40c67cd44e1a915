"""Tells objects from noise, waves and shadows, by what the video has shown of each.

All odds are logarithms, of an object against the background.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.scene.grid import pooled
from lrcore.scene.outlines import beliefs
from lrcore.scene.released import ReleasedLaw
from lrcore.scene.signs import BINS, Levels, Signs, f32, signs_of

Law = ReleasedLaw  # The pickles of release 2f25674 look for it here.

HALO = 1  # Frames on each side that a frame's mask depends on.
STRIDE = 4  # Cells. What moves farther than this in a frame is taken for something new.
# Neighbouring cells err together, and an object can match its background: one cell proves little.
SUREST, CLEAREST = 2.5, -2.0
RARITY = -2.3  # The most that the odds can be for a cell that does not depart at all.
TINTED = 4.0  # Times the usual tint, past which colour speaks for an object.
# What it costs to part two cells: across an outline, and in addition where there is none.
LOOSE, TIGHT = 0.8, 16.0
SHARP = 2.5  # Times the grain: the step that makes an outline.
SURROUNDED = 1.5  # For a cell with objects all around, though it may match the background.
SHAKE = 3


class Noise(NamedTuple):
    """Each place's own, as shares of the span. Each is height x width."""

    above: Array  # The deviation of the brightness upwards, as by glints,
    below: Array  # and downwards.
    tint: Array
    grain: Array  # The usual step between neighbouring cells' residuals.

    @property
    def usual(self) -> Array:
        return np.asarray((self.above + self.below) / 2)


class Odds(NamedTuple):
    """For each bin of a sign."""

    brightness: Array
    roughness: Array  # These include how much of the video objects cover.
    shade: Array  # The most that a departure can prove: little, at the shade of the shadows.


class Looks(NamedTuple):
    """What a video has shown of its background and its objects."""

    levels: Levels
    noise: Noise
    slopes: Array  # How much the background changes from one cell to the next.
    odds: Odds
    size: float  # Across a typical object, in cells.
    persistence: float  # The share of the objects' cells that have one nearby in the next frame.

    def field(self, frames: Array, fit: Array) -> Array:
        """Positive on the objects of consecutive frames."""
        return self.weigh(signs_of(frames, fit, self.levels), consecutive=True)[0]

    def weigh(self, signs: Signs, consecutive: bool = False) -> tuple[Array, Array]:
        """A field that is positive on the objects, and the bin of each cell's roughness."""
        # Per unit of the span, a normal density peaks at about 1 / (2.6 deviations).
        peaks = np.log(f32(2.6) * self.noise.usual)
        odds, down, across, roughness = _evidence(
            signs, self.noise, self.odds, peaks, self.slopes, self.shake(signs.residual)
        )
        found = (beliefs(odds, down, across, 1) > 0).astype(f32)
        around = pooled(found, min(int(self.size / 2) * 2 + 3, 15))
        odds += f32(SURROUNDED) * np.maximum(around - f32(0.2), 0)
        if consecutive:  # Glints come and go. That counts as far as this video's objects last.
            alone = f32(-np.log(max(1 - self.persistence, 0.15))) * ~within_a_stride(found)
            odds[1:] -= alone[:-1]
            odds[:-1] -= alone[1:]
        return beliefs(odds, down, across, 2), roughness

    def shake(self, residual: Array) -> Array:
        """A frame that is shaken or blurred is off by some share of the background's slopes."""
        slopes, noise = self.slopes[::2, ::2], self.noise.usual[::2, ::2]
        steep = slopes >= np.quantile(slopes, 0.9)
        weights = (slopes > noise)[steep] / np.maximum(slopes, noise)[steep]  # Water has no slopes.
        misses = np.nan_to_num(np.abs(residual[:, ::2, ::2][:, steep])) * weights
        return np.asarray(np.minimum(SHAKE * np.sort(misses)[:, int(0.3 * steep.sum())], 1), f32)


def within_a_stride(found: Array) -> Array:
    return pooled(found, 2 * STRIDE + 1) > 0


@kernel
def _evidence(
    signs: Signs, noise: Noise, table: Odds, peaks: Array, slopes: Array, shakes: Array
) -> tuple[Array, Array, Array, Array]:
    """Each cell's own odds, its bonds downwards and across, and the bin of its roughness."""
    count, height, width = signs.residual.shape
    odds, down, across = np.empty((3, count, height, width), f32)
    roughness = np.empty((count, height, width), np.uint8)
    departure, colour, grain = np.empty((3, width), f32)
    for t in range(count):
        for y in range(height):
            off, tint, rough = signs.residual[t, y], signs.tint[t, y], signs.roughness[t, y]
            above, below, shake, slope = noise.above[y], noise.below[y], shakes[t], slopes[y]
            for x in range(width):  # The noise has Laplace's tails.
                up, under = above[x], below[x]
                deviation = max(up if off[x] > 0 else under, shake * slope[x])
                departure[x] = f32(1.25) * abs(off[x]) / deviation
            for x in range(width):
                blur = f32(0.5) * shake * slope[x]
                grain[x] = max(noise.grain[y, x], blur)
                usual = max(noise.tint[y, x], blur) + f32(0.05) * abs(off[x])  # Shadows are bluish.
                colour[x] = min(tint[x] / usual - f32(TINTED), f32(SUREST))
            for x in range(width):
                roughness[t, y, x] = np.int32(f32(BINS - 1) * rough[x] / (rough[x] + grain[x]))
            _bind(down[t, y], signs.down[t, y], grain)
            _bind(across[t, y], signs.across[t, y], grain)
            for x in range(width):
                base = min(peaks[y, x] + table.brightness[signs.brightness[t, y, x]], f32(RARITY))
                lit = min(
                    max(base + departure[x], f32(CLEAREST)), table.shade[signs.shade[t, y, x]]
                )
                own = max(lit, colour[x])
                # A flat object on flat ground is smooth, so that cannot outweigh a sure departure.
                total = own + max(table.roughness[roughness[t, y, x]], own - f32(SUREST + 1))
                odds[t, y, x] = total if off[x] == off[x] else f32(0)
    return odds, down, across, roughness


@kernel
def _bind(bonds: Array, steps: Array, grain: Array) -> None:
    for x in range(len(bonds)):
        bonds[x] = f32(LOOSE) + f32(TIGHT) / (f32(1) + (steps[x] / (f32(SHARP) * grain[x])) ** 4)
