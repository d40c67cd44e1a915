"""The last word on what is replaced, in columns that are amounts: skewed, or mostly at one value.

Both stages take a miss to be as large at any level, and either way. An amount misses by a factor,
and one that rests at 0 leaves it by a leap, so their sound values look like outliers. Here each
such column gets the scale on which its misses are even, and fences on that scale. Arrays are rows x
columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lrcore.engine.blocks import Array
from lrcore.normal.amounts import DECILE, KNEE, Scale, counts, is_evener, quantiles, scale_of
from lrcore.normal.factors import Factors
from lrcore.normal.patch import Mended, Patch

FEWEST_ROWS, MOST_ROWS, MOST_ENTRIES = 12, 4096, 1 << 17
WIDEST_FENCE = 6.5  # Deviations, in data that shows no errors.
TAIL = 2.6  # Deviations past the last few of a tail,
APART = 8.0, 25.0  # but within these factors of them.
LEAP = 0.2  # The least deviation, over the miss that is usual.
DISOWNED = 0.7  # The share of a column that is suspected.
LOST = 0.4  # And that of a row.
FEW_CASES = 12  # With so many, the fences are twice as wide.
WORTH_LEARNING = 1e-4  # The share of a wide table that must be spared.


class Fences(NamedTuple):
    """A suspect whose miss lies between them is sound. They are NaN where a column needs none."""

    amounts: Scale
    low: Array
    high: Array
    ceiling: Array  # Of the values themselves, on that scale, whatever was expected.
    rests: Array  # At its origin, which is then always sound.

    def spares(self, values: Array, expected: Array, columns: Array, lost: Array) -> Array:
        """Of single entries. Where a row is `lost`, what is expected in it is a guess."""
        scale, low, high = self.amounts.part(columns), self.low[columns], self.high[columns]
        misses, doubt = scale.misses(values, expected), lost * np.log(APART[0])
        # A linear fit falls short of the highest amounts, and the more so the higher they are.
        short = np.log(np.maximum(scale.amounts(expected) * KNEE, 1)) * np.minimum(high, 1)
        between = (low - doubt <= misses) & (misses <= high + short + doubt)
        between &= scale.misses(values, scale.origin) <= self.ceiling[columns]
        return np.asarray(between | self.rests[columns] & (values == scale.origin))


class Sparing(NamedTuple):
    error_share: float  # Of a typical column: what is plainly wrong.
    fences: Fences | None  # If the sample lacked some columns, each span of rows finds its own.

    def applied(
        self, found: Mended, patch: Patch, columns: slice, factors: Factors, ordered: bool
    ) -> Mended:
        """`columns` are the patch's, in the table."""
        i, j = np.nonzero(found.outliers)
        fences, at = self.fences, j + columns.start
        if not fences and i.size:
            used, at = np.unique(j, return_inverse=True)
            sample = _Sample.of([patch.part(slice(None), used)], factors, ordered, MOST_ROWS)
            fences = _fences(sample, self.error_share)
        if not fences:
            return found
        spared = fences.spares(
            patch.data[i, j],
            found.values[i, j],
            at,
            _lost(patch.data, patch.outliers, self.error_share)[i],
        )
        outliers = found.outliers.copy()
        outliers[i[spared], j[spared]] = False
        return found._replace(outliers=outliers)


