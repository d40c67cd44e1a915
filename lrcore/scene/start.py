"""A first background: at each place, the look that recurs, even if it is seen only now and then."""

import numpy as np
from scipy import ndimage

from lrcore.engine.blocks import Array
from lrcore.scene.grid import pooled
from lrcore.scene.objects import Law, field_of, shake_of, slopes_of

FRAMES = 48
PATCH = 3  # Cells; a look is compared over three patches each way.


def gains_of(frames: Array, background: Array, span: float) -> Array:
    """How much brighter each frame is: the ratio that most cells agree on, if enough do."""
    level, seen = (one[..., ::2, ::2, :].mean(axis=-1) for one in (background, frames))
    lit = level > 0.05 * span
    gains = np.ones(len(frames), np.float32)
    for t, ratios in enumerate(seen[:, lit] / level[lit]):
        logs = np.sort(np.log(ratios[ratios > 0]))
        if (count := len(logs) // 4) > 8:
            widths = logs[count:] - logs[:-count]
            if widths.min() < 0.06:
                gains[t] = np.exp(logs[widths.argmin() + count // 2])
    return gains


def recurring(frames: Array, span: float) -> Array:
    """`frames` has no gaps."""
    frames = frames[np.linspace(0, len(frames) - 1, min(FRAMES, len(frames))).round().astype(int)]
    background = np.median(frames, axis=0)
    for _ in range(2):
        background = _mode(frames / gains_of(frames, background, span)[:, None, None, None])
    return background


def _mode(frames: Array) -> Array:
    count, height, width, _ = frames.shape
    padding = (0, 0), (0, -height % PATCH), (0, -width % PATCH), (0, 0)
    padded = np.pad(frames, padding, "edge")
    apart = np.zeros((count, count, padded.shape[1] // PATCH, padded.shape[2] // PATCH), np.float32)
    for t in range(count - 1):
        cells = np.abs(padded[t + 1 :] - padded[t]).reshape(count - t - 1, *padded.shape[1:2], -1)
        rows = cells.reshape(len(cells), -1, PATCH, cells.shape[2]).sum(axis=2)
        patches = rows.reshape(*rows.shape[:2], apart.shape[3], -1) @ np.ones(
            PATCH * frames.shape[3], np.float32
        )
        apart[t, t + 1 :] = apart[t + 1 :, t] = pooled(patches, 3)
    apart, near = apart.transpose(2, 3, 0, 1).copy(), min(max(3, count // 5), count)
    costs = np.sort(apart, axis=-1)[..., :near].sum(axis=-1)
    # Neighbouring patches should choose alike.
    costs = np.log(np.moveaxis(costs, -1, 0) + 1e-3 * costs.mean() + 1e-30)
    costs = np.moveaxis(pooled(costs, 5), 0, -1)
    best = costs.argmin(axis=-1)[..., None, None]
    alike = np.argsort(np.take_along_axis(apart, best, axis=2)[:, :, 0], axis=-1, kind="stable")[
        ..., :near
    ]
    picks = alike.transpose(2, 0, 1).repeat(PATCH, axis=1).repeat(PATCH, axis=2)[:, :height, :width]
    return np.asarray(np.median(np.take_along_axis(frames, picks[..., None], axis=0), axis=0))


def without_ghosts(frames: Array, image: Array, law: Law) -> Array:
    """Where an object rested for most of the video, the frames without it seem to hold an object.
    The outline of that region then shows in the background, and not in the frames."""
    found = field_of(frames - image, law) > 0
    found[shake_of(frames - image, law) > 0.3] = False  # A shifted view proves nothing.
    ghosts, edges = np.zeros(found.shape, bool), slopes_of(image, 3)
    # A ghost lasts. Without this, it would be judged as one with any object that touches it.
    lasting = ndimage.grey_opening(found, (len(frames) // 24 * 2 + 1, 1, 1))
    for frame, objects, ghost in zip(frames, lasting, ghosts, strict=True):
        labels, count = ndimage.label(objects)
        rims = np.where(
            ndimage.minimum_filter(objects, 3), 0, ndimage.maximum_filter(labels, 3)
        ).ravel()
        ours, theirs = (
            np.bincount(rims, one.ravel(), count + 1) for one in (edges, slopes_of(frame, 3))
        )
        ghost[:] = (ours > 1.2 * theirs)[labels] & objects
    votes = ghosts.sum(axis=0)
    cleared = votes >= max(0.04 * len(frames), 2)
    views = np.where(ghosts[:, cleared, None], frames[:, cleared], np.nan)
    uncovered = np.nanmedian(views, axis=0)
    # What is uncovered must be the same each time, or it is merely another object.
    regions = ndimage.label(cleared)[0][cleared]
    unrest = np.nanmean(np.abs(views - uncovered), axis=(0, 2))
    change = np.abs(uncovered - image[cleared]).mean(axis=1)
    steady = np.bincount(regions, unrest) < 0.2 * np.bincount(regions, change)
    mended = image.copy()
    mended[cleared] = np.where(steady[regions, None], uncovered, image[cleared])
    return mended
