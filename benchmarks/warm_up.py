"""Compiles or loads the main kernels, so that no benchmark or test pays for them."""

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
    split_video(moving_scene(8, 150, 250)[0])


if __name__ == "__main__":
    warm_up()
