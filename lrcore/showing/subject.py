"""What showing a result needs of it, whether it is in memory or in storage."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from lrcore.containers.events import Events
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array, cut

Reader = Callable[[slice, Array], Array]
PIECE = 1 << 16


class Scores(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Array: ...


class Subject(NamedTuple):
    """The readers take some rows and some columns of the unfolded matrix."""

    layout: Layout
    form: str
    ordered: bool
    data: Reader
    expected: Reader


class Event(NamedTuple):
    """One of `Events`. Its box is `low` to `high` on each feature axis."""

    start: int
    end: int
    peak: int
    score: float
    kind: int
    culprits: Array
    low: Array
    high: Array

    @classmethod
    def each_of(cls, events: Events) -> list["Event"]:
        ends = zip(*(getattr(events, name).tolist() for name in cls._fields[:5]), strict=True)
        return [
            cls(start, end, peak, score, kind, culprits[culprits >= 0], low, high)
            for (start, end, peak, score, kind), culprits, low, high in zip(
                ends, events.culprits, events.low, events.high, strict=True
            )
        ]


def peaks_of(scores: Scores, count: int) -> tuple[Array, Array]:
    """The row and the score of the highest in each of `count` stretches, so that none is lost."""
    step, rows, peaks = -(-len(scores) // count), [], []
    for run in cut(len(scores), step * max(PIECE // step, 1)):
        own = np.nan_to_num(scores[run])
        at = np.pad(own, (0, -len(own) % step), constant_values=-1).reshape(-1, step).argmax(axis=1)
        at += step * np.arange(len(at))
        rows.append(run.start + at)
        peaks.append(own[at])
    return np.concatenate(rows), np.concatenate(peaks)
