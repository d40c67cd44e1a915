"""Whether rows are times, and where uneven times fall on an even grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import frozen, kernel

MOST_SLOTS = 4  # For each row, on average. The longest holes are shortened to keep to that.
LEAST_MEMORY = 0.1  # A correlation between neighbours that is worth using.


class Grid(NamedTuple):
    """Rows on an even grid of a length that transforms quickly. The other slots are gaps."""

    slots: Array  # Of each row.
    clock: Array  # The time of each slot, in steps.

    @classmethod
    def of(cls, rows: int, times: Array | None, step: float, padded: bool = True) -> "Grid":
        apart = np.ones(max(rows - 1, 0))
        if times is not None and step and runs_one_way(times):
            apart = np.maximum(np.abs(np.diff(times)) / step, 1e-3)
            while np.maximum(np.rint(apart), 1).sum() > MOST_SLOTS * rows:
                apart = np.minimum(apart, apart.max() * 0.7)
        slots = np.append(0, np.cumsum(np.maximum(np.rint(apart), 1).astype(int)))
        used = length = int(slots[-1]) + 1
        while padded and (next_fast_len(length) != length or (length - used) % 2):
            length = next_fast_len(length + 1)
        slots += (length - used) // 2
        ahead = np.append(0, np.cumsum(apart)) + slots[0] - slots
        return cls(slots, np.arange(length) + np.interp(np.arange(length), slots, ahead))

    @property
    def place(self) -> slice | Array:
        first, last = self.slots[0], self.slots[-1]
        return slice(first, last + 1) if last - first < len(self.slots) else self.slots

    def spread(self, rows: Array, blank: float) -> Array:
        """From rows x columns to columns x slots."""
        table = np.empty((rows.shape[1], len(self.clock)), rows.dtype)
        if len(self.clock) > len(self.slots):
            table.fill(blank)
        table[:, self.place] = rows.T
        return table

    def standardised(
        self, rows: Array, columns: Array, centres: Array, units: Array, limit: float
    ) -> Array:
        """Likewise for some of the columns, in their units and within a limit."""
        table = np.empty((len(columns), len(self.clock)), np.float32)
        if len(self.clock) > len(self.slots):
            table.fill(np.nan)
        values = frozen(np.ascontiguousarray(rows))
        _standardise(values, columns, centres, 1 / units, limit, self.slots, table)
        return table

    def gather(self, table: Array) -> Array:
        return table[:, self.place].T


def runs_one_way(times: Array) -> bool:
    steps = np.diff(times)
    return bool((steps >= 0).all() or (steps <= 0).all()) and bool(steps.any())


def step_of(times: Sequence[Array | None]) -> float:
    """The grid's step: the shortest that is common. 0 unless each window's times run one way."""
    if not all(own is not None and runs_one_way(own) for own in times):
        return 0.0
    steps = np.concatenate([np.abs(np.diff(own)) for own in times if own is not None])
    if np.mean(steps == 0) > 0.25:  # Such as dates alone, for readings by the hour.
        return 0.0
    steps = steps[steps > 0]
    short = max(np.quantile(steps, 0.1, method="lower"), np.median(steps) / 3)
    return float(np.median(np.append(steps[np.abs(steps / short - 1) < 0.4], short)))


def memory(windows: Sequence[Array], doubt: float) -> float:
    """The strongest correlation of a column between neighbouring rows, or 0 if chance explains it
    at so many deviations. Windows are rows x columns; only signs count, so outliers do not."""
    values = np.concatenate([np.vstack([own, np.full_like(own[:1], np.nan)]) for own in windows])
    ranked, known = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
    columns = np.arange(values.shape[1])
    middle = (ranked[(known - 1) // 2, columns] + ranked[known // 2, columns]) / 2
    seen, above = ~np.isnan(values), values > middle
    signs = (above - np.float32(above.sum(axis=0) / np.maximum(known, 1))) * seen
    pairs = np.maximum(np.sum(seen[1:] & seen[:-1], axis=0), 1)
    variances = np.sum(signs**2, axis=0) / np.maximum(known, 1)
    products = np.sum(signs[1:] * signs[:-1], axis=0) / pairs
    # A column that seldom leaves one value has too few events to judge by.
    alike = np.where(variances > 0.1, products / np.maximum(variances, 0.1) + 1 / pairs, 0)
    chance = np.sqrt((doubt**2 + 2 * np.log(len(columns))) / pairs)
    strongest = float(np.max(np.abs(alike), where=np.abs(alike) > chance, initial=0))
    strongest = np.sin(np.pi / 2 * min(strongest, 1))  # From signs to normal values.
    return float(strongest) if strongest > LEAST_MEMORY else 0.0


@kernel
def _standardise(
    rows: Array,
    columns: Array,
    centres: Array,
    factors: Array,
    limit: float,
    slots: Array,
    table: Array,
) -> None:
    for first in range(0, len(rows), 64):  # So many rows stay in cache while they are turned.
        for at, column in enumerate(columns):
            series, centre, factor = table[at], centres[at], factors[at]
            for row in range(first, min(first + 64, len(rows))):
                value = (rows[row, column] - centre) * factor
                series[slots[row]] = limit if value > limit else -limit if value < -limit else value
