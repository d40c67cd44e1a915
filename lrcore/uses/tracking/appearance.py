"""The subspace of the object's views. It fixes the pose, and learns around what hides it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.errors import InputError
from lrcore.uses.tracking.images import Image

PATCH_PIXELS = 500
# A patch is a little wider than the box. With the outline inside it, the box does not shrink.
RIM = np.array([0, 0, 0.15, 0.15, 0, 0])
BATCH = 5
FORGET = 0.97
OUTLIER = 0.6  # In units of the patch's own contrast, which is 1.
# Of the candidates: x and y as shares of the size, scale, aspect, rotation and skew.
SPREAD = np.array([0.02, 0.02, 0.02, 0.008, 0.03, 0.001])
TEMPERATURE = 0.05  # A candidate that fits worse by this share has 1/e of the say.


class Appearance(NamedTuple):
    mean: Array
    basis: Array  # Its rows are orthonormal.
    strengths: Array
    weight: float
    first: Array  # Planes x rows x columns.
    recent: Array  # Cleaned patches that await the next update.

    @classmethod
    def of(cls, image: Image, pose: Array) -> "Appearance":
        columns = int(np.clip(np.sqrt(PATCH_PIXELS * np.exp(pose[2] - pose[3])), 6, 80))
        shape = len(image.planes), PATCH_PIXELS // columns, columns
        (patch,) = _patches(image, pose[None], shape)
        if patch.reshape(shape).std(axis=(1, 2)).max() < 0.01:
            raise InputError("The box holds a flat patch with nothing to track. Move or widen it.")
        none = np.empty((0, len(patch)), patch.dtype)
        return cls(patch, none, np.empty(0), float(BATCH), patch.reshape(shape), none)

    def misfits(self, image: Image, poses: Array) -> Array:
        return self._loss(self._residuals(_patches(image, poses, self.first.shape)))

    def refined(self, image: Image, pose: Array, count: int, random: np.random.Generator) -> Array:
        """The mean of candidates about the pose, weighted by their fit. They come in opposite
        pairs, so chance moves the box little where the fit prefers none."""
        steps = random.normal(size=(count // 2, 6)) * SPREAD
        steps[:, :2] *= np.exp(pose[2:4].mean())
        steps[:, 2:4] = steps[:, 2:4] @ [[1, 1], [-1, 1]]
        steps = np.vstack([steps, -steps])
        patches = _patches(image, pose + steps, self.first.shape)
        # Learning alone drifts; the first view is the one appearance known to be right.
        misfits = self._loss(self._residuals(patches))
        misfits += 0.2 * self._loss(patches - self.first.ravel())
        weights = np.exp((misfits.min() - misfits) / (TEMPERATURE * misfits.min() + 1e-9))
        return np.asarray(pose + weights @ steps / weights.sum())

    def taught(self, image: Image, pose: Array, rank: int) -> "Appearance":
        patch = _patches(image, pose[None], self.first.shape)
        residual = self._residuals(patch)
        hidden = np.abs(residual) > 2 * OUTLIER
        recent = np.vstack([self.recent, patch - hidden * residual])
        if len(recent) < BATCH:
            return self._replace(recent=recent)
        past, centre = FORGET * self.weight, recent.mean(axis=0)
        weight = past + len(recent)
        drift = np.sqrt(past * len(recent) / weight) * (centre - self.mean)
        memory = self.basis * (FORGET * self.strengths)[:, None]
        _, s, vt = np.linalg.svd(np.vstack([memory, recent - centre, drift]), full_matrices=False)
        rank = min(rank, int((s > 1e-3 * s[0]).sum()))
        mean = (past * self.mean + len(recent) * centre) / weight
        basis = vt[:rank].astype(np.float32)
        return Appearance(mean.astype(np.float32), basis, s[:rank], weight, self.first, recent[:0])

    def _residuals(self, patches: Array) -> Array:
        residuals = patches - self.mean
        for _ in range(3 if len(self.basis) else 0):
            residuals -= residuals.clip(-OUTLIER, OUTLIER) @ self.basis.T @ self.basis
        return np.asarray(residuals)

    def _loss(self, residuals: Array) -> Array:
        return np.asarray(_huber(residuals, _centre_weights(*self.first.shape)))


def _patches(image: Image, poses: Array, shape: tuple[int, ...]) -> Array:
    """A row for each pose, with a mean brightness of 0 and a contrast of 1."""
    views = image.views(poses + RIM, *shape[1:])
    views[:, 0] -= views[:, 0].mean(axis=(1, 2), keepdims=True)
    patches = views.reshape(len(poses), -1)
    patches /= np.sqrt(np.vecdot(patches, patches) / (shape[1] * shape[2]))[:, None] + 1e-4
    return np.asarray(patches)


@lru_cache(16)
def _centre_weights(planes: int, rows: int, columns: int) -> Array:
    """A box's corners are mostly background."""
    weights = np.exp(-(np.linspace(-1, 1, rows)[:, None] ** 2 + np.linspace(-1, 1, columns) ** 2))
    return np.tile(weights.ravel() / weights.sum(), planes).astype(np.float32)


@kernel
def _huber(residuals: Array, weights: Array) -> Array:
    losses = np.empty(len(residuals))
    for n, row in enumerate(residuals):
        total = np.float32(0)
        for k in range(len(row)):
            kept = min(abs(row[k]), np.float32(OUTLIER))
            total += weights[k] * kept * (abs(row[k]) - kept * np.float32(0.5))
        losses[n] = total
    return losses
