"""What counts as video: a still picture, and solid things that move across it.

What changes in place is low-rank, so the other frames predict it. No step depends on the units.
"""

import numpy as np
from scipy import ndimage

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.scene.grid import Grid, pooled

RULE = "a still picture with solid things that move across it"
PAIRS = 16
PATCH = 16  # Cells each way.
MATCHES = 2
ALIKE = 0.05  # The most by which a typical frame's brightness differs from the one before's.
MOVING = 0.44  # The least share of the boldest outlines that no other frame predicts,
BOLD = 1.8  # and how many times a quiet patch's whole change that must come to.


def is_image_stack(shape: tuple[int, ...]) -> bool:
    colours = len(shape) == 3 or (len(shape) == 4 and shape[3] <= 4)
    return colours and shape[0] >= 3 and min(shape[1:3]) >= 8


def may_be_video(shape: tuple[int, ...]) -> bool:
    """All that the shape can tell."""
    return is_image_stack(shape) and min(shape[1:3]) >= 32


def is_plainly_video(matrix: Matrix, shape: tuple[int, ...]) -> bool:
    firsts = np.unique(np.linspace(0, shape[0] - 2, PAIRS).astype(int))
    numbers, grid = np.union1d(firsts, firsts + 1), Grid.of(shape[1:])
    columns, batch = slice(0, matrix.shape[1]), 2 if grid.side > 1 else 8
    windows = [Window(numbers[part], columns, grey, (grid,)) for part in cut(len(numbers), batch)]
    frames = np.concatenate(matrix.map(windows))
    seen = np.isfinite(frames)
    if not seen.any() or not (span := np.ptp(frames[seen])):
        return False
    frames = np.where(seen, frames - min(frames[seen].min(), 0), np.nan) / span
    at = np.searchsorted(numbers, firsts)
    return _are_alike(frames[at], frames[at + 1]) and _things_move(frames, at)


def grey(values: Array, grid: Grid) -> Array:
    return np.asarray(grid.shrink(values).mean(axis=3))


def _are_alike(before: Array, after: Array) -> bool:
    """By the third of the lit cells that change least. Rain is not, nor a face under new lights."""
    changes = [
        np.quantile(2 * np.abs(second - first)[lit] / (first + second)[lit], 1 / 3)
        for first, second in zip(before[:, ::2, ::2], after[:, ::2, ::2], strict=True)
        if (lit := first + second > 0.1).any()
    ]
    return bool(changes and np.median(changes) < ALIKE)


def _things_move(frames: Array, at: Array) -> bool:
    """Each frame in `at` is followed by its successor, and is predicted from the other frames."""
    picture, departures = _still_and_departures(frames)
    levels = _patches(picture).mean(axis=(1, 2))
    lit = levels > 0.2 * levels.max()  # Darkness is quiet in any data, as dry land is under rain.
    if not lit.any():
        return False
    quiet = np.quantile(np.square(_patches(departures)[lit]).sum(axis=2), 0.25)
    # Noise, stripes and scattered outliers are too thin to outlast an opening.
    brighter, darker = (
        ndimage.grey_opening(np.maximum(sign * departures, 0), (1, 3, 3)) for sign in (1, -1)
    )
    outlines = _patches(brighter - darker - pooled(brighter - darker, 7))
    misses = _unpredicted(outlines, at)
    # A slow object differs little from its successor, and a fast one by no more than itself.
    changes = np.square(outlines[:, at + 1] - outlines[:, at]).sum(axis=2)
    sizes = np.sqrt(changes * np.square(outlines[:, at]).sum(axis=2))
    boldest = np.argsort(misses, axis=None)[-len(at) :]
    missed, size = (one.ravel()[boldest].mean() for one in (misses, sizes))
    return bool(missed > max(MOVING * size, BOLD * quiet))


def _still_and_departures(frames: Array) -> tuple[Array, Array]:
    """The median picture, and what each frame differs from it by in its own light; 0 at gaps."""
    middle = np.maximum((frames == frames).sum(axis=0, keepdims=True) - 1, 0) // 2
    picture = np.take_along_axis(np.sort(frames, axis=0), middle, axis=0)
    ratios = (frames[:, ::3, ::3] + 0.01) / (picture[:, ::3, ::3] + 0.01)
    gains = np.median(np.nan_to_num(ratios, nan=1).reshape(len(frames), -1), axis=1)
    return np.nan_to_num(picture), np.nan_to_num(frames - gains[:, None, None] * picture)


def _patches(frames: Array) -> Array:
    """Patches x frames x cells."""
    count, height, width = frames.shape
    padded = np.pad(frames, ((0, 0), (0, -height % PATCH), (0, -width % PATCH)), "reflect")
    patches = padded.reshape(count, -1, PATCH, padded.shape[2] // PATCH, PATCH)
    return patches.transpose(1, 3, 0, 2, 4).reshape(-1, count, PATCH**2).astype(float)


def _unpredicted(patches: Array, at: Array) -> Array:
    """The energy that is left of each patch by the few other frames that match it best."""
    grams = np.repeat((patches @ patches.mT)[:, None], len(at), axis=1)
    own = np.arange(len(at))
    for _ in range(MATCHES):
        sizes = np.diagonal(grams, axis1=2, axis2=3) + 1e-9
        gains = grams[:, own, at] ** 2 / sizes
        gains[:, own, at] = 0
        best = gains.argmax(axis=2)[..., None]
        chosen = np.take_along_axis(grams, best[..., None], axis=2)
        grams = grams - chosen.mT * chosen / np.take_along_axis(sizes, best, axis=2)[..., None]
    return np.asarray(grams[:, own, at, at])
