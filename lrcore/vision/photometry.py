"""Normals and albedo of a matt surface, from images under known lights."""

from typing import Any, NamedTuple

import numpy as np

from lrcore.api import decompose
from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from lrcore.model.reweighting import by_l1

SHADOW = 0.05
NOT_MATT = "The surface is not quite matt, or light bounces off it. The normals are approximate."


class Surface(NamedTuple):
    normals: Array  # Height x width x 3; 0 where fewer than three lights reach.
    albedo: Array
    images: Array  # As they would be with no cast shadows, highlights or occlusions.
    warnings: list[str]


def photometric_stereo(images: Any, lights: Any, **options: Any) -> Surface:
    """`images` is images x height x width, and `lights` has each one's direction as x, y, z.

    A matt surface gives rank 3, with shadows as gaps and highlights as outliers. `options` go to
    `decompose`.
    """
    images, lights = np.asarray(images, np.float64), np.asarray(lights, np.float64)
    if images.ndim != 3 or lights.shape != (len(images), 3):
        raise InputError(
            f"The images have shape {images.shape} and the lights {lights.shape}. "
            "Give images x height x width, and images x 3."
        )
    if not np.isfinite(lights).all() or np.linalg.matrix_rank(lights, rtol=1e-3) < 3:
        raise InputError("The lights lie in one plane, which leaves the normals open. Add another.")
    pixels = images.reshape(len(images), -1)
    lit = pixels > SHADOW * np.nanquantile(pixels, 0.95)
    known = lit.sum(axis=0) >= 3
    result = decompose(pixels[:, known], rank=3, mask=lit[:, known], **options)
    # The fit knows the lights up to a 3 x 3 change, which the given directions fix.
    change = by_l1(np.ascontiguousarray(result.u.T), lights, 1e-12).coefficients.T
    scaled = np.zeros((pixels.shape[1], 3))
    scaled[known] = (change * result.s @ result.vt).T
    albedo = np.linalg.norm(scaled, axis=1)
    restored = np.zeros(pixels.shape)
    restored[:, known] = result.low_rank().clip(0)
    return Surface(
        (scaled / np.maximum(albedo, 1e-300)[:, None]).reshape(*images.shape[1:], 3),
        albedo.reshape(images.shape[1:]),
        restored.reshape(images.shape),
        [NOT_MATT if "is too low" in text else text for text in result.warnings],
    )
