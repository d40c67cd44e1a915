"""Works out what the first release did not store with a result: its layout, and its input."""

from typing import Any

import numpy as np

from lrcore.containers.answers import FULL_SIZE
from lrcore.containers.layout import Layout, sample_axes_of
from lrcore.engine.blocks import cut
from workers.storage import locations
from workers.storage.inputs import Selection, open_input
from workers.storage.opening import dimension_names
from workers.storage.zarr_sources import Input

SAMPLED_ENTRIES = 1 << 20


def first_layout(result: Any) -> dict[str, Any]:
    count, given = len(result.summary["shape"]), result.described["request"].get("sample_axis")
    full = next(filter(result.holds, FULL_SIZE), None)
    names: Any = dimension_names(result.root.open(full)) if full else (None,) * count
    if not full and count == 2 and result.holds("u"):
        names = (
            dimension_names(result.root.open("u"))[0],
            dimension_names(result.root.open("vt"))[1],
        )
        names = names[::-1] if given in (1, -1) else names
    if isinstance(given, str) and given not in names:
        features = (result.described["subspace"] or {}).get("sample_shape")
        shape = result.summary["shape"]
        given = next((k for k in range(count) if shape[:k] + shape[k + 1 :] == features), 0)
    axes = sample_axes_of(given, names)
    named = all(names) and names != Layout((1,) * count, axes).dims
    listed = str(result.root.open().attrs.get("coordinates", "")).split()
    return {
        "names": names if named else None,
        "sample_axes": axes,
        "coordinates_of_input": listed,
    }


def requested_input(result: Any) -> Input | None:
    """With no stamp to go by, the data must give the scores that were stored."""
    request = result.described["request"]
    data, mask = (
        request[k] and locations.resolve(request[k], result.roots) for k in ("input", "mask")
    )
    axes, marker = result.layout.sample_axes, request["missing_value"]
    source = open_input(data, result.roots, Selection(request["variable"], axes, marker, mask))
    if source.grid.shape != result.layout.shape or source.entries or not result.holds("row_score"):
        return None
    (height, width), (u, vt) = source.shape, result.factors
    rows = np.unique(np.linspace(0, height - 1, max(SAMPLED_ENTRIES // width, 2)).astype(int))
    squares, counts, largest = np.zeros(len(rows)), np.zeros(len(rows)), 0.0
    for columns in cut(width, SAMPLED_ENTRIES):
        fit = u[rows] @ vt[:, columns]
        residuals = source.read(rows, columns).astype(float) - fit
        squares += np.nansum(residuals**2, 1)
        counts += (residuals == residuals).sum(1)
        largest = max(largest, np.abs(fit).max())
    scores, rounding = np.sqrt(squares / np.maximum(counts, 1)), 1e-6 * largest
    return source if np.allclose(scores, result.values("row_score")[rows], 1e-2, rounding) else None
