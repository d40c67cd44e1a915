"""A first background: at each place, the look that recurs, even if it is seen only now and then."""

import numpy as np
from scipy import ndimage

from lrcore.engine.blocks import Array
from lrcore.scene.grid import least_nearby, median_of, pooled, slopes_of

FRAMES = 48
PATCH = 3  # Cells; a look is compared over three patches each way.
SURROUNDINGS = 15  # Patches each way.
CLEARER = 1.3  # How much more an outline must show in one picture than in another.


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
    rough = gains_of(frames, median_of(frames), span)
    background = _mode(frames / rough[:, None, None, None], span)
    gains = gains_of(frames, background, span)
    if np.ptp(gains / rough) < 0.03:
        return background
    return _mode(frames / gains[:, None, None, None], span)


def _mode(frames: Array, span: float) -> Array:
    count, height, width, _ = frames.shape
    padded = np.pad(frames, ((0, 0), (0, -height % PATCH), (0, -width % PATCH), (0, 0)), "edge")
    apart = _distances(padded)
    # Two looks are alike if they differ by little more than the noise of the places around.
    # Else an object that lingers on water would be the steadier of the two.
    near = min(max(2, count // 5), count - 1)
    closest = np.sort(apart.transpose(2, 3, 0, 1), axis=-1)[..., near].min(axis=-1)
    reach = 3 * np.maximum(ndimage.median_filter(closest, 11), 0.01 * span)
    scores = np.log(np.maximum(1 - np.square(apart / reach), 0).sum(axis=1))
    # Of two looks that both recur, the one that is more like its surroundings is the background.
    shades = pooled(padded.mean(axis=3), PATCH)[:, 1::PATCH, 1::PATCH]
    chosen = np.take_along_axis(shades, scores.argmax(axis=0)[None], axis=0)[0]
    around = ndimage.median_filter(chosen, SURROUNDINGS)
    variety = ndimage.median_filter(np.abs(chosen - around), SURROUNDINGS) + reach / 2
    scores -= np.minimum(np.abs(shades - around) / variety, 3) / 2
    best = pooled(scores, 5).argmax(axis=0)  # Neighbouring patches should choose alike.
    distances = np.take_along_axis(apart, best[None, None], axis=0)[0]
    alike = distances <= np.maximum(reach, np.sort(distances, axis=0)[min(2, count - 1)])
    picks = alike.repeat(PATCH, axis=1).repeat(PATCH, axis=2)[:, :height, :width]
    return median_of(np.where(picks[..., None], frames, np.nan))


def _distances(frames: Array) -> Array:
    """The mean difference of each frame from each other, around each patch."""
    count, height, width, channels = frames.shape
    apart = np.zeros((count, count, height // PATCH, width // PATCH), np.float32)
    mean = np.full(PATCH * channels, 1 / (PATCH**2 * channels), np.float32)
    for t in range(count - 1):
        cells = np.abs(frames[t + 1 :] - frames[t])
        rows = cells.reshape(len(cells), -1, PATCH, width * channels).sum(axis=2)
        patches = (rows.reshape(-1, len(mean)) @ mean).reshape(len(cells), *apart.shape[2:])
        apart[t, t + 1 :] = apart[t + 1 :, t] = pooled(patches, 3)
    return apart


def without_ghosts(frames: Array, image: Array, found: Array, noise: Array) -> Array:
    """Where an object rested for most of the video, one is `found` in the frames without it.
    The outline of that region then shows in the background, and not in the frames."""
    ghosts = np.zeros(found.shape, bool)
    # A ghost holds still. Without this, it would be judged as one with any object that touches it.
    lag = max(len(frames) // 24, 1)
    same = pooled(np.abs(frames[lag:] - frames[:-lag]).mean(axis=3), 3) < 2 * noise
    still = np.zeros(found.shape, bool)
    still[lag:] = same
    still[:-lag] |= same
    for frame, resting, objects, ghost in zip(frames, still & found, found, ghosts, strict=True):
        if resting.any():
            labels, count = ndimage.label(resting)
            ours, theirs = _outlines(labels, count, objects, image, frame)
            ghost[:] = (ours > CLEARER * theirs)[labels] & resting
    ghosts, cleared = _agreed(ghosts)
    if not cleared.any():
        return image
    views = np.where(ghosts[:, cleared, None], frames[:, cleared], np.nan)
    mended = image.copy()
    mended[cleared] = median_of(views)
    # What is uncovered must be the same each time, or it is merely another object.
    regions, count = ndimage.label(cleared)
    unrest, change = (
        np.bincount(regions[cleared], one.mean(axis=1))
        for one in (median_of(np.abs(views - mended[cleared])), np.abs(mended - image)[cleared])
    )
    ours, theirs = _outlines(regions, count, cleared, image, mended)
    better = (unrest < 0.3 * change) & (ours > theirs)
    return np.where(better[regions, None], mended, image)


def _agreed(ghosts: Array) -> tuple[Array, Array]:
    """The frames that uncover most of a region speak for it. With the cells that they uncover."""
    enough = max(0.04 * len(ghosts), 2)
    regions, count = ndimage.label(ghosts.sum(axis=0) >= enough)
    areas = np.array([np.bincount(regions[ghost], minlength=count + 1) for ghost in ghosts])
    speaking = 2 * areas >= areas.max(axis=0)
    ghosts = ghosts & speaking[:, regions]
    return ghosts, ghosts.sum(axis=0) >= np.maximum(speaking.sum(axis=0) / 3, enough)[regions]


def _outlines(regions: Array, count: int, mask: Array, image: Array, other: Array) -> list[Array]:
    """How much of the two images' difference each owns, where each region meets the mask's rim."""
    inner = least_nearby(least_nearby(mask[None].astype(np.float32)))
    rims = (-least_nearby(-regions[None].astype(np.float32)) * (inner == 0)).astype(int).ravel()
    *own, steps = slopes_of(np.stack([image, other, image - other]), 1).reshape(3, -1)
    return [np.bincount(rims, slopes * steps, count + 1) for slopes in own]
