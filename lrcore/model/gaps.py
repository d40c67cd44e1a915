"""How the observed entries link the rows and the columns."""

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.engine.numbers import double
from lrcore.engine.sampling import spread_out, window_sides

SIDE = 724  # Of the sample that is looked at: half a million entries.
LOOSE = 0.5  # Random gaps give about 4 over the entries in a line; a narrow band, over 0.8.


def is_banded(matrix: Matrix, random: np.random.Generator) -> bool:
    """Whether they link them so loosely that a sweep hardly passes a correction along."""
    sides = zip(matrix.shape, window_sides(matrix.shape, SIDE), strict=True)
    rows, columns = (spread_out(length, count, random) for length, count in sides)
    return bool(matrix.map([Window(rows, columns, is_loosely_linked)])[0])


def is_loosely_linked(values: Array | sparse.csr_array) -> bool:
    """By the second eigenvalue of a walk along the entries: what a sweep leaves of an error."""
    known = 1.0 * ~np.isnan(with_gaps(values))
    known = known.T if len(known) < known.shape[1] else known
    walk = known / np.sqrt(np.outer(known.sum(axis=1), known.sum(axis=0)).clip(1))
    second = np.linalg.eigvalsh(walk.T @ walk)[:-1].max(initial=0)
    by_row, by_column = (max(known.sum(), 1) / side for side in known.shape)
    return bool(second > max(LOOSE, 6 / np.sqrt(by_row * by_column)))


def with_gaps(values: Array | sparse.csr_array) -> Array:
    if isinstance(values, np.ndarray):
        return np.asarray(values, double(values.dtype))
    data, entries = np.full(values.shape, np.nan, double(values.dtype)), values.tocoo()
    data[entries.row, entries.col] = entries.data
    return data
