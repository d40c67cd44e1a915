"""A correlation filter that answers 1 on the object and 0 on all that has been seen around it.

It is the least-squares filter over every shift of every view so far. Its weights lie on the
object's own cells, so it can be run over an area of any size.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.uses.tracking.correlation import correlated, fourier, offsets
from lrcore.uses.tracking.images import Image, displaced

OBJECT_CELLS = 130
CHANNELS = 12
# In cells: what the window adds to the object's side, how far the weights pass its edge, and
# the width of the wanted peak.
SURROUNDINGS = 28
MARGIN = 2
PEAK_WIDTH = 0.9
RIDGE = 2.0
BOWL = 10.0
RATE = 0.04  # The weight of a new view.
STEPS = 2  # Towards the new filter, after each view.
# Changes of scale, aspect and angle.
PROBES = np.array([[0, 0, 0.05, 0.05, 0, 0], [0, 0, 0.05, -0.05, 0, 0], [0, 0, 0, 0, 0.1, 0]])


class Sightings(NamedTuple):
    poses: Array
    responses: Array


class Detector(NamedTuple):
    cells: tuple[int, int]  # The object's rows and columns, both odd.
    mixing: Array  # The features' principal directions, which are the channels.
    weights: Array  # Channels x rows x columns.
    covariance: Array  # Of the views' spectra: channels x channels x frequencies.
    target: Array  # Their product with the wanted answer's.
    views: int

    @classmethod
    def of(cls, image: Image, pose: Array) -> "Detector":
        width = np.clip(np.sqrt(OBJECT_CELLS * np.exp(pose[2] - pose[3])), 4, OBJECT_CELLS / 4)
        cells = int(OBJECT_CELLS / width) // 2 * 2 + 1, int(width) // 2 * 2 + 1
        rows, columns = window = _window(cells, SURROUNDINGS)
        # The object counts as much as its surroundings, so that a colour of its own is kept.
        views = (image.features(_widened(pose[None], cells, a), *a)[0] for a in (cells, window))
        moments = sum(np.tensordot(view, view, ((1, 2), (1, 2))) / view[0].size for view in views)
        mixing = np.linalg.eigh(moments)[1][:, -CHANNELS:].T.copy()
        weights = np.zeros((CHANNELS, cells[0] + 2 * MARGIN, cells[1] + 2 * MARGIN), np.float32)
        target = np.zeros((CHANNELS, rows, columns // 2 + 1), np.complex64)
        covariance = np.zeros((CHANNELS, CHANNELS, target[0].size), np.complex64)
        return cls(cells, mixing, weights, covariance, target, 0).taught(image, pose, 1.0)

    def window(self, surroundings: int = SURROUNDINGS) -> tuple[int, int]:
        return _window(self.cells, surroundings)

    def features(self, image: Image, poses: Array, area: tuple[int, int]) -> Array:
        """Poses x channels x the area's rows and columns, in cells of the object's."""
        found = image.features(_widened(poses, self.cells, area), *area)
        mixed = self.mixing @ found.reshape(*found.shape[:2], -1)
        return np.asarray(mixed - mixed.mean(axis=2, keepdims=True)).reshape(len(poses), -1, *area)

    def taught(self, image: Image, pose: Array, weight: float) -> "Detector":
        window, (_, rows, columns) = self.window(), self.weights.shape
        spectra = fft.rfft2(self.features(image, pose[None], window)[0])
        down, across = offsets(window)
        distances = (down + (rows - 1) / 2) ** 2 + (across + (columns - 1) / 2) ** 2
        wanted = fft.rfft2(np.exp(-distances / (2 * PEAK_WIDTH**2)).astype(np.float32))
        rate = np.float32(weight * max(RATE, 1 / (self.views + 1)))
        covariance = _blended(self.covariance, spectra.reshape(len(spectra), -1), rate)
        target = (1 - rate) * self.target + rate * spectra * wanted.conj()
        weights = _solved(covariance, target, self.weights, window, STEPS if self.views else 20)
        return Detector(self.cells, self.mixing, weights, covariance, target, self.views + 1)

    def sightings(self, image: Image, pose: Array, area: tuple[int, int], count: int) -> Sightings:
        """The highest peaks in an area of cells about the pose, the best first."""
        spectra = fft.rfft2(self.features(image, pose[None], area)[0])
        peaks = _peaks(correlated(spectra, self.weights, area))
        down, across, responses = peaks[np.argsort(-peaks[:, 2])[:count]].T
        return Sightings(displaced(pose, across / self.cells[1], down / self.cells[0]), responses)

    def reshaping(self, image: Image, pose: Array) -> Array:
        """The change of scale, aspect and angle that the response rises with, by parabolas."""
        poses = pose + np.vstack([np.zeros(6), PROBES, -PROBES])
        area = self.weights.shape[1], self.weights.shape[2]
        features = image.features(_widened(poses, self.cells, area), *area)
        weights = self.mixing.T @ self.weights.reshape(len(self.weights), -1)
        at, more, less = np.split(features.reshape(len(poses), -1) @ weights.ravel(), [1, 4])
        steps = (more - less) / (2 * np.maximum(2 * at - more - less, 1e-3))
        return np.asarray(steps.clip(-1, 1) * [1, 0.5, 1] @ PROBES)


def _window(cells: tuple[int, int], surroundings: int) -> tuple[int, int]:
    rows, columns = (fft.next_fast_len(side + surroundings, real=True) for side in cells)
    return rows, columns


def _widened(poses: Array, cells: tuple[int, int], area: tuple[int, int]) -> Array:
    """From the object's box to an area of its cells."""
    rows, columns = np.log(np.divide(area, cells))
    return np.asarray(poses + np.array([0, 0, columns, rows, 0, 0]))


