"""The entry-by-entry work of the model: each residual is weighed as noise against outlier.

Arrays of entries are flat, and row i is `starts[i]:starts[i + 1]`. `index` gives each entry's
column, or is None where every row is whole.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel

f32, u64 = np.float32, np.uint64  # An unsigned index needs no check for a negative one.
# What describes a line. An entry's value is the product of its row's and its column's.
TRAITS = 6
UNIT, KEPT, BREADTH, PER_LEVEL, VARIES, STEP = range(TRAITS)
# What is summed for each line, and then for the rows alone.
OBSERVED, SOUND, MASS, FREEDOM, ENERGY, SCORE, SECOND, FOURTH = range(8)
COLUMN_TOTALS, ROW_TOTALS = ENERGY + 1, FOURTH + 1
# Entries are weighed in batches that stay in cache. A batch holds these, after the totals' terms.
BATCH = 512
_Z, _GROWTH, _ALONG, _ACROSS, _KEPT, _BREADTH, _STEP, _VARIES = range(FOURTH, FOURTH + 8)
FARTHEST = 1e15  # In units of the noise; its square is still a float32.
LEAST_DENSITY = 1e-37
STEP_SHARE = 0.4  # Of the data's step: no entry's spread is taken to be less.
LEAST_KEPT = 0.02
OUTLIER_BREADTH = 1.5  # In units of the data's own variation.


class Residuals(NamedTuple):
    """An empty array stands for 0, or for a `growth` of 1."""

    z: Array  # In units of the noise.
    growth: Array  # Of the variance with the fit.
    along: Array  # The variance that the row's solve lends to the fit,
    across: Array  # and the column's.
    weights: Array  # With which those were solved.


class Piece(NamedTuple):
    """Some entries of one row, and where they begin."""

    length: int
    in_batch: int
    in_row: int
    in_tile: int


Pair = tuple[Array, Array]  # For the rows, and for the columns.


@kernel
def _log2(x: np.float32) -> np.float32:
    """To 2e-5. The library's does not vectorise."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23)
    m = np.int32(bits - (exponent << np.int32(23))).view(f32) - f32(1)
    low = f32(1.442699) + m * (f32(-0.721236) + m * f32(0.480072))
    high = f32(-0.365934) + m * (f32(0.314744) + m * f32(-0.204413))
    return f32(np.int32(exponent)) + m * (low + m * m * m * high)


@kernel
def _exp2(x: np.float32) -> np.float32:
    """For x <= 0; anything under 2**-60 is 0, or products with it would be slow subnormals."""
    y = max(x, f32(-60))
    whole = np.floor(y)
    r = y - whole
    near = f32(1) + r * (
        f32(0.693018) + r * (f32(0.241445) + r * (f32(0.051953) + r * f32(0.013584)))
    )
    scale = np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(f32)
    return near * scale if x > f32(-60) else f32(0)


@kernel
def whiten(data: Array, fit: Array, by_row: Array, by_column: Array, z: Array) -> None:
    """The residuals in units of the noise. The three arrays are matrices here."""
    for i in range(len(data)):
        x, fitted, out, unit = data[i], fit[i], z[i], by_row[i]
        for j in range(len(x)):
            value = f32((x[j] - fitted[j]) * (unit * by_column[j]))
            out[j] = f32(FARTHEST) if abs(value) > f32(FARTHEST) else value


