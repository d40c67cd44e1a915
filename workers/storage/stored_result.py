"""Reads a stored result by windows, and works out the parts that it does not hold."""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lrcore.containers.answers import FULL_SIZE, Anomalies, stored_name
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, Index, cut
from lrcore.engine.sources import View, densify, indices
from lrcore.errors import InputError
from lrcore.model.outlier_rule import Threshold
from lrcore.scene.split import on_objects
from lrcore.solver.judge import Census, anomalies_among, anomalies_in
from workers.errors import NotFound
from workers.storage import locations, results
from workers.storage.coordinates import StoredCoordinates
from workers.storage.decoding import Decoding
from workers.storage.fingerprints import is_unchanged
from workers.storage.first_results import first_layout, requested_input
from workers.storage.inputs import Selection, open_input, variables_of
from workers.storage.locations import Roots
from workers.storage.long_arrays import LongArray, Values, stored_values
from workers.storage.stored import Stored
from workers.storage.unfolding import Box, Grid, boxes
from workers.storage.windows import windows
from workers.storage.zarr_sources import Input, ZarrSource

SLAB_ENTRIES = 1 << 19
LARGEST_SLAB = 1 << 22  # Slabs grow to this, rather than decode a tall chunk many times.
PAGE = 1 << 18  # Anomalies that one reading of the result finds.


class Unavailable(InputError):
    """The result does not hold that part, and it cannot be worked out."""


