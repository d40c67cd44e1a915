"""Compiles or loads the main kernels, so that no benchmark or test pays for them."""

import numpy as np

import lrcore
from benchmarks.problems import exact
from lrcore.methods import METHODS
from lrcore.vision import split_video
from lrcore.vision.scenes import moving_scene


def warm_up() -> None:
    for side in (100, 1000):  # One is fitted whole, the other from a seed.
        data = exact(side, 3, 0.1, noise=0.1).data
        for dtype in ("f8", "f4"):
            for method in METHODS.keys() - {"scene"}:
                lrcore.decompose(data.astype(dtype), method, max_iter=12)
    times = np.arange(400)[:, None]
    for width in (8, 600):  # The second stage has a form for each.
        series = (
            np.sin(times / 20 + np.arange(width)) + exact((400, width), 1, 0.01, noise=1).data / 20
        )
        series[::7, ::3] = np.nan
        for data in series, series.astype("f4"):
            lrcore.decompose(data, ordered=True).uncertainty(data)
    lrcore.decompose(exact((70_000, 8), 2, 0.02, noise=0.1).data.astype("f4"))
    split_video(moving_scene(8, 150, 250)[0])


if __name__ == "__main__":
    warm_up()
