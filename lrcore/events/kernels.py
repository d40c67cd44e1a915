"""The loops over a table's entries. A row's `pull` is its product with the precision."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel
from lrcore.events.tails import BODY_RARITY

MOST_STEPS = 12


@kernel
def fill_gaps(table: Array, pull: Array, gaps: Array, precision: Array) -> None:
    """Each gap becomes its mean given the rest of its row, by conjugate gradients."""
    width = table.shape[1]
    at, rest = np.empty(width, np.int64), np.empty(width, np.float32)
    way, moved = np.empty(width, np.float32), np.empty(width, np.float32)
    for i in range(len(table)):
        count = 0
        for j in range(width):
            if gaps[i, j]:
                at[count] = j
                count += 1
        before = 0.0
        for step in range(min(count, MOST_STEPS) if count < width else 0):
            size = 0.0
            for k in range(count):
                rest[k] = -pull[i, at[k]] / precision[at[k], at[k]]
                size -= rest[k] * pull[i, at[k]]
            if size < 1e-3:
                break
            for j in range(width):
                moved[j] = 0
            for k in range(count):
                way[k] = rest[k] + (way[k] * size / before if step else 0)
                along, line = way[k], precision[at[k]]
                for j in range(width):
                    moved[j] += along * line[j]
            curvature = 0.0
            for k in range(count):
                curvature += way[k] * moved[at[k]]
            if curvature <= 0:
                break
            length, before = np.float32(size / curvature), size
            for k in range(count):
                table[i, at[k]] += length * way[k]
            for j in range(width):
                pull[i, j] += length * moved[j]


@kernel
def tame(table: Array, pull: Array, precision: Array, tails: Array, most: int) -> None:
    """Draws in up to `most` entries of each row, the furthest out first, to where they would lie
    if their column's tail were normal. `tails` has the fields of a `Tail`, then the square from
    which an entry is drawn in. With a scale of 0, it goes all the way."""
    width = table.shape[1]
    weights, limits = np.empty(width, np.float32), np.empty(width, np.float32)
    for j in range(width):
        weights[j], limits[j] = 1 / precision[j, j], tails[3, j] * precision[j, j]
    done = np.full(width, -1)
    for i in range(len(table)):
        own = pull[i]
        for _ in range(most):
            beyond = 0
            for j in range(width):
                beyond += own[j] * own[j] > limits[j]
            if not beyond:
                break
            worst, square = -1, 0.0
            for j in range(width):
                size = own[j] * own[j]
                if size > limits[j] and size * weights[j] > square and done[j] != i:
                    worst, square = j, size * weights[j]
            if worst < 0:
                break
            base, scale, shape, kept = tails[0, worst], tails[1, worst], tails[2, worst], 0.0
            if scale:
                rarity = np.log1p(shape * (square - base) / scale) / shape
                kept = min(np.sqrt(base * (1 + 2 * rarity / BODY_RARITY) / square), 1.0)
            change, line = np.float32((kept - 1) * own[worst] * weights[worst]), precision[worst]
            table[i, worst] += change
            for j in range(width):
                own[j] += change * line[j]
            done[worst] = i


@kernel
def running_means(table: Array, span: int) -> Array:
    """About each row; near an end, of the first or the last `span`."""
    (height, width), means = table.shape, np.empty_like(table)
    span = min(span, height)
    sums, first, share = np.zeros(width), 0, 1 / span
    for i in range(span):
        for j in range(width):
            sums[j] += table[i, j]
    for i in range(height):
        if first < min(i - span // 2, height - span):
            for j in range(width):
                sums[j] += np.float64(table[first + span, j]) - table[first, j]
            first += 1
        for j in range(width):
            means[i, j] = sums[j] * share
    return means


@kernel
def largest(table: Array, weights: Array) -> Array:
    """Each row's largest weighted size."""
    found, sizes = np.empty(len(table), np.float32), np.empty(table.shape[1], np.float32)
    bits, ranks = found.view(np.int32), sizes.view(np.int32)  # Integers' maximum vectorises.
    for i in range(len(table)):
        for j in range(len(sizes)):
            sizes[j] = abs(table[i, j]) * weights[j]
        most = np.int32(0)
        for j in range(len(sizes)):
            most = max(most, ranks[j])
        bits[i] = most
    return found


@kernel
def repeats(values: Array, most: int, whole: bool) -> Array:
    (height, width), counts = values.shape, np.empty(values.shape, np.float32)
    last, count = np.full(width, np.nan, values.dtype), np.zeros(width, np.float32)
    one, none, limit = np.float32(1), np.float32(0), np.float32(most)
    for i in range(height):
        for j in range(width):
            value, before = values[i, j], last[j]
            seen, longer = value == value, min(count[j] + one, limit)
            own = (longer if value == before else none) if seen else count[j]
            count[j], last[j], counts[i, j] = own, value if seen else before, own if seen else none
    count[:] = 0
    for i in range(height - 1 if whole else -1, -1, -1):
        for j in range(width):
            seen, own = values[i, j] == values[i, j], counts[i, j]
            total = max(count[j], own)
            counts[i, j] = total if seen else none
            count[j] = none if seen and own == none else total
    return counts
