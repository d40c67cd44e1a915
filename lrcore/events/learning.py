"""Learns a `Watch` from a sample of a table that may hold faults itself."""

from collections.abc import Sequence

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE
from lrcore.engine.blocks import Array
from lrcore.events import kernels
from lrcore.events.episodes import BLOCK, habits, sound_rows
from lrcore.events.metrics import BROAD_FLOOR, agreeing, held_out, mended
from lrcore.events.tails import Tail
from lrcore.events.watch import (
    LONG_SPAN,
    LONGEST_REPEAT,
    SHORT_SPAN,
    STRAY,
    Watch,
    filled,
    repeats,
    roughness,
    standardised,
    tame,
)

SAMPLE_ENTRIES = 1 << 19
WINDOWS = 16
# Added to a column's variance, which is 1: for rounding, for ties, and for few rows a column.
CLOSE_FLOOR, TIES_FLOOR, SCARCE_FLOOR = 1e-5, 0.1, 0.03
# The share of the values that may be faults, and the heaviest tail that is taken for normal.
OF_ENTRIES, OF_SAMPLES, OF_TIMES, OF_MEANS = (0.01, 0.7), (0.05, 0.4), (0.02, 0.4), (0.04, 0.7)
CALM = 0.92  # The share of the long means that teach: the rest may be faults too faint to be known.
SHORTEST_STUCK = 6  # Repeats.
RECURRING = 3  # Times that a repeat must happen to be normal.


