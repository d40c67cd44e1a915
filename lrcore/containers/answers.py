"""Labelled answers: the table of anomalies, and the names that a result's Dataset uses."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lrcore.containers.layout import Layout, free_name
from lrcore.engine.blocks import Array

if TYPE_CHECKING:
    import pandas

FULL_SIZE = ("low_rank", "sparse", "cleaned", "weights", "foreground")
# Outputs that take no name from an input: a job that asks for one refuses an axis of that name.
CLEANING = ("uncertainty", "changes")
SCORE = "anomaly_score"  # Likewise; but as a default output, it goes among the details instead.
OWN_NAMES = {
    "u", "s", "vt", "row_score", "feature_noise", "labels", "boxes", "misfit", "followed_vt",
    "component", "components", "followed_component", "box_field", "preview", "lrcore_details",
    "flat_sample", "flat_feature", *FULL_SIZE,
}  # fmt: skip
# These describe the stored numbers, not the quantity.
_ENCODING = {
    "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype",
    "valid_range", "valid_min", "valid_max", "actual_range", "coordinates", "_ARRAY_DIMENSIONS",
}  # fmt: skip
_FLAGS = {"flag_values": [0, 1, 2], "flag_meanings": "kept filled replaced"}


class Anomalies(NamedTuple):
    """Entries of the unfolded matrix."""

    rows: Array
    columns: Array
    value: Array
    expected: Array
    score: Array

    def part(self, index: int | slice | Array) -> "Anomalies":
        return Anomalies(*(field[index] for field in self))

    def strongest(self, count: int | None = None) -> "Anomalies":
        """In order; equal scores go by position."""
        kept = self
        if count and count < len(self.score):
            kept = self.part(self.score >= np.partition(self.score, -count)[-count])
        return kept.part(np.lexsort((kept.columns, kept.rows, -kept.score))[:count])

    def at_least(self, min_score: float) -> "Anomalies":
        return self.part(self.score >= min_score) if min_score else self

    def after(self, last: "Anomalies") -> "Anomalies":
        """Those that follow one anomaly in that order."""
        later = (self.rows > last.rows) | ((self.rows == last.rows) & (self.columns > last.columns))
        return self.part((self.score < last.score) | ((self.score == last.score) & later))

    @classmethod
    def joined(cls, parts: list["Anomalies"]) -> "Anomalies":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def anomaly_table(found: Anomalies, layout: Layout) -> "pandas.DataFrame":
    import pandas

    numbers = {"value": found.value, "expected": found.expected, "score": found.score}
    dims = layout.names or (("row", "column") if len(layout.shape) == 2 else layout.dims)
    columns: dict[str, Any] = {}
    for axis, at in enumerate(layout.positions(found.rows, found.columns)):
        labels = {name: values[at] for name, values in layout.labels(axis).items()}
        for name, values in (labels or {dims[axis]: at}).items():
            columns[free_name(name, columns | numbers)] = values
    return pandas.DataFrame(columns | numbers)


def in_parts(table: "pandas.DataFrame") -> "pandas.DataFrame":
    """For files and JSON: each complex column as two, such as `value_real` and `value_imag`."""
    for name in [name for name, kind in table.dtypes.items() if kind.kind == "c"]:
        at, values = list(table).index(name), table.pop(name).to_numpy()
        table.insert(at, free_name(f"{name}_imag", list(table)), values.imag)
        table.insert(at, free_name(f"{name}_real", list(table)), values.real)
    return table


def stored_name(name: str) -> str:
    """For one of the input's axes or coordinates."""
    return free_name(name.replace("/", "_"), OWN_NAMES)


class Dims(NamedTuple):
    """The dimensions of a result's arrays."""

    full: tuple[str, ...]
    sample: str
    feature: str
    features: tuple[str, ...]
    image: tuple[str, ...]  # A video's, but for its channels.

    @classmethod
    def of(cls, layout: Layout) -> "Dims":
        full = tuple(map(stored_name, layout.dims))
        samples, features = (
            [full[k] for k in axes] for axes in (layout.sample_axes, layout.feature_axes)
        )
        return cls(
            full,
            "flat_sample" if samples[1:] else samples[0],
            "flat_feature" if features[1:] else features[0],
            tuple(features),
            tuple(dim for dim in full if dim not in features[2:]),
        )


def attrs_for(part: str, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """What a full-size output keeps of the input's attributes."""
    if part in ("low_rank", "cleaned"):
        return {
            k: v for k, v in attrs.items() if k not in _ENCODING and not str(k).startswith("lrcore")
        }
    if part == "changes":
        return attrs_for("foreground", attrs) | _FLAGS
    is_date = " since " in str(attrs.get("units"))
    wanted = (
        ("units", "grid_mapping")
        if part in ("sparse", "uncertainty") and not is_date
        else ("grid_mapping",)
    )
    return {key: attrs[key] for key in wanted if key in attrs}


def xarray_coordinates(layout: Layout, dims: Any = None) -> dict[str, Any]:
    """All of them, or those that lie along `dims`."""
    return {
        stored_name(name): (tuple(map(stored_name, one.dims)), one.values, one.attrs)
        for name, one in layout.coordinates.items()
        if dims is None or set(map(stored_name, one.dims)) <= set(dims)
    }
