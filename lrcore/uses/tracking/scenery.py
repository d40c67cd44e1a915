"""Tells when the box holds something that was beside the object a while ago.

A tracker that slips learns what it has slipped onto, and soon fits that better than it fitted
the object. No measure of fit can show this, but an earlier frame can.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from lrcore.engine.blocks import Array
from lrcore.uses.tracking.correlation import correlated, offsets
from lrcore.uses.tracking.detector import Detector
from lrcore.uses.tracking.images import Image

BLUR = 0.8  # In cells, so that a match does not hang on where the cells' borders fall.
ALIKE = 0.65  # A correlation that unrelated places do not reach.
CLEARLY = 0.3
BESIDE = 60  # Cells that a record adds to the object's side.


class Scenery(NamedTuple):
    """The object's surroundings in a frame in which the tracker was sure."""

    pose: Array
    spectra: Array
    norms: Array  # Of the features under a box at each place.

    @classmethod
    def of(cls, image: Image, pose: Array, detector: Detector) -> "Scenery":
        area, taper = detector.window(BESIDE), _taper(detector.cells)
        features = _blurred(detector.features(image, pose[None], area)[0])
        spectra = fft.rfft2(features)
        means = correlated(spectra[:, None], taper[None], area)
        squares = correlated(fft.rfft2(np.square(features).sum(axis=0))[None], taper[None], area)
        return cls(pose, spectra, np.sqrt(np.maximum(squares - np.square(means).sum(axis=0), 1e-4)))


def is_scenery(image: Image, pose: Array, detector: Detector, past: tuple[Scenery, ...]) -> bool:
    """Whether what is at the pose matches some other place in the past, and the object far less."""
    (rows, columns), taper = detector.cells, _taper(detector.cells)
    # Scenery keeps its size and its angle, whatever the box has done since.
    poses = np.array([[*pose[:2], *one.pose[2:]] for one in past])
    views = _blurred(detector.features(image, poses, (rows + 2, columns + 2)))[..., 1:-1, 1:-1]
    down, across = offsets(past[0].norms.shape)
    apart = np.maximum(np.abs(down) / rows, np.abs(across) / columns)
    for view, one in zip(views, past, strict=True):
        view = view - (view * taper).sum(axis=(1, 2), keepdims=True)
        template = view * taper / np.sqrt(np.vdot(view, view * taper) + 1e-9)
        likeness = correlated(one.spectra, template, detector.window(BESIDE)) / one.norms
        if likeness[apart > 0.5].max() > max(ALIKE, likeness[apart < 0.3].max() + CLEARLY):
            return True
    return False


def _blurred(features: Array) -> Array:
    down, across = (_blurring(side) for side in features.shape[-2:])
    return np.asarray(down @ features @ across.T)


@lru_cache(16)
def _blurring(side: int) -> Array:
    return np.asarray(ndimage.gaussian_filter1d(np.eye(side, dtype=np.float32), BLUR, axis=0))


@lru_cache(16)
def _taper(cells: tuple[int, int]) -> Array:
    taper = np.outer(*(np.hanning(side + 4)[2:-2] for side in cells))
    return np.asarray(taper / taper.sum(), np.float32)
