"""The entry-by-entry work of the model: each residual is weighed as noise against outlier.

Arrays of entries are one long row, in which row i is `starts[i]:starts[i + 1]`. `index` gives each
entry's column, or is empty where every row is whole.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine import lanes
from lrcore.engine.blocks import Array
from lrcore.engine.compiled import inlined, kernel
from lrcore.engine.lanes import WIDTH, Lanes, greatest, least, load, store, where

f32 = np.float32
# What describes a line. An entry's value is the product of its row's and its column's.
TRAITS = 6
UNIT, KEPT, BREADTH, PER_LEVEL, VARIES, STEP = range(TRAITS)
# What is summed for each line, and then for the rows alone.
OBSERVED, SOUND, MASS, FREEDOM, ENERGY, SCORE, SECOND, FOURTH = range(8)
COLUMN_TOTALS, ROW_TOTALS = ENERGY + 1, FOURTH + 1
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


class Terms(NamedTuple):
    """What some entries add to their lines' totals."""

    observed: Lanes
    sound: Lanes
    mass: Lanes
    freedom: Lanes
    energy: Lanes
    score: Lanes
    second: Lanes
    pull: Lanes


Pair = tuple[Array, Array]  # For the rows, and for the columns.
Law = tuple[float, float, float, float]  # The tails, the two laws' heights, and the parts.


@inlined
def _log2(x: Lanes) -> Lanes:
    """To 2e-5."""
    whole, m = lanes.exponent(x), lanes.mantissa(x) - 1
    low = 1.442699 + m * (-0.721236 + m * 0.480072)
    high = -0.365934 + m * (0.314744 + m * -0.204413)
    return whole + m * (low + m * m * m * high)


@inlined
def _exp2(x: Lanes) -> Lanes:
    """For x <= 0; anything under 2**-60 is 0, or products with it would be slow subnormals."""
    whole = lanes.floor(x)
    r = x - whole
    near = 1 + r * 0.693018 + r * r * (0.241445 + r * (0.051953 + r * 0.013584))
    return where(x > -60, lanes.scaled(near, whole), 0)


@inlined
def _own_pull(weight: Lanes, lent: Lanes) -> Lanes:
    """The share of an entry's residual that its own pull on a line's solve has left."""
    return greatest(1 - weight * lent, LEAST_KEPT)


@inlined
def _weighed(
    z: Lanes, left: Lanes, spread: Lanes, growth: Lanes, breadth: Lanes, step: Lanes, law: Law
) -> Terms:
    """Without the entry, its residual would be `z / left`, and its variance `spread / left`."""
    tails, noise_height, outlier_height, parts = law
    residual, observed = where(z == z, z, 0), where(z == z, 1, 0)
    per_tail, per_left, finest = 1 / tails, 1 / left, STEP_SHARE * step
    miss = least(lanes.size(residual) * per_left, FARTHEST)
    unseen, variance = miss * miss, greatest(spread * per_left, finest * finest)
    per_variance, deviation = 1 / variance, lanes.root(variance)
    square, breadth = unseen * per_variance, OUTLIER_BREADTH * (breadth + deviation)
    grown = 1 + square * per_tail
    as_noise = noise_height * deviation * per_variance * _exp2(-(tails + 1) / 2 * _log2(grown))
    as_outlier = outlier_height * breadth / (breadth * breadth + unseen)
    if parts > 1:  # In the plane, both laws are these, squared.
        as_noise, as_outlier = as_noise * as_noise, greatest(as_outlier * as_outlier, LEAST_DENSITY)
    density = as_noise + as_outlier
    good = observed * as_noise / density
    # Counts are skewed, so less weight for a residual of one step would bias them.
    widened = variance + step * step
    weight = good * ((1 + per_tail) * widened / ((widened + unseen * per_tail) * growth))
    pull, second = weight * residual, where(good > 0.5, square / grown, 0)
    score = observed * _log2(density)
    return Terms(observed, good, weight, good * left, pull * residual, score, second, pull)


@inlined
def _add(totals: Array, row: int, at: int, terms: Lanes) -> None:
    store(totals, row, at, load(totals, row, at) + terms)


@kernel
def whiten(data: Array, fit: Array, by_row: Array, by_column: Array, z: Array) -> None:
    """The residuals in units of the noise. The three arrays are matrices here."""
    for i in range(len(data)):
        x, fitted, out, unit = data[i], fit[i], z[i], by_row[i]
        for j in range(len(x)):
            value = f32((x[j] - fitted[j]) * (unit * by_column[j]))
            out[j] = f32(FARTHEST) if abs(value) > f32(FARTHEST) else value


