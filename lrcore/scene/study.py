"""Learns the `Looks` of a video from a sample of its frames, and from the objects found in them."""

import numpy as np
from scipy import ndimage

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.scene.grid import pooled, slopes_of
from lrcore.scene.objects import SUREST, Looks, Noise, Odds, within_a_stride
from lrcore.scene.signs import BINS, Levels, Signs, f32

# Of the span. Compression repeats pixels, which is not an absence of noise.
FLOORS = Noise(*np.array([0.016, 0.016, 0.006, 0.009], f32)[:, None, None])
LOW = 0.15  # A quantile so low that a place that is mostly covered still shows its noise.
READINGS = 150  # The side of the square that noise is pooled over, times the independent frames.
CLIP = 2.0  # In deviations. An object that was missed adds no more than this to the noise.
SHADOW = 0.07  # Cells are shadow if the background's own slope shows at this share of them.


def first_looks(signs: Signs, picture: Array, levels: Levels) -> Looks:
    """Before any object is known."""
    some = slice(None, None, max(1, len(signs.residual) // 32))
    sizes, steps = (
        np.abs(signs.residual[some]),
        pooled(signs.down[some] + signs.across[some], 3) / 2,
    )
    seen = (sizes == sizes).sum(axis=0, keepdims=True)
    at = (LOW * seen).astype(int)
    size, tint, grain = (
        np.take_along_axis(np.sort(np.where(sizes == sizes, one, np.nan), axis=0), at, axis=0)
        for one in (sizes, signs.tint[some], steps)
    )
    size = size * 0.9 * (seen + 1) / (at + 1)  # Near 0, a quantile is in step with its level.
    maps = np.nan_to_num(np.concatenate([size, size, 3 * tint, 1.5 * grain]))
    noise, flat = _floored(pooled(maps, 17)), np.zeros(BINS, f32)
    slopes = slopes_of(picture[None], 2)[0] / f32(levels.span)
    return Looks(levels, noise, slopes, Odds(flat, flat + f32(0.2), flat + f32(3)), 8.0, 0.0)


def restudied(looks: Looks, signs: Signs, fit: Array, paired: Array) -> tuple[Looks, Array]:
    """With the cells that are clear of objects. Each `paired` frame's successor follows it."""
    field, roughness = looks.weigh(signs)
    found = field > 0
    clear = (pooled(found, 3) == 0) & (signs.residual == signs.residual)
    noise = _noise(signs, clear, looks.noise)
    # A shifted view darkens the cells along each slope, and keeps the slope.
    shifted = np.minimum(4 * looks.shake(signs.residual), 1)[:, None, None] * looks.slopes
    darkened = signs.residual < -2 * np.maximum(noise.below, shifted)
    ground = fit.mean(axis=3) / f32(looks.levels.span)
    odds = Odds(
        _by_brightness(signs.brightness[found]),
        _by_roughness(roughness[found], roughness[::2, ::2][clear[::2, ::2]], found.mean()),
        _by_shade(*_transparency(signs, darkened, ground, noise.grain)),
    )
    outline = sum(np.count_nonzero(np.diff(found, axis=axis)) for axis in (1, 2))
    size = 4 * (np.count_nonzero(found) + 30) / (outline + 12)
    lasting = np.count_nonzero(found[paired] & within_a_stride(found[paired + 1]))
    persistence = lasting / (np.count_nonzero(found[paired]) + 10)
    return looks._replace(noise=noise, odds=odds, size=size, persistence=persistence), clear


def _floored(maps: Array) -> Noise:
    return Noise(*np.hypot(maps, FLOORS).astype(f32))


def _noise(signs: Signs, clear: Array, before: Noise) -> Noise:
    """Noise with a long memory shows little of itself at one place, so it is pooled more widely."""
    scores = np.nan_to_num(signs.residual[:, ::3, ::3] / before.usual[::3, ::3]).clip(-CLIP, CLIP)
    memory = max(float(np.vdot(scores[1:], scores[:-1]) / (np.vdot(scores, scores) + 1e-9)), 0)
    independent = len(scores) * (1 - memory) / (1 + memory)
    side = int(np.clip(READINGS / independent, 2, 20) / 2) * 2 + 1
    sums, counts = _noise_sums(signs, clear, before)
    guesses = np.stack([before.above**2, before.below**2, before.tint, before.grain])
    means = pooled(sums + f32(0.1) * guesses, side) / pooled(counts + f32(0.1), side)
    means[:2] **= 0.5
    return _floored(means)


def _by_brightness(of_objects: Array) -> Array:
    counts = _counted(of_objects) + 1
    return np.asarray(np.log(0.2 + 0.8 * counts / counts.mean()), f32)


def _by_roughness(of_objects: Array, of_background: Array, covered: float) -> Array:
    """Objects are expected to be rougher than noise, the more so until many have been seen."""
    expected = np.exp(-np.square(np.arange(BINS) / BINS - 0.61) / 0.096)
    theirs = _counted(of_objects) + (300 + len(of_objects) / 4) * expected / expected.sum()
    theirs, ours = (
        one / max(one.sum(), 1) + 0.1 / BINS for one in (theirs, _counted(of_background))
    )
    # The bonds hold most of the prior. Its bounds keep the masks from dying out, or filling all.
    share = np.clip(covered, 0.04, 0.5)
    prior = 1.2 + 0.4 * np.log(share / (1 - share))
    return np.asarray(np.log(theirs / ours).clip(-3, 3) + prior, f32)


def _by_shade(agreed: Array, tried: Array) -> Array:
    """An object hides the background, and a shadow only dims it. One cell cannot tell the two
    apart, but all the video's cells of one shade can."""
    # Chance alone gives a little agreement.
    shadows = ((_smoothed(agreed) / (_smoothed(tried) + 50) - 0.015) / SHADOW).clip(1e-4, 0.9)
    most = np.minimum(np.log((1 - shadows) / shadows), SUREST)
    most[BINS // 2 :] = SUREST  # Shadows only darken.
    return np.asarray(most, f32)


def _smoothed(counts: Array, times: int = 1) -> Array:
    for _ in range(times):
        counts = ndimage.convolve1d(counts.astype(float), [0.25, 0.5, 0.25], mode="nearest")
    return counts


def _counted(bins: Array) -> Array:
    return _smoothed(np.bincount(bins, minlength=BINS), 3)


@kernel
def _noise_sums(signs: Signs, clear: Array, before: Noise) -> tuple[Array, Array]:
    """For each part of `Noise`, a sum over the clear cells, and how many they are."""
    count, height, width = clear.shape
    sums, counts = np.zeros((2, 4, height, width), f32)
    for t in range(count):
        for y in range(height):
            for x in range(width):
                if clear[t, y, x]:
                    off, step = signs.residual[t, y, x], signs.down[t, y, x] + signs.across[t, y, x]
                    side, up, under = np.int64(off <= 0), before.above[y, x], before.below[y, x]
                    sums[side, y, x] += min(abs(off), CLIP * (under if side else up)) ** 2
                    sums[2, y, x] += min(signs.tint[t, y, x], CLIP * before.tint[y, x])
                    sums[3, y, x] += min(step / 2, CLIP * before.grain[y, x])
                    counts[side, y, x] += 1
    for y in range(height):
        for x in range(width):
            counts[2, y, x] = counts[3, y, x] = counts[0, y, x] + counts[1, y, x]
    return sums, counts


@kernel
def _transparency(
    signs: Signs, darkened: Array, ground: Array, grain: Array
) -> tuple[Array, Array]:
    """For each shade, of the darkened cells where the background's slope would show: how many have
    that slope, less those that have its reverse, as they might by chance; and how many they are."""
    count, height, width = ground.shape
    agreed, tried = np.zeros(BINS), np.zeros(BINS)
    for t in range(count):
        off, level = signs.residual[t], ground[t]
        for y in range(1, height - 1):
            for x in range(1, width - 1):
                if darkened[t, y, x]:
                    shade, own = signs.shade[t, y, x], _slope(level, y, x)
                    dimmed, seen = own * shade / (BINS - shade), own + _slope(off, y, x)
                    size = _square(dimmed)
                    if size > (3 * grain[y, x]) ** 2 and seen == seen:
                        agreed[shade] += _square(seen - dimmed) < size / 3
                        agreed[shade] -= _square(seen + dimmed) < size / 3
                        tried[shade] += 1
    return agreed, tried


@kernel
def _slope(image: Array, y: int, x: int) -> complex:
    return complex(image[y, x + 1] - image[y, x - 1], image[y + 1, x] - image[y - 1, x])


@kernel
def _square(slope: complex) -> float:
    return slope.real**2 + slope.imag**2
