"""The weighted median, which minimises sum |e - a * x| over x."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel


@kernel
def l1_step(residuals: Array, slopes: Array, values: Array, weights: Array) -> float:
    """The x that minimises sum |residuals - x * slopes|; the last two arguments are work space."""
    count, total = 0, 0.0
    for n in range(len(residuals)):
        values[count], weights[count] = residuals[n] / slopes[n], abs(slopes[n])
        total += weights[count]
        count += slopes[n] != 0
    return _select(values, weights, count, total / 2) if count else 0.0


@kernel
def _select(values: Array, weights: Array, count: int, half: float) -> float:
    """The least value with `half` of the weight at or below it, by quickselect."""
    pivot = 0.0  # Near convergence the answer is close to 0, and often is 0.
    while True:
        below = equal = 0.0
        for n in range(count):
            below += weights[n] if values[n] < pivot else 0.0
            equal += weights[n] if values[n] == pivot else 0.0
        if below < half <= below + equal:
            return pivot
        sign = -1.0 if below >= half else 1.0
        half -= 0.0 if below >= half else below + equal
        kept = 0
        for n in range(count):  # Compacts without a branch, which would be mispredicted.
            value = values[n]
            values[kept], weights[kept] = value, weights[n]
            kept += sign * value > sign * pivot
        if not kept:
            return pivot
        count = kept
        a, b, c = values[0], values[count // 2], values[count - 1]
        pivot = max(min(a, b), min(max(a, b), c))


def best_step(residuals: Array, slopes: Array) -> float:
    return float(l1_step(residuals, slopes, np.empty(len(slopes)), np.empty(len(slopes))))
