"""Real labelled sequences through `track`, beside OpenCV's trackers."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import cv2
import numpy as np

import lrcore
from benchmarks.measuring import table
from benchmarks.problems import DATA, overlaps
from lrcore.engine.blocks import Array

SEEDS = 3
HEADS = [
    "sequence",
    "`track`",
    "CSRT",
    "`track`, fast",
    "MIL, fast",
    "range over seeds",
    "runs lost",
    "lost with no warning",
    "frames a second",
    "MIL's",
]


def by_mil(frames: Array, box: Array) -> Array:
    tracker = cv2.TrackerMIL.create()
    tracker.init(frames[0], box.round().astype(int).tolist())
    return np.array([box, *(tracker.update(frame)[1] for frame in frames[1:])])


def scored(follow: Callable[[Array, Array], Array], frames: Array, truth: Array) -> list[float]:
    """The mean overlap, whether it ended lost, whether silently, and frames to a CPU second."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        began = time.process_time()
        each = overlaps(follow(frames, truth[0]), truth)
        seconds = time.process_time() - began
    is_lost = each[-len(each) // 5 :].mean() < 0.1
    return [each.mean(), is_lost, is_lost and not said, len(frames) / seconds]


def tracking() -> str:
    if not DATA.exists():
        return "Needs the public data: set `LRCORE_TEST_DATA`."
    rows = {}
    for path in sorted(DATA.glob("tracking/*.npz")):
        stored = np.load(path)
        frames, truth = stored["frames"], stored["boxes"]
        fast = scored(lrcore.track, frames[::3], truth[::3])[0]  # First, as it loads the kernels.
        runs = np.array(
            [scored(partial(lrcore.track, seed=n), frames, truth) for n in range(SEEDS)]
        )
        ours, lost, silent, rate = runs.mean(axis=0)
        mil = scored(by_mil, frames[::3], truth[::3])
        csrt = overlaps(stored["csrt"], truth).mean()
        rows[path.stem] = [ours, csrt, fast, mil[0], np.ptp(runs[:, 0]), lost, silent, rate, mil[3]]
    rows["**mean**"] = list(np.mean(list(rows.values()), axis=0))
    lines = [
        [name, *(f"{share:.2f}" for share in row[:-2]), *map(round, row[-2:])]
        for name, row in rows.items()
    ]
    return table(HEADS, lines)