@kernel
def judge(
    entries: Residuals,
    starts: Array,
    index: Array,
    lines: Pair,
    law: Array,
    out: Pair,
    totals: Pair,
) -> None:
    """Fill `out` with the weights and the pulls, and add to the totals. `lines` are traits.

    The columns' traits and totals are as wide as whole lanes, and have as many rows again to work
    in: there, one row's columns are laid side by side, and two terms wait for its end.
    """
    (z, growths, alongs, acrosses, befores), (weights, pulls) = entries, out
    (row_traits, traits), (rows, columns) = lines, totals
    shape = law[0], law[1], law[2], law[4]
    first_trait, first_total = (TRAITS, COLUMN_TOTALS) if len(index) else (0, 0)
    waiting, none, one = 2 * COLUMN_TOTALS, lanes.each(0), lanes.each(1)
    for i in range(len(rows)):
        start, count = starts[i], starts[i + 1] - starts[i]
        for j in range(count if len(index) else 0):
            for k in range(TRAITS):
                traits[TRAITS + k, j] = traits[k, index[start + j]]
        own_kept, own_breadth = row_traits[i, KEPT], row_traits[i, BREADTH]
        own_step = law[3] * row_traits[i, STEP]
        observed = sound = mass = freedom = energy = score = second = fourth = none
        for j in range(0, count, WIDTH):
            at = start + j
            left = own_kept * load(traits, first_trait + KEPT, j)
            spread = growth = greatest(load(growths, 0, at), 1) if growths.size else one
            if alongs.size:
                before, along = load(befores, 0, at), load(alongs, 0, at)
                across = load(acrosses, 0, at) if acrosses.size else none
                by_row, by_column = _own_pull(before, along), _own_pull(before, across)
                left *= by_row * by_column
                spread = (growth * by_row + along) * (by_column + across)
            residual = where(lanes.positions() < count - j, load(z, 0, at), np.nan)
            breadth = own_breadth * load(traits, first_trait + BREADTH, j)
            step = own_step * load(traits, first_trait + STEP, j)
            terms = _weighed(residual, left, spread, growth, breadth, step, shape)
            store(weights, 0, at, terms.mass)  # What spills over, the next row replaces.
            store(pulls, 0, at, terms.pull)
            _add(columns, first_total + OBSERVED, j, terms.observed)
            _add(columns, first_total + SOUND, j, terms.sound)
            _add(columns, first_total + MASS, j, terms.mass)
            store(columns, waiting, j, terms.freedom)
            store(columns, waiting + 1, j, terms.energy)
            varies = load(traits, first_trait + VARIES, j)
            observed, sound = observed + terms.observed, sound + terms.sound
            mass, score = mass + terms.mass, score + terms.score
            freedom, energy = freedom + terms.freedom * varies, energy + terms.energy * varies
            second += terms.second * varies
            fourth += terms.second * terms.second * varies
        rows[i, OBSERVED], rows[i, SOUND] = lanes.total(observed), lanes.total(sound)
        rows[i, MASS], rows[i, SCORE] = lanes.total(mass), lanes.total(score)
        rows[i, FREEDOM], rows[i, ENERGY] = lanes.total(freedom), lanes.total(energy)
        rows[i, SECOND], rows[i, FOURTH] = lanes.total(second), lanes.total(fourth)
        # A column's energy is relative to the rows', so that no change is counted twice.
        counts = row_traits[i, VARIES]
        share = counts * rows[i, FREEDOM] / rows[i, ENERGY]
        for j in range(0, count if rows[i, ENERGY] > 1e-30 else 0, WIDTH):
            _add(columns, first_total + FREEDOM, j, counts * load(columns, waiting, j))
            _add(columns, first_total + ENERGY, j, share * load(columns, waiting + 1, j))
        for j in range(count if len(index) else 0):
            for k in range(COLUMN_TOTALS):
                columns[k, index[start + j]] += columns[COLUMN_TOTALS + k, j]
                columns[COLUMN_TOTALS + k, j] = 0


@kernel
def judge_side_by_side(
    entries: Residuals, own: Array, others: Array, laws: tuple[Array, Array], totals: Array
) -> None:
    """As `judge`, against a fixed `v`, with arrays of columns x rows. It replaces the `weights`,
    multiplies `z` by them, and adds to the rows' `totals`.

    `own` holds each row's breadth, its step, a factor for its `z`, and which of the `laws` gives
    its heights; `others` the columns' first two.
    """
    (z, growths, alongs, _, weights), (law, other) = entries, laws
    for j in range(len(z)):
        column_breadth, column_step = others[0, j], law[3] * others[1, j]
        for n in range(0, z.shape[1], WIDTH):
            growth = greatest(load(growths, j, n), 1) if growths.size else lanes.each(1)
            along = load(alongs, j, n)
            left = _own_pull(load(weights, j, n), along)
            residual = _within_reach(load(z, j, n) * load(own, 2, n))
            breadth, step = column_breadth * load(own, 0, n), column_step * load(own, 1, n)
            second = load(own, 3, n) > 0
            shape = law[0], where(second, other[1], law[1]), where(second, other[2], law[2]), law[4]
            terms = _weighed(residual, left, growth * left + along, growth, breadth, step, shape)
            store(weights, j, n, terms.mass)
            store(z, j, n, terms.pull)
            _add(totals, OBSERVED, n, terms.observed)
            _add(totals, SOUND, n, terms.sound)
            _add(totals, SCORE, n, terms.score)


@kernel
def whiten_side_by_side(
    data: Array, fit: Array, unit: Array, weights: Array, along: Array, z: Array
) -> Array:
    """As `whiten`. Returns each row's weighted energy, and the freedom that its solve took."""
    totals = np.zeros((2, len(unit)), f32)
    for j in range(len(data)):
        x, fitted, out = data[j], fit[j], z[j]
        for n in range(len(x)):
            out[n] = (x[n] - fitted[n]) * unit[n]
        for n in range(0, len(x), WIDTH):
            weight, residual = load(weights, j, n), _within_reach(load(z, j, n))
            store(z, j, n, residual)
            _add(totals, 0, n, where(weight > 0, weight * residual * residual, 0))
            _add(totals, 1, n, weight * load(along, j, n))
    return totals


@inlined
def _within_reach(z: Lanes) -> Lanes:
    return where(lanes.size(z) > FARTHEST, FARTHEST, z)
