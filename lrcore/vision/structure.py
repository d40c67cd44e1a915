"""The shape of a rigid object from its tracks under an orthographic or weak-perspective camera."""

from typing import Any, NamedTuple

import numpy as np

from lrcore.api import decompose
from lrcore.engine.blocks import Array
from lrcore.engine.linalg import outer_rows, singular_form, unpack
from lrcore.errors import InputError


class Structure(NamedTuple):
    """A point is seen in frame f at `cameras[f] @ point + shifts[f]`."""

    points: Array  # Points x 3; true up to a rotation, a scale and a mirror image.
    cameras: Array
    shifts: Array
    warnings: list[str]

    def tracks(self) -> Array:
        seen = self.cameras @ self.points.T + self.shifts[..., None]
        return np.vstack([seen[:, 0], seen[:, 1]])


def structure_from_motion(tracks: Any, **options: Any) -> Structure:
    """`tracks` has a column for each point: its x in every frame, then its y; NaN where unseen.

    `options` go to `decompose`.
    """
    shape = np.shape(tracks)
    if len(shape) != 2 or shape[0] % 2 or shape[0] < 6 or shape[1] < 4:
        raise InputError(
            f"The tracks have shape {shape}. Give (2 x frames) x points, "
            "with at least 3 frames and 4 points."
        )
    result = decompose(tracks, rank=4, **options)
    left, right = result.u * result.s.astype(np.float64), result.vt.T.astype(np.float64)
    centre = right.mean(axis=0)
    u, s, vt = singular_form(left, right - centre)
    motion = np.stack(np.split(u[:, :3], 2), axis=1)
    upgrade, misfit = _metric_upgrade(motion)
    # Tracks with no shifts have rank 3, which is no fault.
    warnings = [text for text in result.warnings if not text.startswith("Only 3 of the 4")]
    if misfit > 0.05 or s[2] < 1e-4 * s[0]:
        warnings.append(
            "The tracks do not fix a rigid shape: the object is flat, bends or hardly turns, or "
            "the rows are not all x and then all y. Do not rely on the depths."
        )
    points = np.linalg.solve(upgrade, s[:3, None] * vt[:3]).T
    shifts = np.stack(np.split(left @ centre, 2), axis=1)
    return Structure(points, motion @ upgrade, shifts, warnings)


def _metric_upgrade(motion: Array) -> tuple[Array, float]:
    """The change of basis that makes each camera's two rows orthogonal and equally long."""
    x, y = motion[:, 0], motion[:, 1]
    twice = outer_rows(np.ones((1, 3))) * 2 - np.array([1, 0, 1, 0, 0, 1])
    # x.Qy = 0 says that x + y and x - y are equally long.
    conditions = np.vstack([outer_rows(x) - outer_rows(y), outer_rows(x + y) - outer_rows(x - y)])
    metric = unpack(np.linalg.svd(conditions * twice, full_matrices=False)[2][-1], 3)
    values, vectors = np.linalg.eigh(metric * np.sign(np.trace(metric)))
    upgrade = vectors * np.sqrt(np.maximum(values, 1e-6 * values[-1]))
    upgrade /= np.sqrt(np.square(motion @ upgrade).sum(axis=2).mean())
    sizes = np.linalg.svd(motion @ upgrade, compute_uv=False)
    misfit = float(np.mean(1 - sizes[:, 1] / (sizes[:, 0] + 1e-30)))
    return upgrade, misfit if values[0] > 0 else 1.0