@kernel
def _judge_batch(count: int, law: Array, work: Array) -> None:
    """Weigh the entries that are laid out in `work`."""
    tails, noise_height, outlier_height = law[0], law[1], law[2]
    power, per_tail = f32(-0.5) * (tails + f32(1)), f32(1) / tails
    # Short loops overlap better than one long one, so terms wait in the rows that they end in.
    for j in range(u64(count)):
        known = work[_Z, j] == work[_Z, j]
        residual = work[_Z, j] if known else f32(0)
        # What the entry's own pull has left of its residual, and so what it would be without it.
        along, across, before = work[_ALONG, j], work[_ACROSS, j], work[MASS, j]
        by_row = max(f32(1) - before * along, f32(LEAST_KEPT))
        by_column = max(f32(1) - before * across, f32(LEAST_KEPT))
        left = by_row * by_column * work[_KEPT, j]
        per_left = f32(1) / left
        variance = (work[_GROWTH, j] * by_row + along) * (by_column + across) * per_left
        work[_Z, j], work[OBSERVED, j], work[FREEDOM, j] = residual, f32(known), left
        work[ENERGY, j] = min(abs(residual) * per_left, f32(FARTHEST)) ** 2
        work[MASS, j] = max(variance, (f32(STEP_SHARE) * work[_STEP, j]) ** 2)
    for j in range(u64(count)):
        unseen, variance = work[ENERGY, j], work[MASS, j]
        per_root = f32(1) / np.sqrt(variance)
        breadth = f32(OUTLIER_BREADTH) * (work[_BREADTH, j] + variance * per_root)
        work[SECOND, j], work[SOUND, j] = unseen * per_root * per_root, noise_height * per_root
        work[SCORE, j] = outlier_height * breadth / (breadth * breadth + unseen)
    for j in range(u64(count)):
        work[SOUND, j] *= _exp2(power * _log2(f32(1) + work[SECOND, j] * per_tail))
    for j in range(u64(count if law[4] > 1 else 0)):  # In the plane, both laws are these, squared.
        work[SOUND, j] *= work[SOUND, j]
        work[SCORE, j] = max(work[SCORE, j] * work[SCORE, j], f32(LEAST_DENSITY))
    for j in range(u64(count)):
        residual, square, density = work[_Z, j], work[SECOND, j], work[SOUND, j] + work[SCORE, j]
        good = work[OBSERVED, j] * work[SOUND, j] / density
        # Counts are skewed, so less weight for a residual of one step would bias them.
        widened = work[MASS, j] + work[_STEP, j] ** 2
        weight = good * (f32(1) + per_tail) * widened
        weight /= (widened + work[ENERGY, j] * per_tail) * work[_GROWTH, j]
        work[SOUND, j], work[MASS, j], work[_Z, j] = good, weight, weight * residual
        work[FREEDOM, j], work[ENERGY, j] = good * work[FREEDOM, j], weight * residual * residual
        work[SCORE, j] = work[OBSERVED, j] * _log2(density)
        work[SECOND, j] = square / (f32(1) + square * per_tail) if good > f32(0.5) else f32(0)


