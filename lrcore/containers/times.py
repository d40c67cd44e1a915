"""The samples' labels as numbers, where they are times."""

import datetime
from typing import Any

import numpy as np

from lrcore.containers.layout import TIME, Layout
from lrcore.engine.blocks import Array


def times_of(layout: Layout, rows: slice) -> Array | None:
    """In no particular unit, with NaN for a missing one. A date and a time of day add up."""
    if len(layout.sample_axes) > 1:
        return None
    labels = layout.labels(layout.sample_axes[0])
    if len(labels) > 2:
        return None
    parts = [
        _as_numbers(str(name), values[rows], len(labels) == 1) for name, values in labels.items()
    ]
    known = [part for part in parts if part is not None]
    return np.sum(known, axis=0) if known and len(known) == len(parts) else None


def _as_numbers(name: str, labels: object, alone: bool) -> Array | None:
    if hasattr(labels, "asi8"):  # A pandas index of dates, in any zone, of periods or of durations.
        index: Any = getattr(labels, "to_timestamp", lambda: labels)()
        labels = index.tz_convert(None) if getattr(index, "tz", None) else index
    values = np.asarray(labels)
    if values.dtype.kind in "mM":
        origin = np.zeros((), values.dtype) if values.dtype.kind == "M" else np.timedelta64(0, "s")
        kind = "M8[s]" if np.datetime_data(values.dtype)[0] in ("Y", "M") else values.dtype
        return np.asarray((values.astype(kind) - origin) / np.timedelta64(1, "s"))
    if values.dtype.kind in "iuf":
        return values.astype(np.float64) if alone and _counts_time(name) else None
    if values.dtype.kind == "O" and alone and values.size and hasattr(values[0], "timetuple"):
        try:
            return np.array([(one - values[0]) / datetime.timedelta(seconds=1) for one in values])
        except TypeError:  # Not all of them are dates.
            return None
    return None


def _counts_time(name: str) -> bool:
    """A number such as 20240131 or 202401 names a date or a month, but does not measure one."""
    return bool(TIME.fullmatch(name)) and not any(
        word in name.lower() for word in ("date", "day", "month")
    )
