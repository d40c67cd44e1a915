"""What a stored result holds of its fit, and the way to its input. It is read by slices."""

import contextlib
import os
from functools import cached_property, partial
from typing import Any

import numpy as np

from lrcore.containers.answers import stored_name
from lrcore.containers.layout import Layout
from lrcore.containers.times import times_of
from lrcore.engine.blocks import Array, Index
from lrcore.errors import InputError
from lrcore.judging.threshold import Threshold
from lrcore.normal.model import Normal
from lrcore.solver.second_stage import FirstStage
from workers.errors import NotFound
from workers.storage import locations, results, stored_normal
from workers.storage.coordinates import StoredCoordinates
from workers.storage.fingerprints import is_unchanged
from workers.storage.first_results import first_layout, requested_input
from workers.storage.inputs import Selection, open_input, variables_of
from workers.storage.locations import Roots
from workers.storage.long_arrays import LongArray, Values, stored_values
from workers.storage.stored import Stored
from workers.storage.zarr_sources import Input


class Unavailable(InputError):
    """The result does not hold that part, and it cannot be worked out."""


class StoredFit:
    """The `source` of the data is the job's own, unless it is given."""

    def __init__(self, location: str, roots: Roots = None, source: Input | None = None):
        described = results.describe(location)
        if not described:
            raise NotFound(f"There is no lrcore result at {location}. Give a job's output.")
        self.location, self.roots, self.root = location, roots, Stored(location, "", roots)
        self.described, self.summary = described, described["summary"]
        self.details: dict[str, Any] = {}  # The first release stored none.
        if self.holds(results.DETAILS):
            self.details = dict(self.root.open(results.DETAILS).attrs)
        self.origin: dict[str, Any] = self.details.get("origin", {})
        self.kept = tuple(self.summary.get("kept", ()))  # Columns that took no part.
        self._given = source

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
    def dtype(self) -> np.dtype:
        return np.dtype(self.root.open("vt").dtype if self.holds("vt") else np.float64)

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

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
        if self._given:
            return self._given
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

    @cached_property
    def normal(self) -> Normal | None:
        """A scene has none, nor a sparse matrix, nor the result of an earlier release."""
        if not (about := self.details.get(stored_normal.NAME)):
            return None
        return stored_normal.unpacked(self.array(f"{results.DETAILS}/{stored_normal.NAME}"), about)

    @property
    def has_moved(self) -> bool:
        """Whether it is a projection whose subspace followed its samples."""
        inherited = self.details.get(stored_normal.NAME, {}).get("inherited")
        return self.described["subspace"]["basis"] != "vt" and inherited is None

    def first_stage(self, rows: slice, columns: slice) -> FirstStage:
        (u, vt), width, used = self.factors, self.layout.unfolded[1], self._used
        scores, basis = u[rows][:, :used], vt[:, columns][:used]
        if (turn := self.details[stored_normal.NAME]["inherited"]) is not None:
            turn = np.array(turn).reshape(len(turn), len(self.described["subspace"]["sizes"]))
            basis = self.values("followed_vt")[:, columns][: turn.shape[1]].astype(scores.dtype)
            scores = (scores @ turn[:used]).astype(basis.dtype)
        coverage = 1 - (width - self._observed[rows].astype(np.int64)) / width
        times, noise = times_of(self.layout, rows), self.summary["noise_scale"]
        return FirstStage(scores, basis, self.threshold(rows, columns), noise, times, coverage)

    @cached_property
    def _used(self) -> int:
        return int(np.count_nonzero(self.array("s")))

    @cached_property
    def _observed(self) -> Values:
        return self._detail("row_observed")