class StoredResult:
    def __init__(self, location: str, roots: Roots = None):
        described = results.describe(location)
        if not described:
            raise NotFound(f"There is no lrcore result at {location}. Give a job's output.")
        self.location, self.roots, self.root = location, roots, Stored(location, "", roots)
        self.described, self.summary = described, described["summary"]
        self.details: dict[str, Any] = {}  # The first release stored none.
        if self.holds(results.DETAILS):
            self.details = dict(self.root.open(results.DETAILS).attrs)
        self.origin: dict[str, Any] = self.details.get("origin", {})

    def holds(self, name: str) -> bool:
        return locations.exists(f"{self.location}/{name}/zarr.json")

    def array(self, name: str) -> Array:
        return np.asarray(self.root.open(name)[...])

    def values(self, name: str) -> Values:
        """For an array that has an entry for each row or column."""
        return stored_values(self.root, name)

    @cached_property
    def layout(self) -> Layout:
        shape, details = tuple(self.summary["shape"]), self.details or first_layout(self)
        names, own = details["names"] and tuple(details["names"]), details["coordinates_of_input"]
        aliases = {stored_name(name): name for name in (*(names or ()), *own)}
        sizes = dict(zip(map(stored_name, names or ()), shape, strict=False))
        coordinates = StoredCoordinates(self.root, sizes, list(map(stored_name, own)), aliases)
        return Layout(
            shape,
            tuple(details["sample_axes"]),
            names,
            coordinates,
            details.get("attrs", {}),
            variables_of(self.origin),
        )

    @cached_property
    def factors(self) -> tuple[Values, Values]:
        """Their product is the low-rank part."""
        if not self.holds("u"):
            raise Unavailable("A `track` result holds boxes alone. Open it with xarray.")
        u, s, vt = self.values("u"), self.array("s"), self.values("vt")
        if isinstance(u, LongArray):
            return u.converted(partial(np.multiply, s), np.result_type(u.dtype, s)), vt
        return u * s, vt

    def threshold(self, rows: Index, columns: Index) -> Threshold:
        rule = self.details.get("threshold")
        limits, *levels = ((own[0][rows], own[1][columns]) for own in self._limits)
        if not rule:  # Good for scores alone.
            return Threshold(*limits, 0.0, deviations=1.0)
        return Threshold(*limits, rule["relative"], next(iter(levels), None), rule["deviations"])

    @cached_property
    def _limits(self) -> list[tuple[Values, Values]]:
        """For the rows and the columns; and then their levels, if the data are counts."""
        if not (rule := self.details.get("threshold")):
            rows = np.broadcast_to(float(self.summary["noise_scale"]), self.layout.unfolded[0])
            return [(rows, self.values("feature_noise"))]
        return [
            (self._detail(f"row_{name}"), self._detail(f"column_{name}"))
            for name in ("limit", "level")[: 1 + rule["levels"]]
        ]

    def _detail(self, name: str) -> Values:
        return self.values(f"{results.DETAILS}/{name}")

    @cached_property
    def input(self) -> Input | None:
        """The data that was decomposed, if it is still as it was."""
        with contextlib.suppress(InputError, FileNotFoundError):
            return self._recorded_input() if self.details else requested_input(self)
        return None

    def _recorded_input(self) -> Input | None:
        if not (data := self.details["data"]):
            return None
        places = {key: self._resolve(place) for key, place in data["places"].items()}
        axes, mask = self.layout.sample_axes, places.get("mask")
        selection = Selection(data["variable"], axes, data["missing_value"], mask, data["unstored"])
        source = open_input(places["input"], self.roots, selection)
        watched = {"input": source.stored.own_location, "mask": places.get("mask", "")}
        same = (is_unchanged(watched[key], self.roots, one) for key, one in data["stamps"].items())
        return source if all(same) else None

    def _resolve(self, place: str) -> str:
        if "://" in place or os.path.isabs(place):
            return locations.resolve(place, self.roots)
        return locations.resolve(f"{self.location}/{place}", self.roots)

    def read(self, part: str, rows: Index, columns: Index) -> Array:
        """A window of the unfolded `data`, or of a full-size part."""
        if part == "low_rank":
            return np.asarray(self.factors[0][rows] @ self.factors[1][:, columns])
        if part == "data":
            values = View(self._needed_input()).read(rows, columns)
            return values if isinstance(values, np.ndarray) else densify(values)
        if stored := self._source(part):
            return stored.read(rows, columns)
        if part not in ("sparse", "cleaned"):
            maker = "scene" if part == "foreground" else "route"
            raise Unavailable(f"This result has no `{part}`. Only the method `{maker}` gives that.")
        data, low_rank = (self.read(name, rows, columns) for name in ("data", "low_rank"))
        sparse = self._sparse(data, low_rank, rows, columns)
        if part == "sparse":
            return sparse
        seen_rows, seen_columns, signed = self._census
        census = Census(seen_rows[rows], seen_columns[columns], signed[columns])
        return census.cleaned(data, low_rank, sparse)

    def boxes(self, part: str) -> Iterator[tuple[Box, Array]]:
        """The part in the input's own shape, in pieces that suit its chunks."""
        layout = self.layout.without_channels() if part == "foreground" else self.layout
        for rows, columns in self._windows(layout):
            (down,), (across,) = (
                boxes(run.start, run.stop, side)
                for run, side in ((rows, layout.samples), (columns, layout.features))
            )
            box = layout.by_axis(down, across)
            own = replace(layout, shape=tuple(side.stop - side.start for side in box))
            yield box, own.fold(self.read(part, rows, columns))

    def anomalies(self, needed: int | None = None) -> Iterator[Anomalies]:
        """Strongest first, in pages. It may end once the first `needed` are given."""
        listed = self.details.get("listed")
        if listed and (listed["all"] or (needed or math.inf) <= listed["count"]):
            yield Anomalies(
                *(self.array(f"{results.DETAILS}/anomaly_{k}") for k in Anomalies._fields)
            )
            return
        size, last = min(needed or PAGE, PAGE), None
        while True:
            best: list[Anomalies] = []
            for found in self.scan():
                best.append(found if last is None else found.after(last))
                if sum(len(one.rows) for one in best) > 2 * size:
                    best = [Anomalies.joined(best).strongest(size)]
            page = Anomalies.joined(best).strongest(size)
            yield page
            if len(page.rows) < size or size == needed:
                return
            last = page.part(-1)

    def scan(self) -> Iterator[Anomalies]:
        """All the anomalies, window by window."""
        (u, vt), source = self.factors, self.input
        if source and source.entries is not None:
            (height, width), most = source.shape, max(LARGEST_SLAB // max(len(vt), 1), 1)
            for rows in cut(height, min(max(LARGEST_SLAB * height // source.entries, 1), most)):
                entries = source.read(rows, slice(0, width))
                for columns in cut(width, most):
                    limits, corner = self.threshold(rows, columns), (rows.start, columns.start)
                    yield anomalies_among(
                        limits, entries[:, columns], u[rows], vt[:, columns], corner
                    )
            return
        for rows, columns in self._windows(self.layout):
            low_rank = self.read("low_rank", rows, columns)
            if source:
                data = self.read("data", rows, columns)
                sparse = self._sparse(data, low_rank, rows, columns)
            else:
                sparse = self.read("sparse", rows, columns)
                data = low_rank + sparse
            limits = self.threshold(rows, columns)
            yield anomalies_in(limits, data, low_rank, sparse, (rows.start, columns.start))

    def _sparse(self, data: Array, low_rank: Array, rows: Index, columns: Index) -> Array:
        if stored := self._source("sparse"):
            return stored.read(rows, columns)
        if masks := self._source("foreground"):
            channels = self.layout.unfolded[1] // masks.shape[1]
            wanted = indices(columns, self.layout.unfolded[1])
            pixels, at = np.unique(wanted // channels, return_inverse=True)
            return on_objects(data, low_rank, masks.read(rows, pixels)[:, at] > 0)
        if self.summary["method"] == "scene" or not self.details:
            raise Unavailable(
                "This result does not say where its outliers are. Run the job again, "
                "with `sparse` among its `outputs`."
            )
        return self.threshold(rows, columns).sparse(data, low_rank)

    @cached_property
    def _census(self) -> tuple[Values, ...]:
        if self.details.get("census"):
            return tuple(self._detail(f"census_{name}") for name in Census._fields)
        census = Census.empty(self.layout.unfolded)
        for rows, columns in self._windows(self.layout):
            data = sparse = self.read("data", rows, columns)
            if (data < 0).any():  # Otherwise it does not matter which are outliers.
                sparse = self._sparse(data, self.read("low_rank", rows, columns), rows, columns)
            census.add(Census.of(data, sparse), rows, columns)
        return census

    def _needed_input(self) -> Input:
        if not self.input:
            raise Unavailable(
                "That needs the input, which has changed or gone, and of which this result holds "
                "no copy. Run the job again, with `cleaned` and `sparse` among its `outputs`."
            )
        return self.input

    def _source(self, part: str) -> ZarrSource | None:
        return self._stored_parts.get(part)

    @cached_property
    def _stored_parts(self) -> dict[str, ZarrSource]:
        found = {}
        for part in filter(self.holds, FULL_SIZE):
            stored = Stored(self.location, part, self.roots)
            layout = self.layout.without_channels() if part == "foreground" else self.layout
            array = stored.open()
            grid = Grid(array.shape, layout.sample_axes, chunks=array.chunks)
            found[part] = ZarrSource(stored, grid, Decoding(array.dtype), layout.dims, 0)
        return found

    def _windows(self, layout: Layout) -> Iterator[tuple[slice, slice]]:
        sources = [*self._stored_parts.values(), *([self.input] if self.input else [])]
        grids = [one.grid for one in sources if one.grid.shape == layout.shape]
        chunks = np.max([(1,) * len(layout.shape), *(one.chunks for one in grids)], axis=0)
        usual = LARGEST_SLAB if self.input and self.input.stored_entries else SLAB_ENTRIES
        grid = Grid(layout.shape, layout.sample_axes, chunks=tuple(chunks.tolist()))
        return windows(grid, usual, LARGEST_SLAB, self.summary["rank"])
