"""Real video: the labelled clips beside the usual baselines, and a long one from Zarr to Zarr."""

import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

import av
import cv2
import dask.array
import numpy as np
import zarr
from distributed import Client
from scipy import ndimage

import workers
from benchmarks.measuring import measure, scratch, table
from benchmarks.problems import DATA, best_f_measure, f_measure
from lrcore.engine.blocks import Array
from lrcore.vision import split_video
from workers.clusters.connecting import local_cluster

NEEDS_DATA = "Needs the public data: set `LRCORE_TEST_DATA`."


def by_scene(frames: Array) -> tuple[Array, Array]:
    return split_video(frames)[:2]


def by_median(frames: Array) -> tuple[Array, Array]:
    background = np.median(frames, axis=0).astype(np.float32)
    far = (np.abs(frames - background) > 20).astype(np.float32)
    return background, ndimage.uniform_filter(far, 5, axes=(1, 2)) > 0.5


def by_opencv(create: Callable[[], Any], frames: Array) -> tuple[Array, Array]:
    """One pass at its defaults. Shadows are kept: in grey, any dark object is called one."""
    model, backgrounds, masks = create(), [], []
    for frame in frames:
        masks.append(model.apply(frame) > 0)
        backgrounds.append(model.getBackgroundImage().reshape(frame.shape))
    return np.array(backgrounds, np.float32), np.array(masks)


CONTENDERS = {
    "scene": by_scene,
    "median": by_median,
    "MOG2": partial(by_opencv, cv2.createBackgroundSubtractorMOG2),
    "KNN": partial(by_opencv, cv2.createBackgroundSubtractorKNN),
}


def video() -> str:
    if not DATA.exists():
        return NEEDS_DATA
    scores = {}
    for path in sorted(DATA.glob("video/*.npz")):
        if "gt" in (clip := np.load(path)):
            frames, labels = clip["frames"], clip["gt"]
            runs = [measure(partial(split, frames), 1) for split in CONTENDERS.values()]
            scores[path.stem] = [
                (f_measure(mask, labels), best_f_measure(frames, background, labels), seconds)
                for (background, mask), seconds, _ in runs
            ]
    means = np.mean(list(scores.values()), axis=0)
    rows = [[name, *(f"{mask:.2f}" for mask, _, _ in clip)] for name, clip in scores.items()]
    titles = "**mean, mask**", "**mean, background**", "**mean, seconds**"
    rows += [[title, *(f"{mean:.2f}" for mean in means[:, k])] for k, title in enumerate(titles)]
    return table(["clip", *CONTENDERS], rows)


def long_video() -> str:
    if not DATA.exists():
        return NEEDS_DATA
    with scratch() as folder, local_cluster(2) as cluster, Client(cluster):
        source, output = folder / "in", folder / "out"
        with av.open(DATA / "files/vtest.avi") as file:
            rate = float(file.streams.video[0].average_rate)
            frames = np.stack([frame.to_ndarray(format="rgb24") for frame in file.decode(video=0)])
        zarr.create_array(source, data=frames, chunks=(4, *frames.shape[1:]))

        def timed(run: Callable[[], Any]) -> float:
            def afresh() -> None:
                shutil.rmtree(output, ignore_errors=True)
                run()

            return min(measure(afresh, 1).seconds for _ in range(2))

        copy = timed(lambda: dask.array.from_zarr(source).to_zarr(output))
        ours = timed(lambda: workers.decompose(source, output, outputs=["foreground"]))
    runs = (
        ("a plain Dask copy", copy),
        ("factors and mask", ours),
        ("playing it", len(frames) / rate),
    )
    return table(["run", "seconds", "over the copy"], [[name, s, s / copy] for name, s in runs])
