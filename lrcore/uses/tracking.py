"""Visual tracking (section 5.1.2 of the l1 filtering paper).

In each frame, affine candidates are drawn around the last position and scored by their robust
fit to a subspace of the object's appearance. The winners, cleaned of what hid them, update it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.compiled import kernel
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.run import Advance, Run
from lrcore.errors import InputError
from lrcore.methods.base import Params

PATCH_PIXELS = 600
BATCH = 5
FORGET = 0.97
# In units of the patch's own contrast, which is 1.
OUTLIER = 0.6
LOST = 0.32
# A pose is centre x and y, log width, log height, rotation and skew.
SHAPE_SPREAD = np.array([0.008, 0.003, 0.003, 0.001])


class TrackParams(BaseModel):
    model_config = Params.model_config

    candidates: int = Field(400, ge=10, le=20_000, description="Poses drawn in each frame.")
    motion: float | None = Field(
        None, gt=0, description="Usual move between frames, in pixels. Default: from the box."
    )
    appearance_rank: int = Field(8, ge=0, le=64, description="Size of the appearance subspace.")


class Appearance(NamedTuple):
    mean: Array
    basis: Array  # Its rows are orthonormal.
    strengths: Array
    weight: float
    first: Array
    recent: Array  # Cleaned patches that await the next update.


class Tracked(NamedTuple):
    pose: Array
    velocity: Array
    appearance: Appearance | None
    boxes: Array
    scores: Array  # The mean robust misfit of each frame's winner.


def check(shape: tuple[int, ...], box: Sequence[float]) -> None:
    if len(shape) not in (3, 4):
        raise InputError(f"The data has shape {shape}. Give frames x height x width (x channels).")
    try:
        x, y, width, height = map(float, box)
    except (TypeError, ValueError):
        raise InputError(f"The box is {box!r}. Give four numbers: x, y, width, height.") from None
    inside = 0 <= x + width / 2 <= shape[2] and 0 <= y + height / 2 <= shape[1]
    if not (inside and 2 <= width <= 2 * shape[2] and 2 <= height <= 2 * shape[1]):
        raise InputError(
            f"The box {(x, y, width, height)} does not fit frames {shape[2]} wide and {shape[1]} "
            "high. Give x, y, width, height, with the centre inside and each side at least 2."
        )


def track(
    matrix: Matrix, shape: tuple[int, ...], box: Sequence[float], params: TrackParams, run: Run
) -> Tracked:
    """`matrix` has the frames as its rows."""
    x, y, width, height = map(float, box)
    pose = np.array([x + width / 2, y + height / 2, np.log(width), np.log(height), 0, 0])
    columns = int(np.clip(np.sqrt(PATCH_PIXELS * width / height), 6, 100))
    grid = (PATCH_PIXELS // columns, columns)
    parts = list(cut(shape[0], int(np.clip(2**23 // matrix.shape[1], 1, 25))))

    def advance(state: Tracked, number: int) -> Advance:
        arguments = (
            shape[1:],
            grid,
            state._replace(boxes=np.empty((0, 4)), scores=np.empty(0)),
            params,
            (run.seed, len(state.boxes)),
        )
        window = Window(parts[number], slice(0, matrix.shape[1]), track_frames, arguments)
        (moved,) = matrix.map([window])
        moved = moved._replace(
            boxes=np.vstack([state.boxes, moved.boxes]),
            scores=np.append(state.scores, moved.scores),
        )
        return Advance(moved, moved.scores[-1], number + 1 == len(parts))

    first = Tracked(pose, np.zeros(2), None, np.empty((0, 4)), np.empty(0))
    found = run.loop("track", first, advance, len(parts))
    poor = np.flatnonzero(found.scores > LOST)
    if poor.size:
        run.warn(
            f"The object is hidden or lost in {poor.size} frames, first in frame {poor[0]}. "
            "Check the boxes from there on, or raise `motion`."
        )
    return found


def track_frames(
    values: Array,
    shape: tuple[int, ...],
    grid: tuple[int, int],
    state: Tracked,
    params: TrackParams,
    key: tuple[int, int],
) -> Tracked:
    pose, velocity, appearance = state.pose, state.velocity, state.appearance
    boxes, scores = np.empty((len(values), 4)), np.zeros(len(values))
    with serial_blas():
        for n, frame in enumerate(values):
            image = frame.reshape(shape[0], shape[1], -1).mean(axis=2, dtype=np.float64)
            if appearance is None:
                appearance = _first_appearance(_patches(image, pose[None], *grid)[0])
            else:
                random = np.random.default_rng([key[0], key[1] + n])
                before = pose
                pose, cleaned, scores[n] = _search(
                    image, grid, pose, velocity, appearance, params, random
                )
                velocity = 0.7 * velocity + 0.3 * (pose - before)[:2]
                if scores[n] <= LOST:
                    appearance = _learn(appearance, cleaned, params.appearance_rank)
            size = np.exp(pose[2:4])
            boxes[n] = (*(pose[:2] - size / 2), *size)
    return Tracked(pose, velocity, appearance, boxes, scores)


def _first_appearance(patch: Array) -> Appearance:
    if not patch.any():
        raise InputError("The box holds a flat patch with nothing to track. Move or widen it.")
    none = np.empty((0, len(patch)), patch.dtype)
    return Appearance(patch, none, np.empty(0), float(BATCH), patch, none)


def _search(
    image: Array,
    grid: tuple[int, int],
    pose: Array,
    velocity: Array,
    appearance: Appearance,
    params: TrackParams,
    random: np.random.Generator,
) -> tuple[Array, Array, float]:
    """Draw widely around the predicted pose, then closely around the best."""
    reach = params.motion or max(2.0, 0.12 * np.exp(pose[2:4].mean()))
    centre = pose + np.append(velocity, np.zeros(4))
    for share, narrowing in ((0.7, 1.0), (0.3, 0.2)):
        steps = random.normal(size=(int(share * params.candidates), 6))
        steps *= np.append([reach * narrowing] * 2, SHAPE_SPREAD)
        steps[:, 3] += steps[:, 2]  # Width and height mostly change together.
        steps[0] = 0
        poses = centre + steps
        poses[:, :2] = poses[:, :2].clip(0, image.shape[1::-1])
        patches = _patches(image, poses, *grid)
        residuals = _robust_residuals(patches, appearance)
        misfits = _loss(residuals)
        # Learning alone drifts; the first view is the one appearance known to be right.
        best = (misfits + 0.2 * _loss(patches - appearance.first)).argmin()
        centre = poses[best]
    hidden = np.abs(residuals[best]) > 2 * OUTLIER
    return centre, patches[best] - hidden * residuals[best], float(misfits[best])


def _loss(residuals: Array) -> Array:
    sizes = np.abs(residuals)
    kept = np.minimum(sizes, OUTLIER)
    return np.asarray((kept * (sizes - kept / 2)).mean(axis=1))


def _robust_residuals(patches: Array, appearance: Appearance) -> Array:
    residuals, basis = patches - appearance.mean, appearance.basis
    for _ in range(3 if len(basis) else 0):
        residuals -= residuals.clip(-OUTLIER, OUTLIER) @ basis.T @ basis
    return np.asarray(residuals)


def _learn(appearance: Appearance, patch: Array, rank: int) -> Appearance:
    recent = np.vstack([appearance.recent, patch])
    if len(recent) < BATCH:
        return appearance._replace(recent=recent)
    past, centre = FORGET * appearance.weight, recent.mean(axis=0)
    weight = past + len(recent)
    drift = np.sqrt(past * len(recent) / weight) * (centre - appearance.mean)
    memory = appearance.basis * (FORGET * appearance.strengths)[:, None]
    _, s, vt = np.linalg.svd(np.vstack([memory, recent - centre, drift]), full_matrices=False)
    rank = min(rank, int((s > 1e-3 * s[0]).sum()))
    mean = (past * appearance.mean + len(recent) * centre) / weight
    return Appearance(
        mean.astype(np.float32),
        vt[:rank].astype(np.float32),
        s[:rank],
        weight,
        appearance.first,
        recent[:0],
    )


@kernel
def _patches(image: Array, poses: Array, rows: int, columns: int) -> Array:
    """Bilinear samples under each pose, brought to mean 0 and variance 1. Gaps become 0."""
    patches, patch = np.empty((len(poses), rows * columns), np.float32), np.empty(rows * columns)
    bottom, right = image.shape[0] - 1.000001, image.shape[1] - 1.000001
    for n in range(len(poses)):
        centre_x, centre_y, log_width, log_height, angle, skew = poses[n]
        width, height, cos, sin = (
            np.exp(log_width),
            np.exp(log_height),
            np.cos(angle),
            np.sin(angle),
        )
        for i in range(rows):
            down = ((i + 0.5) / rows - 0.5) * height
            for j in range(columns):
                across = ((j + 0.5) / columns - 0.5) * width + skew * down
                x = max(min(centre_x - 0.5 + cos * across - sin * down, right), 0.0)
                y = max(min(centre_y - 0.5 + sin * across + cos * down, bottom), 0.0)
                left, top = int(x), int(y)
                upper = image[top, left] + (x - left) * (image[top, left + 1] - image[top, left])
                lower = image[top + 1, left]
                lower += (x - left) * (image[top + 1, left + 1] - lower)
                patch[i * columns + j] = upper + (y - top) * (lower - upper)
        mean, deviation = np.nanmean(patch), np.nanstd(patch)
        for k in range(len(patch)):
            known = patch[k] == patch[k] and deviation > 1e-9 * abs(mean)
            patches[n, k] = (patch[k] - mean) / deviation if known else 0.0
    return patches
