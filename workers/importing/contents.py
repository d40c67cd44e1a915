"""Looks into an input, so that a form can offer its variables and axes."""

from typing import Any

import numpy as np

from lrcore.containers.layout import TIME
from workers.errors import Ambiguous
from workers.importing.conversion import opening
from workers.importing.formats import is_zarr, kind_of
from workers.importing.loaded import Options
from workers.storage import locations
from workers.storage.inputs import Selection, open_input
from workers.storage.locations import Roots

LARGEST_TABLE = 8 << 20  # That is read through, in bytes.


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
        }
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
        }


def _axes(names: Any, shape: tuple[Any, ...]) -> list[dict[str, Any]]:
    return [{"name": names[k] if names else None, "size": size} for k, size in enumerate(shape)]
