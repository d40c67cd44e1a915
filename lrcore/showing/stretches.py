"""The part of the data that shows an event, beside what was expected there."""

from collections.abc import Sequence

import numpy as np

from lrcore.engine.blocks import Array


def column_quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Of what is observed. NumPy's own goes column by column, and warns of an empty one."""
    last = np.maximum(np.count_nonzero(~np.isnan(values), axis=0) - 1, 0)
    return np.take_along_axis(
        np.sort(values, axis=0), np.outer(shares, last).round().astype(int), 0
    )
