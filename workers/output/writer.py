"""Writes a result group that xarray opens. Full-size arrays are filled by the workers."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import zarr

from lrcore.containers.answers import CLEANING, FULL_SIZE, Dims, attrs_for, stored_name
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.events.watch import Watch
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import Census
from lrcore.solver.small_parts import small_arrays
from lrcore.solver.watching import Watcher
from workers.output import copies
from workers.output.cleaning import Cleaning, cleaning_tiles, write_cleaned
from workers.output.events import Passengers, band_rows, write_events
from workers.output.tiles import Listing, write_tiles
from workers.output.tiling import tiling
from workers.storage import stored_events, stored_normal
from workers.storage.bucket_store import zarr_store
from workers.storage.coordinates import add_coordinate, raw_of
from workers.storage.inputs import describe_origin
from workers.storage.patience import patiently
from workers.storage.results import ATTRIBUTE, DETAILS, KEPT_INPUT
from workers.storage.small_arrays import FAST, add_array
from workers.storage.unfolding import Grid
from workers.storage.workspace import Attempt
from workers.storage.zarr_sources import Input

Arrays = dict[str, tuple[tuple[str, ...], Array]]  # By name, with their dimensions.


class Writer:
    def __init__(self, source: Input, layout: Layout, outputs: tuple[str, ...], attempt: Attempt):
        attempt.check()
        self.source, self.layout, self._outputs, self._attempt = source, layout, outputs, attempt
        self.dims = Dims.of(layout)
        store = zarr_store(attempt.staging)
        self.group = patiently(zarr.create_group, store, zarr_format=3, overwrite=True)
        self._details = patiently(self.group.create_group, DETAILS, overwrite=True)
        self._full_size = [name for name in outputs if name in (*FULL_SIZE, *CLEANING)]
        self._cleaning: list[str] | None = None  # What the first pass has left to the second.
        self._watching: tuple[Watcher, Watch] | None = None  # Until the events are written.
        self._signed: Array | bool = False
        self._described: dict[str, Any] = {}

    def add(self, name: str, values: Array, *dimensions: str) -> None:
        add_array(self.group, name, values, dimensions)

    def add_factors(self, matrix: Matrix, result: Decomposition) -> dict[str, Any]:
        """Returns what the attribute must hold besides, for later projections."""
        calls: copies.Calls = []
        for group, arrays in (
            (self.group, small_arrays(result, self.layout, self._outputs)),
            (self._details, self._details_of(result)),
        ):
            for name, (dims, values) in arrays.items():
                if isinstance(values, np.ndarray):
                    add_array(group, name, values, dims)
                else:
                    calls += copies.of_array(self._attempt, group, name, values, dims)
        if "components" in self._outputs and not isinstance(result.vt, np.ndarray):
            calls += copies.of_components(self._attempt, self.group, result, self.layout)
        matrix.call(calls)
        subspace = result._subspace()
        return {
            "basis": "followed_vt" if result._followed else "vt",
            "sample_shape": list(self.layout.features),
            "sizes": subspace.sizes.tolist(),
            "deviation": float(subspace.deviation),
            "weight": float(subspace.weight),
        }

    def _details_of(self, result: Decomposition) -> Arrays:
        threshold, arrays = result._threshold, Arrays()
        pairs = {"limit": (threshold.rows, threshold.columns), "level": threshold.per_level}
        for name, pair in pairs.items():
            for side, values in zip(("row", "column"), pair or (), strict=False):
                arrays[f"{side}_{name}"] = (f"matrix_{side}",), values
        self._described["threshold"] = {
            "relative": float(threshold.relative),
            "deviations": threshold.deviations,
            "levels": bool(threshold.per_level),
        }
        if result._normal:
            assert result._observed is not None
            content, about = stored_normal.packed(result._normal, result._inherited)
            arrays[stored_normal.NAME] = ("byte",), content
            self._described[stored_normal.NAME] = about
            arrays["row_observed"] = ("matrix_row",), result._observed
        if result._census:
            arrays |= self._census_arrays(result._census)
        return arrays

    def add_full_size(
        self, matrix: Matrix, result: Decomposition, tile_bytes: int, counting: bool = False
    ) -> tuple[Array, Array] | None:
        """With `counting`, returns the totals of a `Tally`. A second call does nothing."""
        names, self._full_size = self._full_size, []
        if not (names := [name for name in names if name != "foreground" or result._objects]):
            return None
        if not result._objects:
            self._cleaning = [name for name in names if name in ("cleaned", *CLEANING)]
            names = [name for name in names if name not in self._cleaning]
        whole_samples = bool(result._weighting and result._weighting.median_filter > 1)
        entries = _tile_entries(matrix, tile_bytes)
        tiles = tiling(self.source.grid, entries, whole_samples or bool(result._objects))
        self._create(names, tiles.grid)
        narrow = self._watching and self._watching[0].narrow and len(tiles.columns) == 1
        run = self._with_events if narrow and len(self.layout.samples) == 1 else matrix.map
        listing = write_tiles(matrix, self._attempt, tiles, result, names, counting, run)
        self._list(listing)
        self._signed = listing.signed if listing else False
        return listing.totals if listing else None

    def add_cleaned(self, matrix: Matrix, result: Decomposition, tile_bytes: int) -> None:
        """After `add_full_size` and `describe`, since its tasks read the staged result."""
        normal, names = result._normal, self._cleaning
        relist = bool(normal and not normal.plain)
        if names is None or not (names or relist):
            return
        tiles = cleaning_tiles(self.source.grid, normal, _tile_entries(matrix, tile_bytes))
        self._create(names, tiles.grid)
        cleaning = Cleaning(self._attempt, self.source, tiles.grid, names, 0)
        self._list(write_cleaned(matrix, cleaning, tiles, relist))

    def plan_events(self, watcher: Watcher, watch: Watch, tile_bytes: int) -> None:
        """Before `add_full_size`, whose pass they share if they can."""
        assert watcher.matrix
        band = band_rows(self.source.grid, watcher, _tile_entries(watcher.matrix, tile_bytes))
        self._watching = watcher._replace(band=band), watch

    def add_events(self) -> None:
        """After `add_full_size`, whose masks it may read. The model is kept in any case."""
        if self._watching:
            groups, planned, self._watching = (self.group, self._details), self._watching, None
            about = write_events(*planned, self._outputs, groups, self._attempt)
            self._described[stored_events.NAME] = about

    def _with_events(self, tiles: Sequence[Window]) -> list[Any]:
        assert self._watching
        (watcher, watch), tall = self._watching, cast(slice, tiles[0].rows).stop
        passengers = Passengers(cast(Matrix, watcher.matrix), tiles)
        self._watching = watcher._replace(band=tall, map=passengers.map), watch
        self.add_events()
        return passengers.values()

    def add_census(self, result: Decomposition) -> None:
        """A long matrix has its own. Any other's follows from the check and the first pass."""
        if self._cleaning is None or result._census:
            return
        assert result._observed is not None
        seen = np.ones(self.layout.unfolded[1], bool)
        seen[result._unseen] = False
        census = Census(result._observed > 0, seen, np.broadcast_to(self._signed, seen.shape))
        for name, (dims, values) in self._census_arrays(census).items():
            add_array(self._details, name, values, dims)

    def _census_arrays(self, census: Census) -> Arrays:
        self._described["census"] = True
        return {
            f"census_{name}": (("matrix_row" if name == "seen_rows" else "matrix_column",), values)
            for name, values in census._asdict().items()
        }

    def _create(self, names: list[str], full: Grid) -> None:
        for name in names:
            masks = name == "foreground"
            grid = full.without_channels() if masks else full
            patiently(
                self.group.create_array,
                name,
                overwrite=True,
                shape=grid.shape,
                chunks=grid.chunks,
                dtype={"foreground": bool, "changes": np.uint8}.get(name, self.source.dtype),
                fill_value=0,
                compressors=FAST,
                attributes=attrs_for(name, self.layout.attrs),
                dimension_names=self.dims.image if masks else self.dims.full,
            )
        self._described["cleaning"] = [name for name in names if name in CLEANING]

    def _list(self, listing: Listing | None) -> None:
        if listing:
            for field, values in listing.found._asdict().items():
                add_array(self._details, f"anomaly_{field}", values, ("anomaly",))
            self._described["listed"] = {"count": len(listing.found.rows), "all": listing.bar < 0}

    def keep_input(self, matrix: Matrix) -> None:
        """A copy of a small input, decoded and masked."""
        matrix.call([partial(write_copy, self.source, self._attempt)])

    def describe(self, description: dict[str, Any], data: dict[str, Any] | None) -> None:
        """`data` says how to read the input again."""
        layout, origin = self.layout, describe_origin(self.source)
        coordinates = raw_of(layout.coordinates)
        for name, one in coordinates.items():
            renamed = one._replace(dims=tuple(map(stored_name, one.dims)))
            add_coordinate(self.group, stored_name(name), renamed)
        self._details.update_attributes(
            self._described
            | {
                "names": layout.names,
                "sample_axes": layout.sample_axes,
                "coordinates_of_input": list(coordinates),
                "attrs": layout.attrs,
                "origin": origin,
                "data": data,
            }
        )
        extra = " ".join(stored_name(name) for name in coordinates if name not in layout.dims)
        listed = {"coordinates": extra} if extra else {}
        self.group.update_attributes(origin["attrs"] | listed | {ATTRIBUTE: description})

    def finish(self, description: dict[str, Any]) -> None:
        self._details.update_attributes(self._described)
        self.group.update_attributes({ATTRIBUTE: description})
        zarr.consolidate_metadata(self.group.store)


def _tile_entries(matrix: Matrix, tile_bytes: int) -> int:
    return max(
        min(tile_bytes // matrix.dtype.itemsize, math.prod(matrix.shape) // matrix.threads), 1
    )


def write_copy(source: Input, attempt: Attempt) -> None:
    rows, columns = (slice(0, side) for side in source.shape)
    folded, shape = source.grid.fold(source.read(rows, columns)), source.grid.shape
    location = zarr_store(f"{attempt.staging}/{KEPT_INPUT}")
    names = [f"axis_{k}" for k in range(len(shape))]
    zarr.create_array(
        location, data=folded, chunks=shape, compressors=FAST, dimension_names=names, overwrite=True
    )
