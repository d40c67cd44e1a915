"""What each cell of a frame shows, beside its background. Values here are shares of the span."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.scene.grid import least_nearby, pooled

f32 = np.float32
BINS = 64
DARK = 0.03  # Added to both sides of a ratio, which near black would be all noise.


class Levels(NamedTuple):
    """The range of a video's values."""

    low: float
    span: float

    @classmethod
    def of(cls, frames: Array) -> "Levels":
        known = frames.ravel()[:: 1 + 6 * (frames.size > 100_000)]
        known = known[known == known]
        low, high = np.quantile(known if known.size else np.nan_to_num(frames), [1e-4, 1 - 1e-4])
        return cls(float(low), float(high - low) or abs(float(high)) or 1.0)


class Signs(NamedTuple):
    """Each is frames x height x width."""

    residual: Array  # Of the brightness; NaN at gaps.
    tint: Array  # The change of colour that dimmer or brighter light does not explain.
    brightness: Array  # The frame's, as a bin.
    shade: Array  # The frame's brightness over the background's, as a bin; 1 is in the middle.
    down: Array  # The step to the next cell, beyond the background's own step in that light.
    across: Array
    roughness: Array  # Of those steps, in the smoothest window that holds the cell.


def signs_of(frames: Array, fit: Array, levels: Levels) -> Signs:
    black = min(levels.low, 0) - DARK * levels.span
    scale = (f32(black), f32(1 / levels.span), f32((levels.low - black) / levels.span))
    planes = (np.ascontiguousarray(np.moveaxis(one, 3, 1), f32) for one in (frames, fit))
    residual, tint, brightness, shade, down, across = _compare(*planes, *scale)
    # Texture has steps both ways. A straight outline, which a shadow has too, has them one way.
    roughness = least_nearby(np.sqrt(pooled(down, 3) * pooled(across, 3)))
    return Signs(residual, tint, brightness, shade, down, across, roughness)


@kernel
def _compare(
    frames: Array, fit: Array, black: float, unit: float, lowest: float
) -> tuple[Array, Array, Array, Array, Array, Array]:
    count, channels, height, width = frames.shape
    size, shape = height * width, (count, height, width)
    residual, tint = np.empty((count, size), f32), np.zeros((count, size), f32)
    down, across = np.zeros((count, size), f32), np.zeros((count, size), f32)
    brightness, shade = np.empty((count, size), np.uint8), np.empty((count, size), np.uint8)
    seen, usual = np.empty((channels, size), f32), np.empty((channels, size), f32)
    grey, ground, ratio = np.empty(size, f32), np.empty(size, f32), np.empty(size, f32)
    for t in range(count):
        grey[:], ground[:] = 0, 0
        for c in range(channels):
            given, fitted, x, b = frames[t, c].ravel(), fit[t, c].ravel(), seen[c], usual[c]
            for j in range(size):
                x[j] = (given[j] - black) * unit
                x[j] = f32(DARK / 2) if x[j] < f32(DARK / 2) else x[j]
                b[j] = max((fitted[j] - black) * unit, f32(DARK / 2))
            for j in range(size):
                grey[j] += x[j] / f32(channels)
                ground[j] += b[j] / f32(channels)
                ratio[j] = x[j] / b[j]
            _widen(down[t], ratio, b, width)
            _widen(across[t], ratio, b, 1)
        across[t, width - 1 :: width] = 0
        departures, levels, shades = residual[t], brightness[t], shade[t]
        for j in range(size):
            departures[j] = grey[j] - ground[j]
            known = grey[j] if grey[j] == grey[j] else ground[j]
            levels[j] = np.int32(min(max(f32(BINS) * (known - lowest), f32(0)), f32(BINS - 1)))
            shades[j] = np.int32(f32(BINS - 1) * known / (known + ground[j]) + f32(0.5))
        for c in range(channels if channels > 1 else 0):
            x, b, tints = seen[c], usual[c], tint[t]
            for j in range(size):
                off = abs(x[j] * ground[j] - b[j] * grey[j]) / max(ground[j], grey[j])
                tints[j] = off if off > tints[j] else tints[j]
    return (
        residual.reshape(shape),
        tint.reshape(shape),
        brightness.reshape(shape),
        shade.reshape(shape),
        down.reshape(shape),
        across.reshape(shape),
    )


@kernel
def _widen(steps: Array, ratio: Array, ground: Array, stride: int) -> None:
    """Raise `steps` to those of one more channel. There is no step at a gap."""
    next_ratio, next_ground = ratio[stride:], ground[stride:]
    for j in range(len(next_ratio)):
        step = abs(next_ratio[j] - ratio[j]) * min(next_ground[j], ground[j])
        steps[j] = step if step > steps[j] else steps[j]
