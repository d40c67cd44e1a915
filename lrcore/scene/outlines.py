"""Lets each cell's odds of an object spread to its neighbours, but not across an outline.

This is max-product belief propagation on an Ising model, along whole columns and rows in turn.
"""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel


@kernel
def beliefs(odds: Array, down: Array, across: Array, rounds: int) -> Array:
    """`down` and `across` are what it costs to part each cell from the next."""
    count, height, width = odds.shape
    out, vertical = odds.copy(), np.empty((height, width), np.float32)
    turned, bonds, horizontal = np.empty((3, width, height), np.float32)
    for t in range(count):
        own, belief = odds[t], out[t]
        for y in range(height):
            for x in range(width):
                bonds[x, y] = across[t, y, x]
        for _ in range(rounds):
            _along_columns(belief, down[t], vertical)
            for y in range(height):
                for x in range(width):
                    turned[x, y] = own[y, x] + vertical[y, x]
            _along_columns(turned, bonds, horizontal)
            for y in range(height):
                for x in range(width):
                    belief[y, x] = own[y, x] + horizontal[x, y]
        belief += vertical
    return out


@kernel
def _along_columns(odds: Array, bonds: Array, heard: Array) -> None:
    """Write what each cell hears from the rest of its column to `heard`."""
    height, width = odds.shape
    heard[0] = 0
    for y in range(1, height):
        own, bond, before, target = odds[y - 1], bonds[y - 1], heard[y - 1], heard[y]
        for x in range(width):
            target[x] = min(max(own[x] + before[x], -bond[x]), bond[x])
    rising = np.zeros(width, np.float32)
    for y in range(height - 2, -1, -1):
        own, bond, target = odds[y + 1], bonds[y], heard[y]
        for x in range(width):
            rising[x] = min(max(own[x] + rising[x], -bond[x]), bond[x])
            target[x] += rising[x]
