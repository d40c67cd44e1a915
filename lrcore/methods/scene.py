"""Video from a fixed camera: a low-rank background, behind objects that are solid.

1. On a grid of cells, learn the background from frames spread over the video.
2. If cells are larger than pixels, add each component's detail from the same frames.
3. Fit every frame to that background, leaving its objects out.

Every task takes whole frames, and a frame's answer depends on its neighbours alone.
"""

import numpy as np

from lrcore.engine.blocks import Array, Window, cut
from lrcore.engine.linalg import outer_rows, unpack
from lrcore.errors import InputError
from lrcore.judging.tally import Tally
from lrcore.judging.threshold import OBSERVED, OUTLIERS, SQUARES, Threshold
from lrcore.methods.base import Fit, Params, Problem
from lrcore.model.estimate import without_noise
from lrcore.scene.background import Background, fit_frames, learn
from lrcore.scene.camera import camera_warnings
from lrcore.scene.grid import Grid
from lrcore.scene.split import Objects, with_halo, within

SAMPLE_ENTRIES = 6_000_000  # Of the frames that are learned from, once shrunk.
BATCH_BYTES = 128 << 20
NOISE = 3  # After the totals of a frame.


def _sample_groups(problem: Problem, grid: Grid) -> tuple[list[Array], int]:
    """The frames to learn from, a group to a task; and how many frames a task has room for."""
    count, width = problem.matrix.shape
    room = min(BATCH_BYTES, problem.memory / 3)
    batch = int(np.clip(room // (width * problem.matrix.dtype.itemsize), 1, 32))
    wanted = int(np.clip(SAMPLE_ENTRIES * grid.side**2 // width, 44, 64))
    sample = np.linspace(0, count - 1, max(wanted, problem.rank or 0)).round().astype(int)
    # A few successors show how far objects last from one frame to the next.
    sample = np.union1d(sample, np.minimum(sample[4::8] + 1, count - 1))
    return [sample[part] for part in cut(len(sample), min(batch, 16))], batch


def background_of(problem: Problem) -> tuple[Background, list[str]]:
    """On the grid of cells, with the warnings about the camera."""
    matrix, grid = problem.matrix, Grid.of(problem.sample_shape)
    groups, everything = _sample_groups(problem, grid)[0], slice(0, matrix.shape[1])
    cells = np.concatenate(matrix.map([Window(group, everything, grid.shrink) for group in groups]))
    if np.isnan(cells).all():
        raise InputError("Every entry is missing. Check the data, the mask and the fill value.")
    arguments = (cells, np.concatenate(groups), problem.rank)
    found: tuple[Background, list[str]] = matrix.map(
        [Window(slice(0, 1), slice(0, 1), learn_background, arguments)]
    )[0]
    return found


def solve(problem: Problem, params: Params) -> Fit:
    matrix, run, grid = problem.matrix, problem.run, Grid.of(problem.sample_shape)
    count, everything = matrix.shape[0], slice(0, matrix.shape[1])
    groups, batch = _sample_groups(problem, grid)

    def detailed() -> Array:
        grams, pulls = 0, 0
        at_once = min(matrix.threads, 4)  # Each answer is as large as a factor.
        for wave in cut(len(groups), at_once):
            for gram, pull in matrix.map(
                [
                    Window(group, everything, add_detail, (grid, background))
                    for group in groups[wave]
                ]
            ):
                grams, pulls = grams + gram, pulls + pull
        return _with_detail(
            grid, background, np.asarray(grams), np.asarray(pulls), sum(map(len, groups))
        )

    def fitted() -> tuple[Array, Array]:
        reads = [(frames, with_halo(frames, count)) for frames in cut(count, batch)]
        windows = [
            Window(read, everything, split_frames, (grid, background, within(frames, read)))
            for frames, read in reads
        ]
        coefficients, totals = zip(*matrix.map(windows), strict=True)
        return np.concatenate(coefficients), np.concatenate(totals)

    background, warnings = run.once("background", lambda: background_of(problem))
    images = run.once("detail", detailed) if grid.side > 1 else background.images
    u, totals = run.once("scene", fitted)
    for message in warnings:
        run.warn(message)
    run.conclude([], True)
    v = images.reshape(len(images), -1).T.astype(float)
    estimate = without_noise(u, v, matrix.dtype, problem.survey)
    objects = Objects(grid, background, u, batch)
    return Fit(estimate, _tally(grid, background, totals), "scene", objects=objects)


def learn_background(
    _: Array, cells: Array, numbers: Array, rank: int | None
) -> tuple[Background, list[str]]:
    return learn(cells, numbers, rank), list(camera_warnings(cells, numbers))


def add_detail(values: Array, grid: Grid, background: Background) -> tuple[Array, Array]:
    """The normal equations for what the pixels differ by from their cells."""
    cells = grid.shrink(values)
    u, sound = fit_frames(cells, background)
    weights = sound.astype(np.float32)
    details = np.empty(values.shape, np.float32)
    for t, frame in enumerate(values):
        kept = np.where(sound[t, ..., None], cells[t], np.nan)[None]
        np.subtract(frame, grid.repeat(kept).ravel(), out=details[t])
        np.copyto(details[t], 0, where=details[t] != details[t])
    return np.tensordot(weights, outer_rows(u), (0, 0)), u.T.astype(np.float32) @ details


def _with_detail(
    grid: Grid, background: Background, grams: Array, pulls: Array, count: int
) -> Array:
    """Detail that changes is held back, since few frames show it; steady detail is not."""
    rank, mean = len(pulls), background.mean
    ridge = 0.1 * count * np.eye(rank) - (0.1 * count - 1e-3) * np.outer(mean, mean) / (
        mean @ mean + 1e-30
    )
    inverses = np.moveaxis(np.linalg.inv(unpack(grams, rank) + ridge), 2, 0).astype(np.float32)
    images = grid.repeat(background.images).copy()
    pulls = pulls.reshape(images.shape)
    for image, row in zip(images, inverses, strict=True):
        for weight, pull in zip(grid.repeat(np.moveaxis(row, 2, 0)), pulls, strict=True):
            image += weight[..., None] * pull
    return images


def split_frames(
    values: Array, grid: Grid, background: Background, own: slice
) -> tuple[Array, Array]:
    """The coefficients and the totals of the `own` frames."""
    cells = grid.shrink(values)
    u = fit_frames(cells, background)[0]
    fit = background.at(u)
    objects, residuals = background.law.field(cells, fit)[own] > 0, cells[own] - fit[own]
    totals = np.zeros((len(objects), NOISE + 1))
    for total, frame, residual, found in zip(totals, values[own], residuals, objects, strict=True):
        seen = ~np.isnan(residual)
        quiet = np.abs(residual[seen & ~found[..., None]][::5])
        total[OBSERVED] = frame.size - np.count_nonzero(np.isnan(frame))
        total[OUTLIERS] = total[OBSERVED] * (seen & found[..., None]).sum() / max(seen.sum(), 1)
        total[SQUARES] = (
            total[OBSERVED] * np.square(residual[seen], dtype=float).sum() / max(seen.sum(), 1)
        )
        total[NOISE] = 1.48 * np.median(quiet) if quiet.size else 0
    return u[own], totals


def _tally(grid: Grid, background: Background, totals: Array) -> Tally:
    """With a threshold for single pixels, which projecting new frames needs."""
    law = background.law
    noise = (law.levels.span * law.noise.usual)[None, ..., None].repeat(grid.channels, axis=3)
    usual = float(np.median(noise))
    columns = grid.repeat(noise / usual).ravel().astype(float)
    threshold = Threshold(np.full(len(totals), 4 * usual), columns, 0.0, deviations=4.0)
    deviation = float(np.median(totals[:, NOISE]))
    return Tally(threshold, deviation, totals[:, :NOISE], np.empty((len(columns), 0)))
