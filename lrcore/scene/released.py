"""The rule by which a result that release 2f25674 pickled finds its objects. It must not change."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lrcore.engine.blocks import Array
from lrcore.scene.grid import pooled

f32 = np.float32


class ReleasedLaw(NamedTuple):
    noise: Array  # Height x width x channels: of brightness, then of each difference from it.
    slopes: Array
    span: float

    def field(self, frames: Array, fit: Array) -> Array:
        """Positive on the objects of consecutive frames."""
        odds = self._log_odds(frames - fit)
        spins = np.sign(pooled(odds, 7))
        around = np.concatenate([spins[:1], spins, spins[-1:]])
        odds += f32(0.3) * (around[:-2] + around[2:])
        for _ in range(4):
            spins = np.tanh(f32(0.5) * odds + f32(4) * (pooled(spins, 7)))
        for frame in spins:
            labels = ndimage.label(frame <= 0)[0]
            holes = np.bincount(labels.ravel()) < 0.02 * frame.size
            frame[holes[labels] & (labels > 0) & (labels.max() > 1)] = 1
        return np.asarray(spins)

    def _log_odds(self, residuals: Array) -> Array:
        channels = residuals.shape[-1]
        mixing = np.eye(channels, dtype=f32) - f32(1 / channels)
        mixing[:, channels // 2] = mixing[:, 0]
        mixing[:, 0] = 1 / channels
        sizes = np.abs(residuals.reshape(-1, channels) @ mixing).reshape(residuals.shape)
        noise = np.maximum(self.noise[..., 0], self._shake(residuals)[:, None, None] * self.slopes)
        odds = (sizes * (self.noise[..., :1] / self.noise)).max(axis=3) / noise
        odds += np.log(noise * f32(1.5 / self.span))
        return np.asarray(np.minimum(np.nan_to_num(odds), f32(4)))

    def _shake(self, residuals: Array) -> Array:
        slopes = self.slopes[::2, ::2]
        steep = slopes >= max(np.quantile(slopes, 0.9), 1e-3 * self.span)
        if not steep.any():
            return np.zeros(len(residuals), f32)
        misses = (
            np.nan_to_num(np.abs(residuals[:, ::2, ::2][:, steep].mean(axis=2))) / slopes[steep]
        )
        return np.asarray(np.minimum(3 * np.sort(misses)[:, int(0.3 * steep.sum())], 1), f32)
