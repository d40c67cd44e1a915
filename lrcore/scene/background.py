"""The low-rank background on the cells: learning it from a sample, and fitting any frame to it."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.linalg import outer_rows, unpack
from lrcore.scene.grid import median_of, pooled
from lrcore.scene.objects import Looks
from lrcore.scene.signs import Levels, Signs, f32, signs_of
from lrcore.scene.start import gains_of, recurring, without_ghosts
from lrcore.scene.study import first_looks, restudied

MOST_RANK = 6
TURNS = 3
FARTHEST = 3.5  # In deviations of the noise.
FAINTEST = 0.004  # Of the span: components are held against at least this much noise.


class Background(NamedTuple):
    images: Array  # Components x height x width x channels.
    mean: Array  # Of a frame's coefficients,
    precision: Array  # and the inverse of their covariance.
    law: Looks

    def at(self, coefficients: Array) -> Array:
        return np.asarray(np.tensordot(coefficients.astype(f32), self.images, axes=1))


def learn(frames: Array, numbers: Array, rank: int | None) -> Background:
    """From frames spread over the whole video; `numbers` says which they are."""
    levels, filled = Levels.of(frames), frames
    if (gaps := np.isnan(frames)).any():
        typical = np.nan_to_num(median_of(frames), nan=levels.low + levels.span / 2)
        filled = np.where(gaps, typical, frames)
    fit, signs, law = _start(frames, filled, levels)
    paired = np.flatnonzero(np.diff(numbers) == 1)
    most = rank or int(np.clip(len(frames) // 8, 1, MOST_RANK))
    law, clear = restudied(law, signs, fit, paired)
    for _ in range(TURNS):
        # A shadow is no part of the background either, nor what is too small to be an object.
        sound = clear & (np.abs(signs.residual) < FARTHEST * law.noise.usual)
        u, images = _refit(filled, fit, sound, most, rank is None, FAINTEST * levels.span)
        fit = np.tensordot(u, images, axes=1)
        signs = signs_of(frames, fit, levels)
        law, clear = restudied(law, signs, fit, paired)
    spread = np.atleast_2d(np.cov(u.T, bias=True)) + 1e-4 * np.diag(
        np.square(u).mean(axis=0) + 1e-30
    )
    return Background(images, u.mean(axis=0), np.linalg.inv(spread), law)


def _start(frames: Array, filled: Array, levels: Levels) -> tuple[Array, Signs, Looks]:
    """One picture, in each frame's own light."""
    picture = recurring(filled, levels.span)
    gains = gains_of(filled, picture, levels.span)[:, None, None, None]
    signs = signs_of(frames, gains * picture, levels)
    law = first_looks(signs, picture, levels)
    found = restudied(law, signs, gains * picture, np.array([0]))[0].weigh(signs)[0] > 0
    found[law.shake(signs.residual) > 0.3] = False  # A shifted view proves nothing.
    mended = without_ghosts(filled / gains, picture, found, levels.span * law.noise.usual)
    if (mended != picture).any():
        signs = signs_of(frames, gains * mended, levels)
        law = first_looks(signs, mended, levels)
    return gains * mended, signs, law