def learn_sparing(patches: Sequence[Patch], factors: Factors, ordered: bool) -> Sparing | None:
    """None if the table has no use for it."""
    if factors.exact(patches[0]).all():
        return None
    width = patches[0].data.shape[1]
    sample = _Sample.of(patches, factors, ordered, min(max(MOST_ENTRIES // width, 320), MOST_ROWS))
    if not (fences := _fences(sample, 0.0)):
        return None
    i, j = np.nonzero(sample.suspects)
    spared = fences.spares(sample.data[i, j], sample.fit[i, j], j, np.zeros(len(i), bool))
    seen = counts(sample.data)
    shares = np.sort(
        (np.bincount(j[~spared], minlength=width) / np.maximum(seen, 1))[(seen > 0) & ~fences.rests]
    )
    errors = float(shares[(len(shares) - 1) // 2]) if len(shares) > 2 else 0.0
    if width < factors.width:
        return Sparing(errors, None) if spared.sum() > WORTH_LEARNING * seen.sum() else None
    fences = _fences(sample, errors) if errors else fences
    return Sparing(errors, fences) if fences else None


class _Sample(NamedTuple):
    data: Array
    suspects: Array
    fit: Array
    between: Array  # The mean of the sound neighbours in time; it has no rows if there is no order.
    freedom: Array  # The share of each column's misses that the fit has not taken in.
    exact: Array

    @classmethod
    def of(cls, patches: Sequence[Patch], factors: Factors, ordered: bool, most: int) -> "_Sample":
        step, parts = 1 + sum(len(patch.data) for patch in patches) // most, []
        for patch in patches:
            rows, every = np.arange(0, len(patch.data), step), slice(None)
            own, mirrored = (
                patch.part(rows, every),
                np.pad(np.arange(len(patch.data)), 1, "reflect"),
            )
            beside = rows if ordered else rows[:0]
            before, after = (patch.part(mirrored[beside + k], every).sound for k in (0, 2))
            parts.append((own.data, own.outliers, own.low_rank, before / 2 + after / 2))
        data, suspects, fit, between = map(np.vstack, zip(*parts, strict=True))
        freedom = 1 - np.minimum(factors.leverages(patches[0]), 0.75)
        return cls(data.astype(float), suspects, fit, between, freedom, factors.exact(patches[0]))

    def part(self, columns: Array) -> "_Sample":
        return _Sample(*(own[..., columns] for own in self))


def _lost(data: Array, suspects: Array, errors: float) -> Array:
    """The rows that are suspected in far more columns than errors would account for."""
    count = np.count_nonzero(suspects, axis=1)
    return np.asarray((count > 2) & (count > (LOST + errors) * counts(data.T)))


def _fences(sample: _Sample, errors: float) -> Fences | None:
    if len(sample.data) < FEWEST_ROWS:
        return None
    # Where the fit disowns most of a column, it is the fit that is in doubt.
    disowned = sample.suspects.sum(axis=0) > DISOWNED * counts(sample.data)
    sample = sample._replace(suspects=sample.suspects & ~disowned)
    scale, rests, is_amount = scale_of(sample.data, np.where(sample.suspects, np.nan, sample.data))
    if not (chosen := np.flatnonzero(is_amount & ~sample.exact | disowned)).size:
        return None
    found, needed = _fences_of(sample.part(chosen), scale.part(chosen), rests[chosen], errors)
    needed |= disowned[chosen]
    low, high, ceiling = limits = np.full((3, len(rests)), np.nan)
    limits[:, chosen[needed]] = found[:, needed]
    return Fences(scale, low, high, ceiling, rests & ~np.isnan(high)) if needed.any() else None


def _fences_of(sample: _Sample, scale: Scale, rests: Array, errors: float) -> tuple[Array, Array]:
    """The two fences and the ceiling, stacked; and which of these columns need them."""
    data = np.where(rests & (sample.data == scale.origin), np.nan, sample.data)
    cases, expected = counts(data), errors * counts(sample.data)
    by_chance = 1.5 * expected + 2 * np.sqrt(expected)  # Errors that one column may have.
    suspects = sample.suspects & (~rests | (sample.suspects.sum(axis=0) <= by_chance))
    # The more errors there plainly are, the less it takes to believe in one more.
    breadth = min(1 + np.sqrt(-2 * np.log(max(errors, 1e-9))), WIDEST_FENCE)
    misses = scale.misses(data, sample.fit)
    below, above = _limits(misses, suspects, breadth / np.sqrt(sample.freedom))
    within = (below <= misses) & (misses <= above)
    above = np.fmin(above, _end_of_tail(np.where(within, misses, np.nan)))
    if sample.between.size:
        in_time = _limits(scale.misses(data, sample.between), suspects, breadth)
        below, above = np.fmax(below, in_time[0]), np.fmin(above, in_time[1])
    ceiling = _end_of_tail(np.where(within, scale.misses(data, scale.origin), np.nan))
    if not errors:  # That a column leaves its rest is then no sign of one.
        above = np.where(rests, np.fmax(above, ceiling - np.log(APART[0])), above)
    # Next to no cases say nothing, but a constant other than 0 is itself a measure.
    unknown = np.where(scale.origin == 0, np.inf, np.log1p(3 / KNEE))
    limits = np.where(cases > 2, [below, above, ceiling], [-unknown, unknown, unknown])
    # A column that leaves its rest no more often than the others go wrong is a constant.
    is_lively = (expected < 1) | (cases > by_chance)
    return limits, np.where(rests, is_lively, is_evener(misses, data, sample.fit, scale, within))


def _limits(misses: Array, suspects: Array, breadth: Array | float) -> tuple[Array, Array]:
    """From the entries that no one suspects, and then from all that lie within those limits: a
    tail that runs on from the rest is taken in, and errors that stand apart are not."""
    within = ~np.isnan(misses) & ~suspects
    for _ in range(3):
        low, middle, high = quantiles(np.where(within, misses, np.nan), 0.1, 0.5, 0.9)
        reach = breadth * (1 + FEW_CASES / np.maximum(within.sum(axis=0), 1))
        down, up = (
            np.maximum([middle - low, high - middle], DECILE * LEAP * np.abs(middle)) / DECILE
        )
        below, above = np.minimum(middle, 0) - reach * down, np.maximum(middle, 0) + reach * up
        within = (below <= misses) & (misses <= above)
    return below, above


def _end_of_tail(misses: Array) -> Array:
    """Most tails are thinner than the middle of their column suggests, so they are followed on
    from near their own end, at the slope that they have there."""
    ordered, count = np.sort(misses, axis=0), counts(misses)
    top = np.maximum(count - np.maximum(count // 100, 3), 0)
    ranks = np.stack([2 * top // 3, top])
    (inner, outer), normal = np.take_along_axis(ordered, ranks, 0), ndtri((ranks + 1) / (count + 2))
    slope = (outer - inner) / np.maximum(normal[1] - normal[0], 0.1)
    reach = np.clip(TAIL * slope, *np.log(APART)) * (1 + FEW_CASES / 4 / np.maximum(count, 1))
    return np.asarray(np.maximum(outer, 0) + reach)
