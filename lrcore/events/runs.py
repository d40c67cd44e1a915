"""Joins raised rows into runs, across the seams between bands too."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array

RAISED = 3.0  # The score from which a row belongs to an event beside it.
LULL = 8  # Rows that do not end an event.


def stretches(flags: Array, lull: int) -> tuple[Array, Array]:
    """The first and the last position of each run, through up to `lull` that are not flagged."""
    at = np.flatnonzero(flags)
    breaks = np.diff(at) > lull + 1
    return at[np.append(True, breaks)[: len(at)]], at[np.append(breaks, True)[: len(at)]]


class Runs(NamedTuple):
    """In order of time."""

    start: Array
    end: Array
    peak: Array
    score: Array

    @classmethod
    def of(cls, scores: Array, first: int, ordered: bool) -> "Runs":
        """`first` is the number of the first row. With no order, each row is a run."""
        at = np.flatnonzero(scores > RAISED)
        rows = cls(at + first, at + first, at + first, scores[at])
        return rows.bridged() if ordered else rows

    def part(self, index: slice | Array) -> "Runs":
        return Runs(*(field[index] for field in self))

    def bridged(self) -> "Runs":
        if not len(self.start):
            return self
        opens = np.append(True, self.start[1:] - self.end[:-1] > LULL + 1)
        firsts = np.flatnonzero(opens)
        peaks = np.lexsort((-self.score, np.cumsum(opens)))[firsts]
        ends = np.maximum.reduceat(self.end, firsts)
        return Runs(self.start[firsts], ends, self.peak[peaks], self.score[peaks])

    @classmethod
    def joined(cls, parts: list["Runs"]) -> "Runs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))
