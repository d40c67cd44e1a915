"""Writes the full-size outputs on the workers, a tile at a time, and gathers their anomalies.

A task finds the factors and the thresholds in storage. Were they sent with it, the graph would
grow with the matrix's entries.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr

from lrcore.containers.answers import Anomalies
from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.scene.split import Objects, on_objects, with_halo, within
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import Census, Judge, anomalies_in
from workers.output.tiling import Tiling, merged
from workers.storage.bucket_store import zarr_store
from workers.storage.durability import write_behind
from workers.storage.unfolding import Grid
from workers.storage.workspace import Attempt

LISTED = 10_000  # Anomalies that are stored with a result; the rest are found by reading it.
GATHERED = 200_000  # From all the tiles together.


class Outputs(NamedTuple):
    """What all the tiles share."""

    attempt: Attempt
    grid: Grid
    judge: Judge  # Of the whole matrix.
    names: list[str]
    listed: int  # Of each tile.
    counting: bool
    census: Census | None = None


class Listing(NamedTuple):
    """The strongest anomalies. Any that are left out score `bar` at the most."""

    found: Anomalies
    bar: float
    totals: tuple[Array, Array] | None = None  # Of a `Tally`, if the entries were counted.
    signed: Array | bool = False  # Which columns have a negative entry that is no outlier.

    @classmethod
    def of(cls, found: Anomalies, most: int, bar: float = -1.0) -> "Listing":
        found = found.strongest(most + 1)
        bar = max(bar, float(found.score[most])) if len(found.score) > most else bar
        return cls(found.part(found.score > bar), bar)


def write_tiles(
    matrix: Matrix,
    attempt: Attempt,
    tiles: Tiling,
    result: Decomposition,
    names: list[str],
    counting: bool,
    run: Callable[[Sequence[Window]], list[Any]],
) -> Listing | None:
    """`run` evaluates the tiles' windows."""
    # Reading a chunk for several tiles at once must leave no worker without one.
    few = len(tiles.rows) * len(tiles.columns) < math.prod(tiles.together) * matrix.threads
    groups = list((tiles._replace(together=(1, 1)) if few else tiles).groups())
    places = [place for group in groups for place in group]
    listed = listed_of(len(places))
    outputs = Outputs(
        attempt, tiles.grid, _sendable(result._judge(), attempt), names, listed, counting
    )
    if {"cleaned", "changes"} & set(names):  # Of a scene. Other data gets a pass for them.
        census = _census(matrix, outputs, places)
        outputs = outputs._replace(census=Census(*map(attempt.sendable, census)))
    if result._objects:
        windows = _scene_windows(tiles, outputs, result._objects)
    else:
        windows = [Window(*_around(group), write_output, (outputs, group)) for group in groups]
    listings = [one for several in run(windows) for one in several]
    if not (listing := merged_listing(listings)) or result._objects:
        return listing
    if not result._census:
        signed = np.zeros(matrix.shape[1], bool)
        for (_, columns), one in zip(places, listings, strict=True):
            signed[columns] |= one.signed
        listing = listing._replace(signed=signed)
    if not counting:
        return listing
    by_row, by_column = (np.zeros((side, 3)) for side in matrix.shape)
    for (rows, columns), one in zip(places, listings, strict=True):
        by_row[rows] += one.totals[0]
        by_column[columns] += one.totals[1]
    return listing._replace(totals=(by_row, by_column))


