"""The samples' labels as numbers, where they are times."""

import datetime
import re
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from lrcore.containers.layout import Layout
from lrcore.containers.time_text import Labels, TimeFormat, numbers_in
from lrcore.engine.blocks import Array, Index

Reader = Callable[[Array], Array]
_COUNTS = re.compile(
    r"(^|[^a-z])(t|ts|times?|timestamps?|epoch|unix|utc|elapsed|frames?|years?)($|[^a-z])", re.I
)
# A number such as 20240131 or 202401 names a date or a month, but does not measure one.
_NAMES = re.compile(r"date|day|month", re.I)
_READERS: WeakKeyDictionary[Layout, dict[str, Reader]] = WeakKeyDictionary()


def times_of(layout: Layout, rows: Index) -> Array | None:
    """In no particular unit, with NaN for a missing one. A date and a time of day add up."""
    if len(layout.sample_axes) > 1:
        return None
    labels = layout.labels(layout.sample_axes[0])
    if layout not in _READERS:
        _READERS[layout] = _readers(labels)
    parts = [read(labels[name][rows]) for name, read in _READERS[layout].items()]
    return np.sum(parts, axis=0) if parts else None


def _readers(labels: dict[str, Labels]) -> dict[str, Reader]:
    """For the first date and the first clock among the labels; or else for a count of time."""
    found: dict[str, dict[str, Reader]] = {}
    for name, values in labels.items():
        if known := _reader(str(name), values):
            found.setdefault(known[0], {name: known[1]})
    return found.get("date", {}) | found.get("clock", {}) or found.get("count", {})


def _reader(name: str, labels: Labels) -> tuple[str, Reader] | None:
    first = _plain(labels[:1])
    kind, counts = first.dtype.kind, _COUNTS.search(name) and not _NAMES.search(name)
    if kind in "mM":
        return "date" if kind == "M" else "clock", _of_moments
    if kind == "O" and first.size and hasattr(first[0], "timetuple"):
        return "date", lambda values, origin=first[0]: _since(origin, values)
    may_be_text = kind in "OSTU" or (kind in "iu" and (counts or _NAMES.search(name)))
    if may_be_text and (form := TimeFormat.of(labels)):
        return "date" if form.has_dates else "clock", form.seconds
    if counts and kind in "iufOSTU" and np.isfinite(numbers_in(labels[:100])).any():
        return "count", numbers_in
    return None


def _plain(labels: object) -> Array:
    if hasattr(labels, "asi8"):  # A pandas index of dates, in any zone, of periods or of durations.
        index: Any = getattr(labels, "to_timestamp", lambda: labels)()
        labels = index.tz_convert(None) if getattr(index, "tz", None) else index
    return np.asarray(labels)


def _of_moments(labels: Array) -> Array:
    values = _plain(labels)
    origin = np.zeros((), values.dtype) if values.dtype.kind == "M" else np.timedelta64(0, "s")
    kind = "M8[s]" if np.datetime_data(values.dtype)[0] in ("Y", "M") else values.dtype
    return np.asarray((values.astype(kind) - origin) / np.timedelta64(1, "s"))


def _since(origin: datetime.date, labels: Array) -> Array:
    """For Python's dates, and those of other calendars."""
    try:
        return np.array([(one - origin) / datetime.timedelta(seconds=1) for one in labels])
    except TypeError:  # Not all of them are dates.
        return np.full(len(labels), np.nan)
