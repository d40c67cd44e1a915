"""Events in plain text, as the page, the command, a figure and a notebook all give them."""

from typing import NamedTuple

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE, KINDS, Events
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array
from lrcore.showing.arrangement import axis_title, form_of, labels_at
from lrcore.showing.subject import Event

LISTED = 5  # Events.
NAMED = 3  # Culprits.


class Told(NamedTuple):
    score: str
    when: str
    kind: str
    where: str

    @classmethod
    def of(cls, event: Event, layout: Layout, form: str) -> "Told":
        ends = labels_at(layout, layout.sample_axes, np.array([event.start, event.end]))
        when = _range(*ends)
        if ends[0].isdecimal():
            default = "frame" if form == "video" else "row"
            when = f"{axis_title(layout, layout.sample_axes, default)} {when}"
        where = _culprits(event, layout) if form == "table" else _box(event, layout, form)
        score = f"{event.score:.0f}" if 100 <= event.score < 1e5 else f"{event.score:#.3g}"
        return cls(score, when, KINDS[event.kind], where)


class Listing(NamedTuple):
    """The first few events of those that reach the usual score."""

    headline: str
    strongest: list[Told]
    more: bool

    @classmethod
    def of(cls, events: Events, layout: Layout, method: str) -> "Listing":
        count, form = len(events.score), form_of(layout, method)
        told = [Told.of(one, layout, form) for one in Event.each_of(events.part(slice(LISTED)))]
        return cls(headline(count, DEFAULT_SCORE), told, count > LISTED)


def column_names(layout: Layout, columns: Array) -> list[str]:
    """A bare number is said to be a column's."""
    names = labels_at(layout, layout.feature_axes, columns)
    title = axis_title(layout, layout.feature_axes, "column")
    return [f"{title} {name}" if name.isdecimal() else name for name in names]


def counted(count: int, noun: str) -> str:
    return f"{f'{count:,}' if count else 'no'} {noun}{'s' * (count != 1)}"


def headline(count: int, min_score: float) -> str:
    return f"{counted(count, 'event')} with a score of {min_score:g} or more"


def _range(first: str, last: str) -> str:
    """A date is not repeated before the second time of day."""
    if first == last:
        return first
    day, _, clock = last.rpartition(" ")
    return f"{first} to {clock if ':' in clock and first.startswith(day + ' ') else last}"


def _culprits(event: Event, layout: Layout) -> str:
    names = ", ".join(column_names(layout, event.culprits[:NAMED]))
    return f"{names} and others" if len(event.culprits) > NAMED else names


def _box(event: Event, layout: Layout, form: str) -> str:
    axes, words = layout.feature_axes[: 2 if form == "video" else None], []
    for k, axis in enumerate(axes):
        ends = labels_at(layout, (axis,), np.array([event.low[k], event.high[k]]))
        name = "yx"[k] if form == "video" and not layout.names else layout.dims[axis]
        words.append(_range(*ends) if name == "variable" else f"{name} {_range(*ends)}")
    return ", ".join(words)