def listed_of(tiles: int) -> int:
    """How many anomalies each of so many tiles hands in."""
    return int(np.clip(GATHERED // tiles, 8, LISTED))


def merged_listing(listings: list[Listing]) -> Listing | None:
    if not listings:
        return None
    found = Anomalies.joined([one.found for one in listings])
    return Listing.of(found, LISTED, max(one.bar for one in listings))


def _census(matrix: Matrix, outputs: Outputs, places: list[tuple[slice, slice]]) -> Census:
    census = Census.empty(matrix.shape)
    parts = matrix.map([Window(*place, take_census, (outputs, *place)) for place in places])
    for place, part in zip(places, parts, strict=True):
        census.add(part, *place)
    return census


def _sendable(judge: Judge, attempt: Attempt) -> Judge:
    threshold, sendable = judge.threshold, attempt.sendable
    levels = threshold.per_level
    threshold = threshold._replace(
        rows=sendable(threshold.rows),
        columns=sendable(threshold.columns),
        per_level=levels and (sendable(levels[0]), sendable(levels[1])),
    )
    return judge._replace(threshold=threshold, units=sendable(judge.units))


def _scene_windows(tiles: Tiling, outputs: Outputs, objects: Objects) -> list[Window]:
    """Each window also reads a frame on either side, so it takes several tiles at once."""
    (count, width), windows = tiles.grid.unfolded, []
    for rows in merged(tiles.rows, objects.batch):
        read = with_halo(rows, count)
        parts = [part for part in tiles.rows if rows.start <= part.start < rows.stop]
        arguments = outputs, objects.part(read), rows, within(rows, read), parts
        windows.append(Window(read, slice(0, width), write_scene, arguments))
    return windows


def take_census(values: Array, outputs: Outputs, rows: slice, columns: slice) -> Census:
    u, vt = _factors(outputs, rows, columns)
    return Census.of(values, outputs.judge.threshold.part(rows, columns).sparse(values, u @ vt))


def _around(tiles: list[tuple[slice, slice]]) -> tuple[slice, slice]:
    (top, left), (bottom, right) = tiles[0], tiles[-1]
    return slice(top.start, bottom.stop), slice(left.start, right.stop)


def write_output(
    values: Array, outputs: Outputs, tiles: list[tuple[slice, slice]]
) -> list[Listing]:
    (down, across), listings = _around(tiles), []
    for rows, columns in tiles:
        own = np.ascontiguousarray(values[within(rows, down), within(columns, across)])
        u, vt = _factors(outputs, rows, columns)
        listings.append(_write(outputs, own, u @ vt, None, rows, columns))
    return listings


def write_scene(
    values: Array, outputs: Outputs, objects: Objects, rows: slice, own: slice, parts: list[slice]
) -> list[Listing]:
    """`values` has the frames `rows` at `own`, between their neighbours."""
    mask, columns = objects.find(values, own), slice(0, values.shape[1])
    if "foreground" in outputs.names:
        grid = outputs.grid.without_channels()
        store(outputs.attempt, grid, "foreground", mask, (rows, slice(0, mask[0].size)))
    if outputs.names == ["foreground"]:
        return []
    (u, vt), listings = _factors(outputs, rows, columns), []
    for frames in parts:
        part = within(frames, rows)
        listings.append(
            _write(outputs, values[own][part], u[part] @ vt, mask[part], frames, columns)
        )
    return listings


def _factors(outputs: Outputs, rows: slice, columns: slice) -> tuple[Array, Array]:
    staged: Any = zarr.open_group(zarr_store(outputs.attempt.staging), mode="r")
    return staged["u"][rows] * staged["s"][:], staged["vt"][:, columns]


def _write(
    outputs: Outputs,
    values: Array,
    low_rank: Array,
    mask: Array | None,
    rows: slice,
    columns: slice,
) -> Listing:
    judge = outputs.judge.part(rows, columns)
    if mask is None:
        sparse = judge.threshold.sparse(values, low_rank)
    else:
        sparse = on_objects(values, low_rank, mask)
    made = {"low_rank": low_rank, "sparse": sparse}
    if "weights" in outputs.names:
        made["weights"] = judge.weights(values, low_rank)
    if outputs.census:
        census = outputs.census.part(rows, columns)
        made["cleaned"] = census.cleaned(values, low_rank, sparse)
        made["changes"] = census.changes(values, sparse != 0)
    for name in made.keys() & outputs.names:
        store(outputs.attempt, outputs.grid, name, made[name], (rows, columns))
    found = anomalies_in(judge.threshold, values, low_rank, sparse, (rows.start, columns.start))
    totals = judge.threshold.totals(values, low_rank) if outputs.counting else None
    return Listing.of(found, outputs.listed)._replace(totals=totals, signed=_signed(values, sparse))


def _signed(values: Array, sparse: Array) -> Array | bool:
    """A few rows most often settle it for every column."""
    for rows in slice(64), slice(None):
        if (signed := ((values[rows].real < 0) & (sparse[rows] == 0)).any(axis=0)).all():
            return True
        if not (values.real < 0).any():
            return False
    return np.asarray(signed)


def store(
    attempt: Attempt, grid: Grid, name: str, window: Array, tile: tuple[slice, slice]
) -> None:
    attempt.check()
    array = zarr.open_array(write_behind(attempt.staging), path=name, mode="r+")
    grid.write(array.with_config({"write_empty_chunks": True}), window, *tile)
