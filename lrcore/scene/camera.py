"""Notices a camera that does not stay put: then there is no one background."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from lrcore.engine.blocks import Array
from lrcore.scene.grid import median_of, pooled

SHAKE = 0.05  # Of the picture's side: a camera that only shakes stays within this.
OTHER = 0.2  # The detail of two views is correlated by less than this.


def camera_warnings(frames: Array, numbers: Array) -> Iterator[str]:
    """`frames` is a sample of the video, and `numbers` says which frames they are."""
    grey = frames.mean(axis=3)
    grey = np.where(np.isnan(grey), np.nan_to_num(grey).mean(), grey)
    detail = pooled(grey, 2) - pooled(grey, 9)
    most = 2 * np.median(
        np.abs(detail[:, ::2, ::2])
    )  # So that a few bold objects do not outvote the view.
    detail = detail.clip(-most, most)
    spectra, usual = (fft.rfft2(_unit(one)) for one in (detail, median_of(detail)[None]))
    sides = detail.shape[1:]
    matches = fft.irfft2(spectra[1:] * spectra[:-1].conj(), sides).reshape(len(detail) - 1, -1)
    steps, shifts = matches.max(axis=1), np.unravel_index(matches.argmax(axis=1), sides)
    drift = max(
        np.ptp(np.cumsum(fft.fftfreq(side)[shift] * (steps > OTHER)))
        for side, shift in zip(sides, shifts, strict=True)
    )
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
    elif drift > 3 * SHAKE and np.median(at_home) < 0.75 * np.median(steps):
        yield (
            "The camera seems to pan, or the whole view flows, so there is no one background and "
            "the foreground is doubtful. If it pans, stabilise the video, or split only the "
            "stretches where it holds still."
        )


def _unit(images: Array) -> Array:
    return np.asarray(images / (np.linalg.norm(images, axis=(1, 2), keepdims=True) + 1e-30))
