"""What counts as video."""

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.scene.grid import Grid

RULE = "a sequence of 8-bit images, each much like the one before"
PAIRS = 7
ALIKE = 0.09  # The most by which a typical frame's brightness differs from the one before's.


def is_image_stack(shape: tuple[int, ...]) -> bool:
    colours = len(shape) == 3 or (len(shape) == 4 and shape[3] <= 4)
    return colours and shape[0] >= 3 and min(shape[1:3]) >= 8


def may_be_video(shape: tuple[int, ...]) -> bool:
    """All that the shape can tell."""
    return is_image_stack(shape) and min(shape[1:3]) >= 32


def is_plainly_video(matrix: Matrix, shape: tuple[int, ...]) -> bool:
    """Grids and spectral cubes are not 8-bit, and faces under changing lights are not alike."""
    firsts = np.unique(np.linspace(0, shape[0] - 2, PAIRS).astype(int)).tolist()
    columns, grid = slice(0, matrix.shape[1]), Grid.of(shape[1:])
    changes = matrix.map(
        [Window(slice(t, t + 2), columns, compare_frames, (grid,)) for t in firsts]
    )
    return bool(np.median(changes) < ALIKE)


def compare_frames(pair: Array, grid: Grid) -> float:
    """The change in the third of the lit cells that change least; infinite if this is not 8-bit."""
    levels = np.unique(pair[:, ::7])
    levels = levels[~np.isnan(levels)]
    if len(levels) < 16 or (levels != levels.round().clip(0, 255)).any():
        return np.inf
    first, second = grid.shrink(pair).mean(axis=3)
    lit = first + second > 0.1 * levels[-1]
    return (
        float(np.quantile(np.abs(second - first)[lit] / (first + second)[lit] * 2, 1 / 3))
        if lit.any()
        else np.inf
    )
