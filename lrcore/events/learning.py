"""Learns a `Watch` from a sample of a table that may hold faults itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE
from lrcore.engine.blocks import Array
from lrcore.events import kernels
from lrcore.events.runs import stretches
from lrcore.events.tails import Tail
from lrcore.events.watch import (
    LONGEST_REPEAT,
    SPANS,
    TAMED,
    Watch,
    filled,
    repeats,
    standardised,
)

SAMPLE_ENTRIES = 1 << 19
WINDOWS = 16
KEPT = 0.8  # The share of the rows that must agree.
BROAD_FLOOR = 0.1  # Added to each column's variance, which is 1, so that no fine relation counts.
CLOSE_FLOOR = 1e-5
TIES = 0.1
SCARCE = 0.03
FOLDS = 4
BLOCK = 16  # Rows, which are sound or not together.
ASTRAY = 2.0  # Times a usual block's size.
RECURRING = 3  # Times that something must happen to be normal.
ALIKE = 0.85  # The cosine between two episodes of one regime.
GLANCE = 1024  # Rows that a median is taken from.
COLUMN_RAREST, ROW_RAREST = 0.01, 0.02
COLUMN_HEAVIEST, ROW_HEAVIEST, MEAN_HEAVIEST = 1.0, 0.4, 0.2
SHORTEST_STUCK = 6


class Metric(NamedTuple):
    mean: Array
    precision: Array

    @classmethod
    def of(cls, rows: Array, floor: Array | float) -> "Metric":
        return cls.of_moments(_moments(rows), floor)

    @classmethod
    def of_moments(cls, moments: Array, floor: Array | float) -> "Metric":
        moments = moments / max(moments[-1, -1], 1)
        mean = moments[-1, :-1]
        spread = moments[:-1, :-1] - np.outer(mean, mean) + np.eye(len(mean)) * floor
        return cls(mean.astype(np.float32), np.linalg.inv(spread).astype(np.float32))

    def distances(self, table: Array) -> Array:
        off = table - self.mean
        return np.asarray(np.einsum("ij,ij->i", off, off @ self.precision))


def sample(shape: tuple[int, int]) -> list[slice]:
    """The rows to learn from."""
    height, rows = shape[0], int(np.clip(SAMPLE_ENTRIES // shape[1], 4096, 16384))
    if height <= 1.5 * rows:
        return [slice(0, height)]
    length = rows // WINDOWS // BLOCK * BLOCK
    # Unevenly, or they could all fall at one time of day.
    places = (np.arange(WINDOWS) + (np.arange(1, WINDOWS + 1) * 0.618034) % 1 * 0.5) / WINDOWS
    starts = np.minimum(
        (places * height).astype(int), np.arange(1, WINDOWS + 1) * height // WINDOWS - length
    )
    return [slice(start, start + length) for start in starts.tolist()]


def learn_watch(windows: Sequence[Array], ordered: bool) -> Watch:
    values = np.vstack(windows)
    seen = ~np.isnan(values).all(axis=1)
    values = values[seen] if seen.any() else values[:1]
    (height, width), ordered = values.shape, ordered and len(values) >= 2 * BLOCK
    centre, unit, ties = _units(values)
    table, gaps = standardised(values, centre, unit)
    floor = CLOSE_FLOOR + TIES * ties**2
    scarce = min(SCARCE * (width / height) ** 2, 1)

    agreeing = _agreeing(table)
    close, mended = _close_metric(table, gaps, agreeing, floor + scarce, 3 + 2 * int(gaps.any()))
    sound = np.ones(height, bool)
    if ordered:
        sound = _sound(table, (table - close.mean) @ close.precision, gaps)
        agreeing = sound & _agreeing(table, sound)
    kept = sound if ordered else agreeing
    close, pull, _ = _held_out(mended, table, kept, sound, floor + scarce)
    squares = np.where(gaps, np.nan, pull**2)[sound]
    residuals = Tail.of(squares, COLUMN_RAREST, COLUMN_HEAVIEST, 0.05)
    roots = np.sqrt(np.diag(close.precision))
    shift = close.mean * np.nan_to_num(unit)
    table -= close.mean
    table[gaps] = 0
    empty = np.empty(0)
    watch = Watch(
        ordered,
        centre + shift,
        unit,
        empty,
        close.precision[None],
        np.array(residuals),
        empty,
        empty,
    )
    pull = filled(table, gaps, close.precision)
    kernels.tame(table, pull, close.precision, watch.taming(), TAMED)

    broad, _, distances = _held_out(table, table, agreeing, sound, BROAD_FLOOR)
    metrics = [Metric(0 * close.mean, close.precision), broad]
    rarest = ROW_RAREST if ordered else 0.05
    tails = [Tail.of(distances[sound, None], rarest, ROW_HEAVIEST, 0.05)]
    limits = [np.sqrt(residuals.at(_among(width))) * roots]
    if ordered:
        for span in SPANS:
            means = kernels.running_means(table, span)
            kept = sound & (kernels.running_means(_column(~agreeing), span)[:, 0] < 0.5)
            own = (floor + min(scarce * span**2, 1)) / span + MEAN_FLOOR
            metric, pulled, distances = _held_out(means, means, kept, sound, own)
            metrics.append(metric)
            tails.append(Tail.of(distances[sound, None], rarest, MEAN_HEAVIEST, 0.05, span // 4))
        shifts = Tail.of(pulled[sound][::4] ** 2, ROW_RAREST, MEAN_HEAVIEST, 0.5, 2)
        limits.append(np.sqrt(shifts.at(_among(width)) * np.diag(metric.precision)))
        noise = Tail.of(watch.roughness(pull)[sound][::4], ROW_RAREST, MEAN_HEAVIEST, 0.2, 2)
        limits += [np.sqrt(noise.at(_among(width))), _stuck_limits(values)]
    return watch._replace(
        means=np.array([metric.mean for metric in metrics]),
        precisions=np.array([metric.precision for metric in metrics]),
        distances=np.concatenate(tails, axis=1),
        limits=np.array(limits),
    )


MEAN_FLOOR = 0.0


def _column(flags: Array) -> Array:
    return flags[:, None].astype(np.float32)


def _among(count: int) -> float:
    """The deviations at which the largest of so many is as rare as `DEFAULT_SCORE`."""
    return float(np.sqrt(DEFAULT_SCORE**2 + 2 * np.log(count)))


def _units(values: Array) -> tuple[Array, Array, Array]:
    """Each column's median, its deviation but for a few wild values, and its share of ties."""
    ranked = np.sort(np.ascontiguousarray(values.T), axis=1).astype(np.float64)
    counts, each = np.sum(~np.isnan(ranked), axis=1), np.arange(len(ranked))
    last = np.maximum(counts - 1, 0)
    wild = np.minimum(1 + counts // 1000, last // 4)
    least, low, centre, high, most = (
        ranked[each, at][:, None] for at in (0 * last, wild, last // 2, last - wild, last)
    )
    low, high = np.where(high > low, (low, high), (least, most))
    size = np.where(high > low, high / 2 - low / 2, 1)
    off = np.nan_to_num((np.clip(ranked, low, high) - centre) / size)
    shares = 1 / np.maximum(counts, 1)
    spread = np.sum(off**2, axis=1) * shares - (off.sum(axis=1) * shares) ** 2
    unit = np.where(counts, np.sqrt(np.maximum(spread, 0)) * size[:, 0], np.nan)
    return centre[:, 0], unit, np.where(counts, np.sum(ranked == centre, axis=1) * shares, 1)


def _medians(table: Array) -> Array:
    """Of columns with NaN for gaps; 0 for an empty one."""
    ranked = np.sort(np.ascontiguousarray(table[:: 1 + len(table) // GLANCE].T), axis=1)
    middle = np.maximum(np.sum(~np.isnan(ranked), axis=1) - 1, 0) // 2
    return np.nan_to_num(ranked[np.arange(len(ranked)), middle])


def _moments(rows: Array) -> Array:
    both = np.ones((len(rows), rows.shape[1] + 1))
    both[:, :-1] = rows
    return np.asarray(both.T @ both)


def _agreeing(table: Array, among: Array | None = None) -> Array:
    """The rows that lie closest together, starting from those nearest the medians, so that a long
    fault cannot teach its own shape."""
    every = 1 + len(table) // (2 * GLANCE)
    few = (table if among is None else table[among])[::every]
    distances = np.sum((few / np.maximum(1.4826 * _medians(np.abs(few)), 0.1)) ** 2, axis=1)
    for _ in range(3):
        metric = Metric.of(few[distances <= np.quantile(distances, KEPT)], BROAD_FLOOR)
        distances = metric.distances(few)
    return np.asarray(
        metric.distances(table) <= np.quantile(distances, KEPT if among is None else KEPT2) * 1.0001
    )


KEPT2 = 0.95


def _close_metric(
    table: Array, gaps: Array, kept: Array, floor: Array, steps: int
) -> tuple[Metric, Array]:
    """Fills the table's gaps. Also returns a copy with its stray entries put right, as if they
    were gaps too: where columns are many, few rows have none."""
    mended, width = np.clip(table, -6, 6), table.shape[1]
    for _ in range(steps):
        metric = Metric.of(mended[kept], floor)
        mended = table - metric.mean
        pull = filled(mended, gaps, metric.precision)
        np.copyto(table, mended + metric.mean, where=gaps)
        every = slice(0, None, 1 + len(table) // GLANCE)
        few = np.where(gaps[every], np.nan, pull[every])
        pull -= (middle := _medians(few))
        usual = (1.4826 * _medians(np.abs(few - middle))) ** 2 / np.diag(metric.precision)
        limits = 16 * np.maximum(usual, floor * np.diag(metric.precision))
        rule = np.vstack([np.zeros((3, width)), limits])
        kernels.tame(mended, pull, metric.precision, rule, 2 + width // 8)
        mended += metric.mean
    return Metric.of(mended[kept], floor), mended


def _sound(table: Array, pull: Array, gaps: Array) -> Array:
    """The rows outside any lasting episode, but for those of a kind that recurs."""
    both = np.hstack([table, pull])
    both = np.abs(both - _medians(both))
    starts = np.minimum(np.arange(0, len(both), BLOCK), len(both) - BLOCK)
    blocks = np.ascontiguousarray(both[starts[:, None] + np.arange(BLOCK)].transpose(0, 2, 1))
    sizes = np.sort(blocks, axis=2)[:, :, BLOCK // 2]
    least = 0.1 * both.mean(axis=0) + 1e-3
    sizes /= np.maximum(np.quantile(sizes, 0.75, axis=0), least)
    astray = sizes.max(axis=1) > ASTRAY
    astray = np.convolve(astray, np.ones(3))[1:-1] > 0
    episodes = list(zip(*stretches(astray, 0), strict=True))
    if episodes:
        marks = np.array([np.maximum(sizes[a : b + 1].max(axis=0) - 1, 0) for a, b in episodes])
        norms = np.linalg.norm(marks, axis=1)
        alike = (marks @ marks.T > ALIKE * np.outer(norms, norms)) & (2 * norms > norms[:, None])
        room = 0.35 * len(astray)
        for number in np.argsort(-norms):
            a, b = episodes[number]
            if alike[number].sum() >= RECURRING or b + 1 - a > room:
                astray[a : b + 1] = False
            else:
                room -= b + 1 - a
    return np.asarray(~np.repeat(astray, BLOCK)[: len(both)])


def _held_out(
    taught: Array, table: Array, kept: Array, sound: Array, floor: Array | float
) -> tuple[Metric, Array, Array]:
    """The metric of the `kept` rows of `taught`. Also each residual and distance of `table` by a
    metric that has not seen its part of the rows, as it will not have seen new ones."""
    counts = np.cumsum(sound)
    edges = [0, *np.searchsorted(counts, counts[-1] * np.arange(1, FOLDS) / FOLDS), len(table)]
    folds = list(map(slice, edges[:-1], edges[1:]))
    moments = [_moments(taught[fold][kept[fold]]) for fold in folds]
    total = np.sum(moments, axis=0)
    residuals, distances = np.empty_like(table), np.empty(len(table))
    for fold, own in zip(folds, moments, strict=True):
        mean, precision = Metric.of_moments(total - own, floor)
        off = table[fold] - mean
        pull = off @ precision
        distances[fold] = np.einsum("ij,ij->i", off, pull)
        residuals[fold] = pull / np.sqrt(np.diag(precision))
    return Metric.of_moments(total, floor), residuals, distances


def _stuck_limits(values: Array) -> Array:
    """Well past the longest repeat that recurs."""
    counts = repeats(values)
    ends = np.where(values != np.roll(values, -1, axis=0), counts, 0)
    usual = np.sort(np.ascontiguousarray(ends.T), axis=1)[:, -RECURRING]
    limits = SHORTEST_STUCK + 4 * usual
    return np.where(
        (limits < LONGEST_REPEAT) & (np.mean(counts >= limits, axis=0) < 0.3), limits, np.inf
    )
