"""Background and foreground of a video from a fixed camera."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from lrcore.api import decompose
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from lrcore.scene.recognition import is_image_stack


class SplitVideo(NamedTuple):
    background: Array
    foreground: Array  # Frames x height x width; true on what moves.
    warnings: list[str]


def split_video(frames: Any, **options: Any) -> SplitVideo:
    """There is no threshold to choose: each place is held against its own noise.

    `frames` is frames x height x width, with or without channels. `options` go to `decompose`.
    """
    if "sample_axis" in options:
        raise InputError(
            "`split_video` takes the frames first. Move that axis, or use `decompose`."
        )
    if np.ndim(frames) not in (3, 4):
        raise InputError(f"The data has shape {np.shape(frames)}. Give frames x height x width.")
    if options.get("method", "auto") == "auto":
        options = {"video": is_image_stack(np.shape(frames)), **options}
    result = decompose(frames, **options)
    if result.method == "scene":
        return SplitVideo(result.low_rank(), result.foreground(frames), result.warnings)
    outliers = result.sparse(frames).reshape(*result.shape[:3], -1).any(axis=3)
    # Objects are solid, so each pixel sides with most of its neighbours.
    votes = ndimage.uniform_filter(outliers.astype(np.float32), 3, axes=(1, 2))
    return SplitVideo(result.low_rank(), votes > 0.5, result.warnings)
