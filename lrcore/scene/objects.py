"""Tells objects from noise. A cell's evidence is pooled with its neighbours' in space and time."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lrcore.engine.blocks import Array
from lrcore.scene.grid import pooled

f32 = np.float32
NEIGHBOURHOOD = 7  # Cells.
SUREST = 4.0  # No cell's log odds count for more, so that a speck cannot sway its neighbours.
HALO = 1  # Frames on each side that a frame's mask depends on.


class Law(NamedTuple):
    """The background's noise is Laplace's; an object may have any colour."""

    noise: Array  # Height x width x channels, the channels as `decorrelated` gives them.
    slopes: Array  # How much the background changes from one cell to the next.
    span: float  # Of the video's values.


def decorrelated(colours: Array) -> Array:
    """Brightness, then each further channel's difference from it, which is far less noisy."""
    channels = colours.shape[-1]
    if channels == 1:
        return colours
    mixing = np.eye(channels, dtype=f32) - f32(1 / channels)
    mixing[:, channels // 2] = mixing[:, 0]
    mixing[:, 0] = 1 / channels
    return np.asarray(colours.reshape(-1, channels) @ mixing).reshape(colours.shape)


def slopes_of(image: Array, side: int = 5) -> Array:
    return np.asarray(ndimage.morphological_gradient(image.mean(axis=-1), size=side) / 2, f32)


def shake_of(residuals: Array, law: Law) -> Array:
    """A frame that is shaken or blurred is off by some share of the background's slopes."""
    slopes = law.slopes[::2, ::2]
    steep = slopes >= max(np.quantile(slopes, 0.9), 1e-3 * law.span)
    if not steep.any():
        return np.zeros(len(residuals), f32)
    misses = np.nan_to_num(np.abs(residuals[:, ::2, ::2][:, steep].mean(axis=2))) / slopes[steep]
    return np.asarray(np.minimum(3 * np.sort(misses)[:, int(0.3 * steep.sum())], 1), f32)


def log_odds(residuals: Array, law: Law) -> Array:
    """Of an object at each cell, on the evidence of its most telling channel; 0 at gaps."""
    sizes = np.abs(decorrelated(residuals))
    noise = np.maximum(law.noise[..., 0], shake_of(residuals, law)[:, None, None] * law.slopes)
    odds = sizes[..., 0].copy()
    for channel in range(1, sizes.shape[-1]):
        weight = law.noise[..., 0] / law.noise[..., channel]
        np.maximum(odds, sizes[..., channel] * weight, out=odds)
    odds /= noise
    odds += np.log(noise * f32(1.5 / law.span))
    odds[odds != odds] = 0
    return np.asarray(np.minimum(odds, f32(SUREST), out=odds))


def covered(residuals: Array, law: Law) -> Array:
    """The cells to leave out of a fit: objects, with a margin for their edges and shadows."""
    found = pooled(log_odds(residuals, law), NEIGHBOURHOOD) > 0
    return np.asarray(pooled(found.astype(f32), 3) > 0.01)


def field_of(residuals: Array, law: Law) -> Array:
    """Positive on the objects of consecutive frames."""
    odds = log_odds(residuals, law)
    spins = np.sign(pooled(odds, NEIGHBOURHOOD))
    around = np.concatenate([spins[:1], spins, spins[-1:]])
    odds += f32(0.3) * (around[:-2] + around[2:])
    for _ in range(4):  # Mean-field steps of an Ising model put the edges back.
        spins = np.tanh(f32(0.5) * odds + f32(4) * (pooled(spins, NEIGHBOURHOOD)))
    return np.stack([_solid(frame) for frame in spins])


def _solid(spins: Array) -> Array:
    """Fill an object's small holes, where it happens to match the background."""
    labels, count = ndimage.label(spins <= 0)
    holes = np.bincount(labels.ravel()) < 0.02 * spins.size
    holes[0] = False
    return np.where(holes[labels], f32(1), spins) if count > 1 else spins
