"""The low-rank background on the cells: learning it from a sample, and fitting any frame to it."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.linalg import outer_rows, unpack
from lrcore.scene.grid import pooled
from lrcore.scene.objects import Law, covered, decorrelated, f32, slopes_of
from lrcore.scene.start import gains_of, recurring, without_ghosts

MOST_RANK = 6
FARTHEST = 10  # In units of the noise.
LEAST_NOISE = 0.025  # Of the span. Compression repeats pixels, which is not an absence of noise.


class Background(NamedTuple):
    images: Array  # Components x height x width x channels.
    mean: Array  # Of a frame's coefficients,
    precision: Array  # and the inverse of their covariance.
    law: Law

    def at(self, coefficients: Array) -> Array:
        return np.asarray(np.tensordot(coefficients.astype(f32), self.images, axes=1))


def learn(frames: Array, rank: int | None) -> Background:
    """From frames spread over the whole video."""
    known = frames[::8][~np.isnan(frames[::8])]
    low, high = np.quantile(known if known.size else np.nan_to_num(frames), [0.005, 0.995])
    span = float(high - low) or abs(float(high)) or 1.0
    typical = np.sort(frames, axis=0)
    seen = (frames == frames).sum(axis=0, keepdims=True)
    typical = np.nan_to_num(
        np.take_along_axis(typical, np.maximum(seen - 1, 0) // 2, axis=0), nan=(low + high) / 2
    )
    gaps = np.isnan(frames)
    filled = np.where(gaps, typical, frames)
    first = recurring(filled, span)
    gains = gains_of(filled, first, span)[:, None, None, None]

    floors = np.full(frames.shape[3], 0.6 * LEAST_NOISE * span, f32)
    floors[0] = LEAST_NOISE * span
    # A low quantile, so that a cell that is mostly covered still shows its noise.
    sizes = np.abs(decorrelated((filled - gains * first)[:: max(1, len(frames) // 48)]))
    noise = pooled(np.quantile(sizes, 0.15, axis=0).astype(f32)[None], 3)[0] / f32(-np.log(0.85))
    law = Law(np.clip(noise, floors, 3 * floors), slopes_of(first), span)
    first = without_ghosts(
        filled / gains, first, law._replace(noise=np.minimum(law.noise, 2 * floors))
    )
    fit = gains * first
    most = rank or int(np.clip(len(frames) // 8, 1, MOST_RANK))
    for _ in range(3):
        sound = ~(covered(frames - fit, law)[..., None] | gaps)
        # What is too small to be an object, and far off, is still no part of the background.
        sound &= np.abs(filled - fit) < FARTHEST * law.noise[..., :1]
        u, images = _refit(filled, fit, sound, most, rank is None)
        fit = np.tensordot(u, images, axes=1)
        sizes = np.abs(decorrelated(filled - fit)) * sound
        totals = (sizes.sum(axis=0) + law.noise)[None], (sound.sum(axis=0, dtype=f32) + 1)[None]
        law = Law(
            np.maximum(pooled(totals[0], 3) / pooled(totals[1], 3), floors)[0].astype(f32),
            law.slopes,
            span,
        )
    spread = np.atleast_2d(np.cov(u.T, bias=True)) + 1e-4 * np.diag(
        np.square(u).mean(axis=0) + 1e-30
    )
    return Background(images, u.mean(axis=0), np.linalg.inv(spread), law)


def _refit(frames: Array, fit: Array, sound: Array, most: int, choose: bool) -> tuple[Array, Array]:
    """Steps of EM, in which the covered cells take the fit's values."""
    shape, count = frames.shape[1:], len(frames)
    frames, fit, sound = (one.reshape(count, -1) for one in (frames, fit, sound))
    # The mean is solved outright: EM would be slow where a cell is seldom seen.
    fit = fit + ((frames - fit) * sound).sum(axis=0) / (sound.sum(axis=0, dtype=f32) + f32(0.01))
    for _ in range(2):
        completed = np.where(sound, frames, fit)
        mean = completed.mean(axis=0)
        completed -= mean
        # Centred, float32 keeps the faint components; the mean is put back in float64.
        across = (completed @ mean).astype(float)
        gram = (
            (completed @ completed.T).astype(float)
            + across
            + across[:, None]
            + mean.astype(float) @ mean
        )
        squares, vectors = np.linalg.eigh(gram)
        rank = min(most, count)
        if choose:
            rest = float(np.median(squares[: max(count - rank, 1)]))
            rank = int(np.clip((squares > 4 * max(rest, 1e-9 * squares[-1])).sum(), 1, rank))
        u = np.ascontiguousarray(vectors[:, ::-1][:, :rank], f32)
        images = u.T @ completed + np.outer(u.sum(axis=0), mean)
        fit = u @ images
    scale = f32(np.sqrt(count))
    return u * scale, images.reshape(rank, *shape) / scale


def fit_frames(frames: Array, background: Background) -> tuple[Array, Array]:
    """Each frame's coefficients, and which of its cells they rest on."""
    rank, law = len(background.images), background.law
    units = np.repeat(1 / law.noise[..., :1], frames.shape[3], axis=2).ravel()
    white = background.images.reshape(rank, -1) * units
    by_channel = white.reshape(rank, -1, frames.shape[3]).T
    table, pulling = sum(outer_rows(one).astype(f32) for one in by_channel), (white * units).T
    seen = (frames == frames).all(axis=3) if np.isnan(frames.min()) else np.True_
    usual = background.at(background.mean)
    u = gains_of(frames, usual, law.span)[:, None] * background.mean.astype(float)
    # Neighbouring cells err together, so a frame counts for far fewer entries than it has.
    prior = 30 * background.precision
    # A sudden change can cover the whole frame, so a covered cell keeps a faint say at first.
    for faint in f32(0.02), f32(0), f32(0):
        residuals = frames - background.at(u)
        sound = ~covered(residuals, law) & seen
        weights = np.maximum(sound, faint * seen)
        residuals *= weights[..., None]
        pulls = (residuals if seen.all() else np.nan_to_num(residuals)).reshape(
            len(u), -1
        ) @ pulling
        grams = unpack((weights.reshape(len(u), -1) @ table).astype(float), rank) + prior
        u = u + np.linalg.solve(grams, (pulls - (u - background.mean) @ prior)[..., None])[..., 0]
    return u, sound
