"""The whole table as one picture. A cell stands for many entries, and shows the most extreme."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lrcore.engine.blocks import Array, Index, cut
from lrcore.engine.sampling import spread_out
from lrcore.engine.sources import among, indices
from lrcore.showing.arrangement import labels_at
from lrcore.showing.stretches import column_quantiles
from service.page.cleaning import parts_of
from service.page.packing import Json, packed
from workers.storage.stored_result import StoredResult, Unavailable

MOST_CELLS = 480, 100
WHOLE_ENTRIES = 1 << 25  # A larger table is sampled, and its strongest anomalies are added.
PIECE_ENTRIES = 1 << 20
STRIP = 2048  # Columns.
SCALE_ROWS = 480
ADDED = 5000


class Extremes:
    """For each cell, the entry that is furthest from 0 in its column's own deviations."""

    def __init__(self, edges: tuple[Array, Array], width: int):
        self._edges, self._width, shape = edges, width, tuple(map(len, edges))
        self._sizes = np.full(shape, -1.0)
        self.scaled, self.values, self.places = np.full((3, *shape), np.nan)

    def add(self, rows: Array, columns: Array, values: Array, scaled: Array) -> None:
        """A window of the table."""
        down, across = self._cells(rows, columns)
        (tall, tops, i), (wide, lefts, j) = (
            np.unique(cells, return_index=True, return_inverse=True) for cells in (down, across)
        )
        sizes = np.abs(scaled)
        largest = np.fmax.reduceat(np.fmax.reduceat(sizes, tops), lefts, axis=1)
        largest[largest <= self._sizes[np.ix_(tall, wide)]] = np.nan
        at = np.nonzero(sizes == largest[:, j][i])
        self.put(rows[at[0]], columns[at[1]], values[at], scaled[at])

    def put(self, rows: Array, columns: Array, values: Array, scaled: Array) -> None:
        """Single entries. Of those in one cell, the last stays."""
        cells = self._cells(rows, columns)
        self._sizes[cells], self.scaled[cells], self.values[cells] = np.abs(scaled), scaled, values
        self.places[cells] = rows * self._width + columns

    def describe(self) -> Json:
        """A line of the picture is a column, and the last comes first."""
        return {
            "scaled": packed(self.scaled.T[::-1]),
            "values": packed(self.values.T[::-1]),
            "places": packed(self.places.T[::-1], np.float64),
        }

    def _cells(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        down, across = (
            np.maximum(np.searchsorted(edges, at, "right") - 1, 0)
            for edges, at in zip(self._edges, (rows, columns), strict=True)
        )
        return down, across


def heat_of(result: StoredResult) -> Json:
    layout, (height, width) = result.layout, result.layout.unfolded
    whole, random = height * width <= WHOLE_ENTRIES, np.random.default_rng(0)
    tops, lefts = (
        np.unique(np.arange(most) * side // most) if whole else spread_out(side, most, random)
        for side, most in zip((height, width), MOST_CELLS, strict=True)
    )
    parts: dict[str, Extremes] = defaultdict(lambda: Extremes((tops, lefts), width))
    strips: list[Index] = [*cut(width, STRIP)] if whole else [lefts]
    for columns in strips:
        across = indices(columns, width)
        runs: list[Index] = (
            [*cut(height, max(PIECE_ENTRIES // len(across), 1))] if whole else [tops]
        )
        for rows, part, values, scaled in _scaled(result, runs, columns):
            parts[part].add(indices(rows, height), across, values, scaled)
    if not whole:
        _add_anomalies(result, parts)
    return {name: one.describe() for name, one in parts.items()} | {
        "whole": whole,
        "x": {"labels": labels_at(layout, layout.sample_axes, tops)},
        "y": {"labels": labels_at(layout, layout.feature_axes, lefts[::-1])},
    }


def _scaled(
    result: StoredResult, runs: list[Index], columns: Index
) -> Iterator[tuple[Index, str, Array, Array]]:
    """Each part of some columns, as it is and from each column's middle in its own spread."""
    picks = spread_out(result.layout.unfolded[0], SCALE_ROWS, np.random.default_rng(0))
    usual = next(iter(parts_of(result, picks, columns, "data", "low_rank").values()))
    low, middle, high = np.nan_to_num(column_quantiles(usual, [0.05, 0.5, 0.95]))
    spread = np.select([high > low, middle != 0], [(high - low) / 3.3, np.abs(middle)], 1)
    for rows in runs:
        for part, values in parts_of(result, rows, columns, "data", "low_rank", "sparse").items():
            if part == "low_rank":
                values[:, among(columns, result.kept, result.layout.unfolded[1])] = np.nan
            yield rows, part, values, (values if part == "sparse" else values - middle) / spread


def _add_anomalies(result: StoredResult, parts: dict[str, Extremes]) -> None:
    """They take the ends of the colour scale, since their columns may not be in the sample."""
    with contextlib.suppress(Unavailable):
        found = next(result.anomalies(ADDED)).strongest(ADDED).part(slice(None, None, -1))
        excess = found.value - found.expected
        for part, values in ("data", found.value), ("sparse", excess):
            if part in parts:
                parts[part].put(found.rows, found.columns, values, np.copysign(np.inf, excess))