@kernel
def judge(
    entries: Residuals, starts: Array, index: Array | None, lines: Pair, law: Array, totals: Pair
) -> None:
    """Replace the `weights`, multiply `z` by them, and add to the totals. `lines` are traits."""
    z, growth, along, across, weights = entries
    (row_traits, traits), (rows, columns) = lines, totals
    work, waiting = np.zeros((_VARIES + 1, BATCH + 16), f32), np.empty((2, traits.shape[1]), f32)
    for j in range(BATCH + 16):
        work[_GROWTH, j] = 1
    i, total = 0, starts[len(rows)]
    for origin in range(0, total, BATCH):
        count = min(BATCH, total - origin)
        _fill(work[_Z], z, origin, count)
        _fill(work[_GROWTH], growth, origin, count)
        _fill(work[_ALONG], along, origin, count)
        _fill(work[_ACROSS], across, origin, count)
        if len(along):
            _fill(work[MASS], weights, origin, count)
        else:
            _fill(work[MASS], work[_ALONG], np.int64(0), count)
        first = i
        while i < len(rows) and starts[i] < origin + count:
            _lay_out(work, _piece(starts, i, origin, count), index, row_traits[i], traits, law)
            i += 1
        _judge_batch((count + 15) // 16 * 16, law, work)
        _fill(weights[origin:], work[MASS], np.int64(0), count)
        _fill(z[origin:], work[_Z], np.int64(0), count)
        for k in range(first, i):
            piece = _piece(starts, k, origin, count)
            _add_up(work, piece, index, rows[k], columns, waiting)
            if piece.in_tile + piece.length == starts[k + 1]:
                _end_row(waiting, piece, index, row_traits[k, VARIES], rows[k], columns)
        i -= starts[i] > origin + count  # The last row goes on in the next batch.


@kernel
def judge_side_by_side(
    z: Array, growth: Array, along: Array, own: Array, others: Array, law: Array, weights: Array
) -> Array:
    """As `judge`, against a fixed `v`, with arrays of columns x rows. Returns the rows' totals.

    `own` holds each row's breadth, its step, and a factor for its `z`; `others` the columns' two.
    """
    (width, height), work = z.shape, np.zeros((_VARIES + 1, BATCH + 16), f32)
    totals = np.zeros((SCORE + 1, height), f32)
    for n in range(BATCH + 16):
        work[_GROWTH, n] = work[_KEPT, n] = 1
    for origin in range(0, height, BATCH):
        count, first = min(BATCH, height - origin), u64(origin)
        for j in range(width):
            _fill(work[_GROWTH], growth[j], origin, count)
            _fill(work[_ALONG], along[j], origin, count)
            _fill(work[MASS], weights[j], origin, count)
            breadth, step = others[0, j], law[3] * others[1, j]
            for n in range(u64(count)):
                work[_Z, n] = _within_reach(z[j, first + n] * own[2, first + n])
            for n in range(u64(count)):
                work[_BREADTH, n] = breadth * own[0, first + n]
                work[_STEP, n] = step * own[1, first + n]
            _judge_batch((count + 15) // 16 * 16, law, work)
            _fill(weights[j, origin:], work[MASS], np.int64(0), count)
            _fill(z[j, origin:], work[_Z], np.int64(0), count)
            for k in (OBSERVED, SOUND, SCORE):
                for n in range(u64(count)):
                    totals[k, first + n] += work[k, n]
    return totals


@kernel
def whiten_side_by_side(
    data: Array, fit: Array, unit: Array, weights: Array, along: Array, z: Array
) -> Array:
    """As `whiten`. Returns each row's weighted energy, and the freedom that its solve took."""
    totals = np.zeros((2, len(unit)), f32)
    energy, taken = totals[0], totals[1]
    for j in range(len(data)):
        x, fitted, weight, lent, out = data[j], fit[j], weights[j], along[j], z[j]
        for n in range(len(x)):
            out[n] = _within_reach(f32((x[n] - fitted[n]) * unit[n]))
        for n in range(len(x)):
            energy[n] += weight[n] * out[n] * out[n] if weight[n] > 0 else f32(0)
            taken[n] += weight[n] * lent[n]
    return totals


@kernel
def _within_reach(z: np.float32) -> np.float32:
    return f32(FARTHEST) if abs(z) > f32(FARTHEST) else z


@kernel
def _fill(target: Array, source: Array, origin: int, count: int) -> None:
    for j in range(u64(count if len(source) else 0)):
        target[j] = source[u64(origin) + j]


@kernel
def _piece(starts: Array, row: int, origin: int, count: int) -> Piece:
    """What the batch of `count` entries from `origin` holds of a row."""
    low, high = max(starts[row], origin), min(starts[row + 1], origin + count)
    return Piece(high - low, low - origin, low - starts[row], low)


@kernel
def _lay_out(
    work: Array, piece: Piece, index: Array | None, own: Array, traits: Array, law: Array
) -> None:
    count, at, within, entry = piece
    kept, breadth, step = own[KEPT], own[BREADTH], law[3] * own[STEP]
    for j in range(u64(count)):
        column = u64(within) + j if index is None else u64(index[u64(entry) + j])
        work[_KEPT, u64(at) + j] = kept * traits[KEPT, column]
        work[_BREADTH, u64(at) + j] = breadth * traits[BREADTH, column]
        work[_STEP, u64(at) + j] = step * traits[STEP, column]
        work[_VARIES, u64(at) + j] = traits[VARIES, column]


@kernel
def _add_up(
    work: Array, piece: Piece, index: Array | None, row: Array, columns: Array, waiting: Array
) -> None:
    """The same entries, once weighed. Two of the columns' totals wait for the row's end."""
    count, at, within, entry = piece
    observed = sound = mass = freedom = energy = score = second = fourth = f32(0)
    for j in range(u64(at), u64(at + count)):
        varies = work[_VARIES, j]
        observed, sound = observed + work[OBSERVED, j], sound + work[SOUND, j]
        mass, score = mass + work[MASS, j], score + work[SCORE, j]
        freedom += work[FREEDOM, j] * varies
        energy += work[ENERGY, j] * varies
        second += work[SECOND, j] * varies
        fourth += work[SECOND, j] * work[SECOND, j] * varies
    totals = observed, sound, mass, freedom, energy, score, second, fourth
    for k in range(ROW_TOTALS):
        row[k] += totals[k]
    for k in range(FREEDOM):
        for j in range(u64(count)):
            column = u64(within) + j if index is None else u64(index[u64(entry) + j])
            columns[k, column] += work[k, u64(at) + j]
    for k in range(2):
        for j in range(u64(count)):
            waiting[k, u64(within) + j] = work[FREEDOM + k, u64(at) + j]


@kernel
def _end_row(
    waiting: Array, last: Piece, index: Array | None, varies: np.float32, row: Array, columns: Array
) -> None:
    """A column's energy is relative to the rows', so that no change is counted twice."""
    count, entry = last.in_row + last.length, last.in_tile - last.in_row
    for k in range(2 if row[ENERGY] > 1e-30 else 0):
        share = f32(varies * row[FREEDOM] / row[ENERGY]) if k else varies
        for j in range(u64(count)):
            column = j if index is None else u64(index[u64(entry) + j])
            columns[FREEDOM + k, column] += share * waiting[k, j]
