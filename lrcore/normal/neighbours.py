"""What an entry's neighbours in time say without a model. Tables are series x times."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import kernel

SIDE = 3  # Neighbours on each side that a jump is held against.
CHANCE_RUNS = 2e-4  # The share of scattered outliers that may pass for an excursion.
STEEPEST = 0.5  # A step within an excursion, over its height there.
GROSS, GROSS_IF_FLAT = 100.0, 12.0  # Deviations of a whole column.
LONG_RUN = 20
CALM_SPAN = 12  # Entries on each side that tell how noisy a series is just then.
HIGHEST_SURPRISE = 30.0


def lines(table: Array, clock: Array) -> Array:
    """With straight lines across the NaNs, level past the ends, and 0 if there is nothing else."""
    drawn = np.zeros_like(table)
    follow(table, np.isnan(table), clock, drawn)
    return drawn


@kernel
def follow(table: Array, absent: Array, clock: Array, guess: Array) -> None:
    """Move `guess` onto the entries that are present, and by a straight line between them."""
    for at in range(len(table)):
        series, skipped, moved = table[at], absent[at], guess[at]
        last, before = -1, 0.0
        for time in range(len(series)):
            if not skipped[time]:
                move = series[time] - moved[time]
                for gap in range(last + 1, time):
                    share = (clock[gap] - clock[last]) / (clock[time] - clock[last])
                    moved[gap] += move if last < 0 else before + share * (move - before)
                moved[time], last, before = series[time], time, move
        for gap in range(last + 1, len(series)):
            moved[gap] += before


def remoteness(absent: Array, places: Array) -> Array:
    """For gaps at these flat positions: 0 in a run of up to two, rising to 1 in a long one."""
    lengths = np.empty(len(places), np.float32)
    _measure_runs(absent, places, lengths)
    return np.asarray(np.clip(np.log(lengths / 2) / np.log(np.float32(LONG_RUN / 2)), 0, 1))


def jump_limits(table: Array) -> Array:
    """For each series, the least departure from its neighbours that is worth a closer look."""
    limits = np.full(len(table), np.inf)
    for at, series in enumerate(table):
        seen = series[~np.isnan(series)]
        # A series that mostly rests at one value, such as rain or a flag, is made of jumps.
        if len(seen) > 4 * SIDE and np.mean(seen == np.median(seen)) < 0.5:
            limits[at] = 3.5 * np.quantile(np.abs(seen[1:-1] - (seen[2:] + seen[:-2]) / 2), 0.75)
    return limits


def jumps(table: Array, absent: Array, limits: Array) -> Array:
    """Entries further from their neighbours' median than their limit, and than those are."""
    found = np.zeros(table.shape, bool)
    _mark_jumps(table, absent, limits, found)
    return found


def excursions(outliers: Array, residuals: Array, data: Array) -> Array:
    """The runs of like residuals that are too long for chance: those really happened, unless
    they start and end grossly far off: a gap's marker, say. Residuals are in deviations."""
    left = np.array(outliers, order="C")
    share = np.count_nonzero(left) / left.size
    if 0 < share < 1:
        _clear_excursions(
            left, residuals, data, max(4, 1 + round(np.log(CHANCE_RUNS) / np.log(share)))
        )
    return np.asarray(outliers & ~left)


def volatility(surprises: Array, gaps: Array, usual: Array) -> Array:
    """The mean size of the surprises around each entry. Far from any, it is the `usual` one."""
    sizes = np.empty(surprises.shape, np.float32)
    _average_nearby(surprises, gaps, usual, sizes)
    return sizes


@kernel
def _measure_runs(absent: Array, places: Array, lengths: Array) -> None:
    for i, place in enumerate(places):
        at, time = divmod(place, absent.shape[1])
        first, last = time, time + 1
        while first > max(time - LONG_RUN, 0) and absent[at, first - 1]:
            first -= 1
        while last < min(time + LONG_RUN, absent.shape[1]) and absent[at, last]:
            last += 1
        lengths[i] = last - first


@kernel
def _mark_jumps(table: Array, absent: Array, limits: Array, found: Array) -> None:
    width = 2 * SIDE + 1
    seen, times = np.empty(table.shape[1], table.dtype), np.empty(table.shape[1], np.int64)
    near = np.empty(width, table.dtype)
    for at in range(len(table)):
        count, limit = 0, limits[at]
        for time, value in enumerate(table[at]):
            seen[count], times[count] = value, time
            count += not absent[at, time]
        for i in range(count if count >= width else 0):
            before, after = seen[max(i - 1, 0)], seen[min(i + 1, count - 1)]
            if max(abs(seen[i] - before), abs(seen[i] - after)) > limit:
                first = min(max(i - SIDE, 0), count - width)
                for k in range(width):
                    near[k] = seen[first + k]
                middle = _median(near)
                for k in range(width):
                    near[k] = abs(near[k] - middle)
                found[at, times[i]] = abs(seen[i] - middle) > max(limit, 3 * _median(near))


@kernel
def _median(few: Array) -> float:
    for i in range(1, len(few)):
        for k in range(i, 0, -1):
            few[k - 1], few[k] = min(few[k - 1], few[k]), max(few[k - 1], few[k])
    return few[len(few) // 2]


@kernel
def _clear_excursions(outliers: Array, residuals: Array, data: Array, shortest: int) -> None:
    length = outliers.shape[1]
    for at in range(len(outliers)):
        marked, series, time = outliers[at], residuals[at], 0
        while time < length:
            if not marked[time]:
                time += 1
                continue
            first, last, count = time, time, 1
            time += 1
            while time < min(length, last + SIDE + 2):
                if series[time] == series[time]:
                    height = max(abs(series[time]), abs(series[last]))
                    if not marked[time] or abs(series[time] - series[last]) > STEEPEST * height:
                        break
                    last, count = time, count + 1
                time += 1
            gross = GROSS_IF_FLAT if data[at, first] == data[at, last] else GROSS
            if count >= shortest and min(abs(series[first]), abs(series[last])) < gross:
                marked[first:time] = False


@kernel
def _average_nearby(surprises: Array, gaps: Array, usual: Array, sizes: Array) -> None:
    length = surprises.shape[1]
    totals, counts = np.zeros((2, length + 2 * CALM_SPAN + 1))
    for at in range(len(surprises)):
        total = count = 0.0
        for time in range(length + CALM_SPAN):
            if time < length:
                known = 0.0 if gaps[at, time] else 1.0
                total += known * min(abs(surprises[at, time]), HIGHEST_SURPRISE)
                count += known
            totals[time + CALM_SPAN + 1], counts[time + CALM_SPAN + 1] = total, count
        later_totals, later_counts = totals[2 * CALM_SPAN + 1 :], counts[2 * CALM_SPAN + 1 :]
        for time in range(length):
            nearby = later_totals[time] - totals[time] + usual[at]
            sizes[at, time] = nearby / (later_counts[time] - counts[time] + 1)
