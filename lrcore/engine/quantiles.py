"""Quantiles of many rows at once."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import inlined, kernel


@inlined
def _select(values: Array, count: int, at: int) -> float:
    """Hoare's selection among the first `count`. NumPy's own takes five seconds to compile."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[at], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < at else low, j if at < i else high
    return float(values[at])


@kernel
def row_quantiles(values: Array, share: float, skip: int, most: int) -> Array:
    """A quantile of each row's non-zero sizes, past the `skip` least, from about `most` of them."""
    quantiles, sizes = np.zeros(len(values)), np.empty(values.shape[1])
    for i in range(len(values)):
        for stride in (max(values.shape[1] // most, 1), 1):
            count = 0
            for j in range(0, values.shape[1], stride):
                if abs(values[i, j]) > 0:
                    sizes[count] = abs(values[i, j])
                    count += 1
            if count:
                at = min(int(skip / stride + share * max(count - skip / stride, 0)), count - 1)
                quantiles[i] = _select(sizes, count, at)
            if count >= most // 4:
                break
    return quantiles