def _refit(
    frames: Array, fit: Array, sound: Array, most: int, choose: bool, floor: float
) -> tuple[Array, Array]:
    """The components of the frames, completed by the `fit`; then their images from sound cells."""
    count, shape = len(frames), frames.shape[1:]
    weights = sound.reshape(count, -1).astype(f32)
    frames, fit = (one.reshape(*weights.shape, -1) for one in (frames, fit))
    misses = (frames - fit) * weights[..., None]
    shift = misses.sum(axis=0) / (weights.sum(axis=0)[:, None] + f32(0.01))
    completed = (fit + misses + (1 - weights)[..., None] * shift).reshape(count, -1)
    # Centred, float32 keeps the faint components; the mean is put back in float64.
    mean = completed.mean(axis=0)
    centred = completed - mean
    across = (centred @ mean).astype(float)
    gram = (
        (centred @ centred.T).astype(float) + across + across[:, None] + mean.astype(float) @ mean
    )
    squares, vectors = np.linalg.eigh(gram)
    squares, rank = squares[::-1].clip(1e-12 * squares[-1] + 1e-30), min(most, count)
    if choose:
        rank = _scored_rank(squares + floor**2 * mean.size, rank)
    u = np.ascontiguousarray(np.sqrt(count) * vectors[:, ::-1][:, :rank], f32)
    # Where a place is covered while a component changes, its image there is held to 0.
    ridge = 0.5 * count * squares[min(rank, count - 1)] / squares[:rank]
    ridge[0] = 1e-3  # The first stays as the completed frames have it.
    steady = np.outer(np.eye(rank)[0], u[:, 0] @ completed / count).astype(f32)
    misses = (frames - (u @ steady).reshape(frames.shape)) * weights[..., None]
    pulls = np.moveaxis(np.tensordot(u, misses, (0, 0)), 0, 1)
    grams = unpack(weights.T @ outer_rows(u), rank) + np.diag(ridge)
    images = steady + np.moveaxis(np.linalg.solve(grams, pulls), 1, 0).reshape(rank, -1).astype(f32)
    return u, images.reshape(rank, *shape)


def _scored_rank(squares: Array, most: int) -> int:
    """The last component that pays for its image, by Schwarz's criterion.

    Noise with a memory, such as waves, gathers in a few directions of time. So a component is held
    against the level that the rest has where its energy lies, not against its mean.
    """
    levels = [
        np.square(squares[k:]).sum() / (squares[k:].sum() + 1e-300) for k in range(1, most + 1)
    ]
    pays = squares[:most] > np.log(len(squares)) * np.array(levels)
    return int(np.flatnonzero(pays).max(initial=0)) + 1


def _covered(residuals: Array, law: Looks) -> Array:
    """The cells to leave out of a frame's fit: objects and shadows, with a margin."""
    grey = (residuals.mean(axis=3) if residuals.shape[3] > 1 else residuals[..., 0]) / f32(
        law.levels.span
    )
    noise = np.maximum(law.noise.usual, law.shake(grey)[:, None, None] * law.slopes)
    return np.asarray(pooled(np.fmin(np.abs(grey) / noise, f32(6)) * (grey == grey), 7) > 2.5)


def fit_frames(frames: Array, background: Background) -> tuple[Array, Array]:
    """Each frame's coefficients, and which of its cells they rest on."""
    rank, law = len(background.images), background.law
    units = np.repeat(
        1 / (f32(law.levels.span) * law.noise.usual[..., None]), frames.shape[3], axis=2
    ).ravel()
    white = background.images.reshape(rank, -1) * units
    by_channel = white.reshape(rank, -1, frames.shape[3]).T
    table, pulling = sum(outer_rows(one).astype(f32) for one in by_channel), (white * units).T
    seen = (frames == frames).all(axis=3) if np.isnan(frames.min()) else np.True_
    usual = background.at(background.mean)
    u = gains_of(frames, usual, law.levels.span)[:, None] * background.mean.astype(float)
    # Neighbouring cells err together, so a frame counts for far fewer entries than it has.
    prior = 30 * background.precision
    # A sudden change can cover the whole frame, so a covered cell keeps a faint say at first.
    for faint in f32(0.02), f32(0), f32(0):
        residuals = frames - background.at(u)
        sound = ~_covered(residuals, law) & seen
        weights = np.maximum(sound, faint * seen)
        residuals *= weights[..., None]
        pulls = (residuals if seen.all() else np.nan_to_num(residuals)).reshape(
            len(u), -1
        ) @ pulling
        grams = unpack((weights.reshape(len(u), -1) @ table).astype(float), rank) + prior
        u = u + np.linalg.solve(grams, (pulls - (u - background.mean) @ prior)[..., None])[..., 0]
    return u, sound
