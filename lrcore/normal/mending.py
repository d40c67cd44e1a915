"""Applies the model to a tile. A pure function, with one answer however the table is cut."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.normal import neighbours
from lrcore.normal.joint import Joint
from lrcore.normal.model import Normal
from lrcore.normal.patch import Mended, Patch
from lrcore.normal.table import Rows


def mend(
    normal: Normal, patch: Patch, rows: slice, columns: slice, height: int, bars: bool = False
) -> Mended:
    """The tile at these rows and columns of a table with `height` rows. `patch` is the window
    `normal.reach(rows, columns, height)`. With `bars`, the gaps get their deviations too."""
    along, across = normal.spans
    top, left = (window.start for window in normal.reach(rows, columns, height))
    shape, dtype = (rows.stop - rows.start, columns.stop - columns.start), patch.data.dtype
    tile = Mended(np.empty(shape, dtype), np.empty(shape, bool), np.empty(shape, dtype))
    for i, read_i in along.over(rows, height):
        for j, read_j in across.over(columns, normal.factors.width):
            own = patch.part(_from(top, read_i), _from(left, read_j))
            span = _mend_span(normal, own, bars)
            if normal.sparing:
                span = normal.sparing.applied(span, own, read_j, normal.factors, normal.ordered)
            kept = span.part(_from(read_i.start, i), _from(read_j.start, j))
            for whole, part in zip(tile, kept, strict=True):
                whole[_from(rows.start, i), _from(columns.start, j)] = part
    return tile


def _from(first: int, lines: slice) -> slice:
    return slice(lines.start - first, lines.stop - first)


def _mend_span(normal: Normal, patch: Patch, bars: bool) -> Mended:
    if normal.own_series:
        return normal.own_series.mend(normal.factors, patch, bars)
    if normal.joint:
        found = normal.joint.mend(as_rows(patch), bars)
        return _completed(found, normal.joint, normal, patch, bars)
    if normal.turned:
        rows, centre, unit = as_turned(patch, normal.ordered)
        values, outliers, deviations = (own.T for own in normal.turned.mend(rows, bars))
        found = Mended(values * unit + centre, outliers, deviations * unit)
        return _completed(found, normal.turned, normal, patch, bars)
    return normal.factors.mend(patch, bars)


def _completed(found: Mended, joint: Joint, normal: Normal, patch: Patch, bars: bool) -> Mended:
    """Lines that take no part in the covariance keep the first stage's answer."""
    varies = joint.unit > 0
    if varies.all():
        return found
    whole = Mended(*(array.copy() for array in normal.factors.mend(patch, bars)))
    for array, part in zip(whole, found, strict=True):
        array[varies if normal.turned else (slice(None), varies)] = part
    return whole


def as_rows(patch: Patch) -> Rows:
    return Rows(patch.data, patch.outliers, patch.low_rank, patch.times)


def as_turned(patch: Patch, ordered: bool) -> tuple[Rows, Array, Array]:
    """The columns as samples, each about a centre and in a unit of its own; and those."""
    fit, outliers = patch.low_rank.astype(np.float64), patch.outliers
    seen = fit[patch.coverage > 0]
    unit = np.sqrt(seen.var(axis=0) + patch.noise**2)
    # About their exact means, the fills would be bound to add up to the first stage's.
    centre = seen.mean(axis=0) + unit * (-1) ** np.arange(len(unit))
    data, fit = (np.ascontiguousarray(((own - centre) / unit).T) for own in (patch.data, fit))
    outliers = np.ascontiguousarray(outliers.T)
    if ordered:
        outliers = outliers & ~neighbours.excursions(outliers, data - fit, data)
    return Rows(data, outliers, fit), centre, unit
