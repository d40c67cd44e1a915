"""Notices a camera that does not stay put: then there is no one background."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from lrcore.blocks import Array
from lrcore.scene.grid import pooled

SHAKE = 0.05  # Of the picture's side: a camera that only shakes stays within this.
SAME, OTHER = 0.6, 0.2  # Correlations of detail: the same view, if shifted; and another.


def camera_warnings(frames: Array, numbers: Array) -> Iterator[str]:
    """`frames` is a sample of the video, and `numbers` says which frames they are."""
    grey = frames.mean(axis=3)
    grey = np.where(np.isnan(grey), np.nan_to_num(grey).mean(), grey)
    detail = pooled(grey, 2) - pooled(grey, 9)
    spectra, usual = (fft.rfft2(_unit(one)) for one in (detail, np.median(detail, axis=0)[None]))
    sides = detail.shape[1:]
    steps = fft.irfft2(spectra[1:] * spectra[:-1].conj(), sides).max(axis=(1, 2))
    down, across = (np.abs(fft.fftfreq(side)) <= SHAKE for side in sides)
    at_home = fft.irfft2(spectra * usual.conj(), sides)[:, down][:, :, across].max(axis=(1, 2))

    def is_cut(at: int) -> bool:  # An object can hide the view too, but not for long.
        before, after = detail[max(at - 11, 0) : at + 1], detail[at + 1 : at + 13]
        views = _unit(np.stack([np.median(one, axis=0) for one in (before, after)]))
        return bool(min(len(before), len(after)) > 2 and np.vdot(*views) < OTHER)

    cuts = [at for at in np.flatnonzero(steps < OTHER).tolist() if is_cut(at)]
    if 0 < len(cuts) < 0.1 * len(steps):
        yield (
            f"There seems to be a cut between frames {numbers[cuts[0]]} and {numbers[cuts[0] + 1]}"
            ", so there is no one background. Split each shot by itself."
        )
    elif np.mean((steps > SAME) & (at_home[1:] < 1.5 * OTHER)) > 0.15:
        yield (
            "The camera seems to pan, so there is no one background, and the foreground is not to "
            "be relied on. Stabilise the video, or split only the stretches where it holds still."
        )


def _unit(images: Array) -> Array:
    return np.asarray(images / (np.linalg.norm(images, axis=(1, 2), keepdims=True) + 1e-30))
