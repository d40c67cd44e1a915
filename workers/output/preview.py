"""A small picture of a result, sampled on the workers and stored with it."""

from typing import Any

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.engine.sampling import spread_out
from lrcore.engine.sources import densify
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import Judge
from workers.output.writer import Writer
from workers.storage.locations import Roots
from workers.storage.opening import open_node

GROUP = "preview"
SIDE = 256
FRAMES = 48
FRAME_SIDE = 200
TOP_ROWS = 10
GAP = 255  # In the panels, whose values run from 0 to 254.


def add_preview(writer: Writer, matrix: Matrix, result: Decomposition) -> None:
    height, width = writer.source.shape
    top = np.argsort(-result.row_score, kind="stable")[:TOP_ROWS]
    image, channels = _image_shape(writer.layout.features)
    random = np.random.default_rng(0)
    if image:
        stride = -(-max(image) // FRAME_SIDE)
        rows = np.linspace(0, height - 1, min(height, FRAMES)).round().astype(int)
        pixels = np.arange(0, image[0], stride)[:, None] * image[1] + np.arange(0, image[1], stride)
        columns = np.ravel(pixels[..., None] * channels + np.arange(channels))
    else:
        rows, columns = spread_out(height, SIDE, random), spread_out(width, SIDE, random)
    rows = np.union1d(rows, top[:3])
    factors = (result.u[rows] * result.s, result.vt[:, columns])
    arguments = (factors, result._judge().part(rows, columns), bool(image))
    ((panels, ranges),) = matrix.map([Window(rows, columns, draw_preview, arguments)])
    shape = (len(rows), *pixels.shape, channels) if image else (1, len(rows), len(columns), 1)
    description = {
        "images": bool(image),
        "rows": rows.tolist(),
        "ranges": ranges,
        "singular_values": result.s.tolist(),
        "history": np.nan_to_num(result.history[:: 1 + len(result.history) // 1000]).tolist(),
        "top_rows": [[int(row), float(result.row_score[row])] for row in top],
    }
    group = writer.group.create_group(GROUP, attributes=description)
    names = ("panel", "frame", "y", "x", "channel")
    group.create_array(
        "panels", data=panels.reshape(3, *shape), chunks=(3, *shape), dimension_names=names
    )


def draw_preview(
    values: Any, factors: tuple[Array, Array], judge: Judge, images: bool
) -> tuple[Array, list[float]]:
    values = values if isinstance(values, np.ndarray) else densify(values)
    low_rank = factors[0] @ factors[1]
    sparse = judge.threshold.sparse(values, low_rank)
    margin = 0.001 if images else 0.01
    low, high = np.quantile(
        low_rank.flat[:: 1 + 2 * (values.size // 200_000)], [margin, 1 - margin]
    )
    low, high = (float(low), float(high)) if high > low else (float(low) - 1, float(low) + 1)
    reach = float(np.quantile(np.abs(sparse[sparse != 0]), 0.8)) if sparse.any() else 1.0

    def levels(panel: Array, low: float, high: float) -> Array:
        scaled = (panel.clip(low, high) - low) / (high - low) * (GAP - 1)
        return np.nan_to_num(scaled.round(), nan=GAP).astype(np.uint8)

    panels = [levels(values, low, high), levels(low_rank, low, high), levels(sparse, -reach, reach)]
    return np.stack(panels), [low, high, reach]


def read_preview(location: str, roots: Roots) -> tuple[dict[str, Any], Array]:
    """The description, and the panels: input, low rank and sparse x frames x y x x x channels."""
    description = dict(open_node(location, roots, GROUP).attrs)
    return description, open_node(location, roots, f"{GROUP}/panels")[:]


def _image_shape(features: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    sides = tuple(side for side in features if side > 1)
    if len(sides) == 3 and sides[2] == 3:
        return sides[:2], 3
    # Of further leading axes, such as depth, the first plane is shown.
    return (sides[-2:], 1) if len(sides) >= 2 and min(sides[-2:]) >= 4 else ((), 1)