def _solved(
    covariance: Array, target: Array, start: Array, window: tuple[int, int], steps: int
) -> Array:
    """Some steps of conjugate gradients on the normal equations."""
    channels, rows, columns = start.shape
    transform = fourier((rows, columns), window)
    # A box's rim is the likeliest to hold background, so weights cost more there.
    radii = np.linspace(-1, 1, rows)[:, None] ** 2 + np.linspace(-1, 1, columns) ** 2
    ridge = (RIDGE * (1 + BOWL * radii**2)).astype(np.float32)
    easing = 1 / (np.einsum("ccf->cf", covariance).real.reshape(target.shape) + ridge.mean())

    def normal(flat: Array) -> Array:
        weights = flat.reshape(start.shape)
        spectra = _product(covariance, transform.forward(weights).reshape(channels, -1))
        return np.ravel(transform.back(spectra.reshape(target.shape)) + ridge * weights)

    def eased(flat: Array) -> Array:
        return transform.back(transform.forward(flat.reshape(start.shape)) * easing).ravel()

    system, easer = (LinearOperator((start.size,) * 2, f, dtype="f4") for f in (normal, eased))
    right = transform.back(target).ravel()
    weights, _ = cg(system, right, start.ravel(), rtol=1e-3, maxiter=steps, M=easer)
    return np.asarray(weights).reshape(start.shape)


@kernel
def _blended(covariance: Array, spectra: Array, rate: float) -> Array:
    blend, kept = np.empty_like(covariance), np.float32(1 - rate)
    for a in range(len(spectra)):
        for b in range(len(spectra)):
            for f in range(spectra.shape[1]):
                new = spectra[a, f] * np.conj(spectra[b, f])
                blend[a, b, f] = kept * covariance[a, b, f] + rate * new
    return blend


@kernel
def _product(covariance: Array, spectra: Array) -> Array:
    product = np.zeros_like(spectra)
    for a in range(len(spectra)):
        for b in range(len(spectra)):
            for f in range(spectra.shape[1]):
                product[a, f] += covariance[a, b, f] * spectra[b, f]
    return product


@kernel
def _peaks(responses: Array) -> Array:
    """A row for each: the way down and across from the middle, and the height, by parabolas.

    The first is the middle itself, at no height, so that a blank frame has a peak too.
    """
    rows, columns = responses.shape
    peaks, count = np.zeros((responses.size, 3)), 1
    for i in range(1, rows - 1):
        for j in range(1, columns - 1):
            at, left, right = responses[i, j], responses[i, j - 1], responses[i, j + 1]
            above, below = responses[i - 1, j], responses[i + 1, j]
            if at > max(left, above, 0.0) and at >= max(right, below):
                down = (below - above) / (2 * (2 * at - above - below))
                across = (right - left) / (2 * (2 * at - left - right))
                peaks[count, 0] = i + down - (rows - 1) / 2
                peaks[count, 1] = j + across - (columns - 1) / 2
                peaks[count, 2] = at + (down * (below - above) + across * (right - left)) / 4
                count += 1
    return peaks[:count]