def sample(shape: tuple[int, int]) -> list[slice]:
    """The rows to learn from."""
    height, rows = shape[0], int(np.clip(SAMPLE_ENTRIES // shape[1], 4096, 16384))
    if height <= 1.5 * rows:
        return [slice(0, height)]
    length, share = rows // WINDOWS // BLOCK * BLOCK, height // WINDOWS
    # Unevenly, or they could all fall at one time of day.
    starts = (k * share + int(k * 0.618034 % 1 * (share - length)) for k in range(WINDOWS))
    return [slice(start, start + length) for start in starts]


def learn_watch(windows: Sequence[Array], ordered: bool) -> Watch:
    values = np.vstack(windows)
    seen = ~np.isnan(values).all(axis=1)
    values = values[seen] if seen.any() else values[:1]
    (height, width), in_time = values.shape, ordered and len(values) >= LONG_SPAN
    centre, unit, ties = _units(values)
    table, gaps = standardised(values, centre, unit)
    floor, scarce = CLOSE_FLOOR + TIES_FLOOR * ties**2, SCARCE_FLOOR * (width / height) ** 2
    close_floor = floor + min(scarce, 1)

    # In time, the faults that could teach their own shape are those that last.
    (core, kept), sound = agreeing(table), np.ones(height, bool)
    close, taught = mended(table, gaps, kept, close_floor)
    if in_time:
        # Each entry's residual given its row as mended, so that none leaks to another column.
        own = (taught - close.mean) @ close.precision + (table - taught) * np.diag(close.precision)
        kept = sound = sound_rows(table, own)
    close, residuals, _ = held_out(taught, table, kept, sound, close_floor)
    _stop_leaks(residuals, close.precision)
    residuals[gaps] = np.nan
    tails = Tail.of(residuals[sound] ** 2, *OF_ENTRIES, least=0.05)
    jumps = np.maximum(np.sqrt(tails.at(_among(width))), habits(residuals) * in_time)
    limits = [jumps * np.sqrt(np.diag(close.precision))]

    table -= close.mean
    table[gaps] = 0
    pull = filled(table, gaps, close.precision)
    tame(table, pull, close.precision, tails)
    broad, _, distances = held_out(table, table, kept, sound, BROAD_FLOOR)
    metrics = [
        close._replace(mean=0 * close.mean),
        core._replace(mean=core.mean - close.mean),
        broad,
    ]
    far = [Tail.of(distances[sound, None], *(OF_TIMES if in_time else OF_SAMPLES), least=0.05)]
    if in_time:
        fine = (floor + min(scarce * LONG_SPAN**2, 1)) / LONG_SPAN
        weights = (tails.base * np.diag(close.precision)).astype(np.float32) ** -0.5
        shifted = kernels.largest(kernels.running_means(pull, LONG_SPAN), weights)
        calm = sound & (shifted <= np.quantile(shifted[sound], CALM))
        for span, kept in (SHORT_SPAN, sound), (LONG_SPAN, calm):
            means = kernels.running_means(table, span)
            metric, residuals, distances = held_out(means, means, kept, sound, fine)
            metrics.append(metric)
            far.append(Tail.of(distances[sound, None], *OF_MEANS, least=0.05, alike=span // 4))
        every = np.flatnonzero(sound)[:: LONG_SPAN // 4]
        shifts = Tail.of(residuals[every] ** 2, *OF_MEANS, least=0.5, alike=2)
        noise = Tail.of(
            roughness(pull, close.precision, tails)[every], *OF_MEANS, least=0.1, alike=2
        )
        limits += [
            np.sqrt(shifts.at(_among(width)) * np.diag(metric.precision)),
            noise.at(_among(width)),
            _stuck_limits(values),
        ]
    return Watch(
        ordered,
        centre + close.mean * unit,
        unit,
        np.array([metric.mean for metric in metrics]),
        np.array([metric.precision for metric in metrics]),
        np.array(tails),
        np.concatenate(far, axis=1),
        np.array(limits),
    )


def _stop_leaks(residuals: Array, precision: Array) -> None:
    """A lone stray entry shows in the residuals of its whole row, and would fatten every tail."""
    roots, worst = np.sqrt(np.diag(precision)), np.abs(residuals).argmax(axis=1)
    sizes = residuals[np.arange(len(worst)), worst]
    rows = np.flatnonzero(np.abs(sizes) > STRAY)
    leaks = precision / np.outer(roots, roots) - np.eye(len(roots), dtype=np.float32)
    rest = residuals[rows] - sizes[rows, None] * leaks[worst[rows]]
    lone = np.count_nonzero(np.abs(rest) > STRAY, axis=1) == 1
    residuals[rows[lone]] = rest[lone]


def _among(count: int) -> float:
    """The deviations at which the largest of so many is as rare as `DEFAULT_SCORE`."""
    return float(np.sqrt(DEFAULT_SCORE**2 + 2 * np.log(count)))


def _units(values: Array) -> tuple[Array, Array, Array]:
    """Each column's median, its deviation but for a few wild values, and its share of ties."""
    ranked = np.sort(np.ascontiguousarray(values.T), axis=1)
    counts, each = np.count_nonzero(ranked == ranked, axis=1), np.arange(len(ranked))
    last = np.maximum(counts - 1, 0)
    wild = np.minimum(1 + counts // 1000, last // 4)
    least, low, centre, high, most = (
        ranked[each, at][:, None].astype(np.float64)
        for at in (0 * last, wild, last // 2, last - wild, last)
    )
    low, high = np.where(high > low, (low, high), (least, most))
    size, shares = np.where(high > low, high / 2 - low / 2, 1), 1 / np.maximum(counts, 1)
    off = np.clip(ranked, low, high)
    off -= centre
    off /= size
    off[np.isnan(off)] = 0
    spread = np.einsum("ij,ij->i", off, off) * shares - (off.sum(axis=1) * shares) ** 2
    unit = np.where(counts, np.sqrt(np.maximum(spread, 0)) * size[:, 0], np.nan)
    ties = np.count_nonzero(ranked == centre, axis=1) * shares
    return centre[:, 0], unit, np.where(counts, ties, 1)


def _stuck_limits(values: Array) -> Array:
    """Well past the longest repeat that recurs. A column that mostly rests is never stuck."""
    counts = repeats(values, whole=False)
    # Each run passes through every length up to its own.
    usual = np.zeros(values.shape[1])
    for column in np.flatnonzero(counts.any(axis=0)):
        reached = np.bincount(counts[:, column].astype(int))[1:LONGEST_REPEAT]
        usual[column] = np.count_nonzero(reached >= RECURRING)
    limits = SHORTEST_STUCK + 4 * usual
    rests = np.mean(counts >= limits, axis=0) > 0.3
    return np.where((limits > LONGEST_REPEAT) | rests, np.inf, limits)
