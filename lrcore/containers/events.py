"""Events, and their table."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lrcore.containers.layout import Layout, free_name, joined_text
from lrcore.engine.blocks import Array
from lrcore.errors import InputError

if TYPE_CHECKING:
    import pandas

DEFAULT_SCORE = 5.0
LEAST_SCORE = 4.0  # No weaker event is formed.
MOST_CULPRITS = 8
KINDS = (
    "",
    "spike",
    "level shift",
    "drift",
    "stuck",
    "noise",
    "broken relation",
    "extreme",
    "patch",
    "object",
)


class Events(NamedTuple):
    """By rows and columns of the unfolded matrix. Both ends of any range are inside it."""

    start: Array
    end: Array
    peak: Array  # The strongest row.
    score: Array
    kind: Array  # Its place in `KINDS`.
    culprits: Array  # Events x `MOST_CULPRITS`, strongest first, and then -1.
    low: Array  # Events x feature axes: the box that it lies in.
    high: Array

    @classmethod
    def blank(cls, count: int, axes: int = 1) -> "Events":
        start, end, peak = np.zeros((3, count), np.int64)
        low, high = np.zeros((2, count, axes), np.int64)
        culprits = np.full((count, MOST_CULPRITS), -1)
        return cls(
            start, end, peak, np.zeros(count), np.zeros(count, np.uint8), culprits, low, high
        )

    def part(self, index: slice | Array) -> "Events":
        return Events(*(field[index] for field in self))

    def strongest(self, count: int | None = None) -> "Events":
        """In order; equal scores go by position."""
        return self.part(np.lexsort((self.culprits[:, 0], self.start, -self.score))[:count])

    def at_least(self, min_score: float | None) -> "Events":
        return self.part(self.score >= checked_score(min_score))

    def boxed(self, features: tuple[int, ...]) -> "Events":
        """With the box around its culprits."""
        named = np.where(self.culprits < 0, self.culprits[:, :1], self.culprits)
        places = np.stack(np.unravel_index(named.ravel(), features), axis=1)
        places = places.reshape(*named.shape, len(features))
        return self._replace(low=places.min(axis=1), high=places.max(axis=1))

    @classmethod
    def joined(cls, parts: list["Events"]) -> "Events":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def checked_score(min_score: object) -> float:
    if min_score is None:
        return DEFAULT_SCORE
    is_number = isinstance(min_score, int | float | np.integer | np.floating)
    if not is_number or isinstance(min_score, bool) or not float(min_score) >= 0:  # type: ignore[arg-type]
        raise InputError(
            f"`min_score` is {min_score!r}. Give a number of 0 or more, or leave it out "
            f"for {DEFAULT_SCORE:g}."
        )
    return float(min_score)  # type: ignore[arg-type]


def event_table(events: Events, layout: Layout, flat: bool = False) -> "pandas.DataFrame":
    """A `flat` one has text in place of lists and tuples."""
    import pandas

    def labels(axes: tuple[int, ...], numbers: Array) -> Any:
        shape = [layout.shape[axis] for axis in axes]
        found = [
            own
            for axis, at in zip(axes, np.unravel_index(numbers, shape), strict=True)
            for own in [values[at] for values in layout.labels(axis).values()] or [at]
        ]
        if len(found) == 1:
            return found[0].astype(object) if found[0].dtype.kind == "T" else found[0]
        together = zip(*map(listed, found), strict=True)
        return pandas.Series([joined_text(one) if flat else one for one in together], dtype=object)

    def listed(values: Any) -> list[object]:
        return list(pandas.Series(values, dtype=object if values.dtype.kind == "T" else None))

    named = events.culprits >= 0
    names, ends = listed(labels(layout.feature_axes, events.culprits[named])), named.sum(1).cumsum()
    culprits: list[Any] = [names[a:b] for a, b in zip([0, *ends], ends, strict=False)]
    if flat:
        culprits = ["; ".join(joined_text([name]) for name in own) for own in culprits]
    columns = {
        "start": labels(layout.sample_axes, events.start),
        "end": labels(layout.sample_axes, events.end),
        "score": events.score,
        "culprits": pandas.Series(culprits, dtype=object),
        "kind": np.array(KINDS, object)[events.kind],
        "samples": events.end - events.start + 1,
    }
    for k, axis in enumerate(layout.feature_axes if layout.features[1:] else ()):
        for word, corner in (("start", events.low), ("end", events.high)):
            name = free_name(f"{layout.dims[axis]}_{word}", columns)
            columns[name] = labels((axis,), corner[:, k])
    return pandas.DataFrame(columns)
