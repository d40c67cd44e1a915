"""Looks into an input, so that a form can offer its variables and axes."""

from typing import Any

import numpy as np

from lrcore.containers.kept import kept_of
from lrcore.containers.layout import TIME, Coordinate, Layout, label_text
from lrcore.engine.blocks import Array, Source
from lrcore.engine.sources import ArraySource
from workers.errors import Ambiguous
from workers.importing.conversion import opening
from workers.importing.formats import is_zarr, kind_of
from workers.importing.loaded import Loaded, Options
from workers.importing.tables.columns import LoadedTable
from workers.storage import locations
from workers.storage.inputs import Selection, layout_of, open_input
from workers.storage.locations import Roots

LARGEST_TABLE = 8 << 20  # That is read through, in bytes.
MOST_TICKS = 1000


def contents_of(location: str, roots: Roots, variable: str | None) -> dict[str, Any]:
    variables: list[str] = []
    try:
        found = _look(location, roots, None)
    except Ambiguous as several:
        variables = several.choices
        variable = variable if variable in variables else variables[0]
        found = _look(location, roots, variable)
    names = [axis["name"] for axis in found.get("axes", ()) if axis["name"]]
    time = next(filter(TIME.fullmatch, names), None) if len(names) > 2 else None
    return found | {
        "variables": variables,
        "variable": variable if variables else None,
        "sample_axis": time,
    }


def _look(location: str, roots: Roots, variable: str | None) -> dict[str, Any]:
    if is_zarr(location):
        source = open_input(location, roots, Selection(variable))
        return {
            "axes": _axes(source.dimensions, source.grid.shape),
            "sparse": bool(source.stored_entries),
        } | ({} if source.stored_entries else _columns(source, layout_of(source)))
    kind = kind_of(location)
    if kind in ("video", "images", None):  # Their frames come first.
        return {}
    with opening(location, Options(variable), roots) as loaded:
        if loaded.matrix is not None:
            is_open = "unstored" not in loaded.origin
            return {"axes": _axes(loaded.dimensions, loaded.matrix.shape), "sparse": is_open}
        slabs = iter(loaded.slabs)
        first, length = next(slabs, np.empty((0, 0))), loaded.length
        if kind == "table" and locations.filesystem(location).du(location) <= LARGEST_TABLE:
            length = len(first) + sum(map(len, slabs))
        return {
            "axes": _axes(loaded.dimensions, (length, *first.shape[1:])),
            "missing_value": next(iter(loaded.origin.get("markers", ())), None),
            "pivot": loaded.origin.get("likely_pivot"),
        } | _columns_of_file(first, loaded)


def _columns_of_file(first: Array, loaded: Loaded) -> dict[str, object]:
    if first.ndim != 2 or not first.size or first.dtype.kind not in "biuf":
        return {}
    dims, coordinates = loaded.dimensions, loaded.coordinates
    if isinstance(loaded, LoadedTable) and loaded.columns.header:  # It may not be read to its end.
        names = [loaded.columns.name(column) or str(column) for column in loaded.columns.values]
        dims, coordinates = ("row", "column"), {"column": Coordinate(("column",), names, {})}
    layout = Layout(first.shape, names=dims, coordinates=coordinates)
    return _columns(ArraySource(first), layout)


def _columns(source: Source, layout: Layout) -> dict[str, object]:
    """What `keep` may name, and the positions of those that a job would keep unasked."""
    if len(layout.shape) != 2 or layout.shape[1] > MOST_TICKS:
        return {}
    labels = next(iter(layout.labels(1).values()), np.arange(layout.shape[1]))
    small = layout.shape[0] * layout.shape[1] <= LARGEST_TABLE
    return {
        "columns": [label_text(label) for label in labels[:]],
        "kept": kept_of(source, layout, [], recognise=small).columns,
    }


def _axes(names: Any, shape: tuple[Any, ...]) -> list[dict[str, Any]]:
    return [{"name": names[k] if names else None, "size": size} for k, size in enumerate(shape)]
