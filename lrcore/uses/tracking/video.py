"""A whole video, a few frames to a task: the boxes, the confidence and the warning."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.run import Advance, Run
from lrcore.errors import InputError
from lrcore.uses.tracking.follower import FAINT, Follower, TrackParams
from lrcore.uses.tracking.images import box_of, pose_of

SURE = 0.5
NAMED_SPANS = 5


class Tracked(NamedTuple):
    follower: Follower | None  # With none, it starts from the last box.
    boxes: Array
    misfit: Array
    confidence: Array

    @classmethod
    def released(
        cls, pose: Array, velocity: Array, appearance: object, boxes: Array, scores: Array
    ) -> "Tracked":
        """From a checkpoint of the releases that knew only whether a misfit was too high."""
        return cls(None, boxes, scores, np.where(scores > 0.32, 0.0, np.nan))


def check(shape: tuple[int, ...], box: Sequence[float]) -> None:
    if len(shape) not in (3, 4):
        raise InputError(f"The data has shape {shape}. Give frames x height x width (x channels).")
    if min(shape[1:3]) < 2:
        raise InputError(f"The data has shape {shape}. Give frames of at least 2 x 2 pixels.")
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
    parts = list(cut(shape[0], int(np.clip(2**23 // matrix.shape[1], 1, 25))))
    first = Tracked(None, np.array([box], float), np.zeros(1), np.ones(1))

    def advance(state: Tracked, number: int) -> Advance:
        state = state if len(state.boxes) else first
        done = len(state.boxes)
        rows = slice(done if state.follower else done - 1, parts[number].stop)
        arguments = shape[1:], state.follower, state.boxes[-1], params, (run.seed, done)
        (new,) = matrix.map([Window(rows, slice(0, matrix.shape[1]), track_frames, arguments)])
        state = Tracked(new.follower, *map(np.concatenate, zip(state[1:], new[1:], strict=True)))
        return Advance(state, state.misfit[-1], number + 1 == len(parts))

    found = run.loop("track", first, advance, len(parts))
    if (unsure := np.flatnonzero(found.confidence < SURE)).size:
        run.warn(_admission(unsure, shape[0]))
    return found._replace(boxes=_bridged(found.boxes, found.confidence))


def track_frames(
    values: Array,
    shape: tuple[int, ...],
    follower: Follower | None,
    box: Array,
    params: TrackParams,
    key: tuple[int, int],
) -> Tracked:
    """With no follower, the first frame is the one that `box` belongs to."""
    frames = values.reshape(len(values), shape[0], shape[1], -1)
    with serial_blas():
        if follower is None:
            follower, frames = Follower.of(frames[0], pose_of(box)), frames[1:]
        boxes, (misfit, evidence) = np.empty((len(frames), 4)), np.empty((2, len(frames)))
        for n, frame in enumerate(frames):
            random = np.random.default_rng([key[0], key[1] + n])
            follower, evidence[n], misfit[n] = follower.step(frame, params, random)
            boxes[n] = box_of(follower.pose)
    return Tracked(follower, boxes, misfit, _confidence(evidence))


def _confidence(evidence: Array | float) -> Array:
    return np.asarray(np.square(evidence) / (1 + np.square(evidence)))


def _bridged(boxes: Array, confidence: Array) -> Array:
    """A faint sighting stands if a chain of small moves joins it to a sure one. Between those
    that stand, the box moves evenly."""
    frames, is_faint = np.arange(len(boxes)), ~(confidence < _confidence(FAINT))
    is_near = (np.abs(np.diff(boxes[:, :2], axis=0)) < boxes[1:, 2:]).all(axis=1)
    chains = np.cumsum(np.append(False, ~(is_near & is_faint[1:] & is_faint[:-1])))
    is_seen = np.isin(chains, chains[~(confidence < SURE)])
    return np.column_stack([np.interp(frames, frames[is_seen], side) for side in boxes[is_seen].T])


def _admission(unsure: Array, length: int) -> str:
    spans = np.split(unsure, np.flatnonzero(np.diff(unsure) > 1) + 1)
    named = [f"{span[0]}-{span[-1]}" if len(span) > 1 else f"{span[0]}" for span in spans]
    if len(named) > NAMED_SPANS:
        named[NAMED_SPANS - 1 : -1] = ["..."]
    ending = " It was not found again." if unsure[-1] == length - 1 else ""
    return (
        f"The object is hidden or lost in {unsure.size} of {length} frames, first in frame "
        f"{unsure[0]} (frames {', '.join(named)}).{ending} The boxes there are guesses: check "
        f"them and those that follow, or leave out frames whose confidence is under {SURE}."
    )
