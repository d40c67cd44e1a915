"""Reads a stored result by windows, and works out the parts that it does not hold."""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lrcore.containers.answers import FULL_SIZE, Anomalies, stored_name
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, Index, cut
from lrcore.engine.sources import View, densify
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
from workers.storage.inputs import open_input, variables_of
from workers.storage.locations import Roots
from workers.storage.stored import Stored
from workers.storage.unfolding import Grid
from workers.storage.zarr_sources import Input, ZarrSource

SLAB_ENTRIES = 1 << 20
LARGEST_SLAB = 1 << 24  # Slabs grow to this, rather than decode a tall chunk many times.
PAGE = 1 << 20  # Anomalies that one reading of the result finds.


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

    @cached_property
    def layout(self) -> Layout:
        shape, details = tuple(self.summary["shape"]), self.details or first_layout(self)
        names, own = details["names"] and tuple(details["names"]), details["coordinates_of_input"]
        aliases = {stored_name(name): name for name in (*(names or ()), *own)}
        sizes = dict(zip(map(stored_name, names or ()), shape, strict=False))
        coordinates = StoredCoordinates(self.root, sizes, list(map(stored_name, own)), aliases)
        return Layout(
            shape, tuple(details["sample_axes"]), names, coordinates, details.get("attrs", {}),
            variables_of(self.origin),
        )  # fmt: skip

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """Their product is the low-rank part."""
        if not self.holds("u"):
            raise Unavailable("A `track` result holds boxes alone. Open it with xarray.")
        return self.array("u") * self.array("s"), self.array("vt")

    @cached_property
    def threshold(self) -> Threshold:
        rule = self.details.get("threshold")
        if not rule:  # Good for scores alone.
            rows = np.full(self.layout.unfolded[0], self.summary["noise_scale"])
            return Threshold(rows, self.array("feature_noise"), 0.0, deviations=1.0)

        def pair(name: str) -> tuple[Array, Array]:
            rows, columns = (f"{results.DETAILS}/{side}_{name}" for side in ("row", "column"))
            return self.array(rows), self.array(columns)

        levels = pair("level") if rule["levels"] else None
        return Threshold(*pair("limit"), rule["relative"], levels, rule["deviations"])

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
        source = open_input(
            places["input"], self.roots, data["variable"], self.layout.sample_axes,
            data["missing_value"], places.get("mask"), data["unstored"],
        )  # fmt: skip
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
        return self._census.part(rows, columns).cleaned(data, low_rank, sparse)

    def slabs(self, part: str) -> Iterator[Array]:
        """The part in the input's own shape, in pieces along its first axis."""
        layout = self.layout.without_channels() if part == "foreground" else self.layout
        for count, rows, columns in self._windows(layout):
            yield replace(layout, shape=(count, *layout.shape[1:])).fold(
                self.read(part, rows, columns)
            )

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
            for found in self._scan():
                best.append(found if last is None else found.after(last))
                if sum(len(one.rows) for one in best) > 2 * size:
                    best = [Anomalies.joined(best).strongest(size)]
            page = Anomalies.joined(best).strongest(size)
            yield page
            if len(page.rows) < size or size == needed:
                return
            last = page.part(-1)

    def _scan(self) -> Iterator[Anomalies]:
        (u, vt), source = self.factors, self.input
        if source and source.entries is not None:
            height, everything = source.shape[0], slice(0, source.shape[1])
            for rows in cut(height, max(LARGEST_SLAB // 4 * height // source.entries, 1)):
                limits, entries = (
                    self.threshold.part(rows, everything),
                    source.read(rows, everything),
                )
                yield anomalies_among(limits, entries, u[rows], vt, (rows.start, 0))
            return
        for _, rows, columns in self._windows(self.layout):
            low_rank = self.read("low_rank", rows, columns)
            if source:
                data = self.read("data", rows, columns)
                sparse = self._sparse(data, low_rank, rows, columns)
            else:
                sparse = self.read("sparse", rows, columns)
                data = low_rank + sparse
            limits = self.threshold.part(rows, columns)
            yield anomalies_in(limits, data, low_rank, sparse, (rows.start, columns.start))

    def _sparse(self, data: Array, low_rank: Array, rows: Index, columns: Index) -> Array:
        if stored := self._source("sparse"):
            return stored.read(rows, columns)
        if masks := self._source("foreground"):
            channels = self.layout.unfolded[1] // masks.shape[1]
            pixels, at = np.unique(
                np.arange(self.layout.unfolded[1])[columns] // channels, return_inverse=True
            )
            return on_objects(data, low_rank, masks.read(rows, pixels)[:, at] > 0)
        if self.summary["method"] == "scene" or not self.details:
            raise Unavailable(
                "This result does not say where its outliers are. Run the job again, "
                "with `sparse` among its `outputs`."
            )
        return self.threshold.part(rows, columns).sparse(data, low_rank)

    @cached_property
    def _census(self) -> Census:
        census = Census.empty(self.layout.unfolded)
        for _, rows, columns in self._windows(self.layout):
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
            grid = Grid(array.shape, array.chunks, layout.sample_axes)
            found[part] = ZarrSource(stored, grid, Decoding(array.dtype), layout.dims, 0)
        return found

    def _windows(self, layout: Layout) -> Iterator[tuple[int, slice, slice]]:
        """Runs along the input's first axis: the length, the rows and the columns of each."""
        (height, width), length = layout.unfolded, layout.shape[0]
        each = math.prod(layout.shape[1:])
        sources = [*self._stored_parts.values(), *([self.input] if self.input else [])]
        tallest = max((one.grid.chunks[0] for one in sources), default=1)
        most = LARGEST_SLAB // 4 if self.input and self.input.stored_entries else SLAB_ENTRIES
        step = most // each // tallest * tallest or max(min(tallest, LARGEST_SLAB // each), 1)
        for run in cut(length, step):
            inner = (height if 0 in layout.sample_axes else width) // length
            span, count = slice(run.start * inner, run.stop * inner), run.stop - run.start
            yield (
                (count, span, slice(0, width))
                if 0 in layout.sample_axes
                else (count, slice(0, height), span)
            )
