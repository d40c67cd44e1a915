"""A table of any height is watched in bands of rows, and the answer does not depend on the cut."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE, KINDS, LEAST_SCORE, Events
from lrcore.engine.blocks import Array, Window, cut
from lrcore.events.diagnosis import MARGIN, Finding, diagnose, of_samples
from lrcore.events.runs import LULL, Runs
from lrcore.events.watch import Watch

LONGEST = 4096  # Rows of a run that are diagnosed together.
WEAK = 0.1  # The share of the wanted events that may be under `DEFAULT_SCORE`.
BATCH = 64  # Bands, whose events are gathered at once.


class Table(NamedTuple):
    """Rows to watch, wherever they are."""

    shape: tuple[int, int]
    map: Callable[[Sequence[Window]], list[Any]]
    band: int  # Rows.

    def window(self, rows: slice, function: Callable[..., Any], *arguments: object) -> Window:
        return Window(rows, slice(0, self.shape[1]), function, arguments)

    def around(self, start: int, stop: int, margin: int) -> slice:
        return slice(max(start - margin, 0), min(stop + margin, self.shape[0]))


class Store(Protocol):
    """Where scores go. Each band writes its own."""

    def __setitem__(self, rows: slice, scores: Array, /) -> None: ...


class Wanted(NamedTuple):
    scores: Store | None = None
    events: int = 0  # So many of the strongest.
    least: float = LEAST_SCORE
    weak: int = 0  # Of a band: how many under `DEFAULT_SCORE` are worth their diagnosis.


def watch_over(table: Table, watch: Watch, wanted: Wanted) -> Events:
    """Strongest first."""
    bands, margin = list(cut(table.shape[0], table.band)), MARGIN * watch.ordered
    found, pending = Events.blank(0), Runs.of(np.empty(0), 0, False)
    wanted = wanted._replace(weak=max(int(WEAK * wanted.events / len(bands)), 8))
    for batch in cut(len(bands), BATCH):
        windows = []
        for own in bands[batch]:
            read = table.around(own.start, own.stop, margin)
            windows.append(table.window(read, watch_band, watch, own, read, wanted))
        closed, seams = zip(*table.map(windows), strict=True)
        runs = Runs.joined([pending, *seams]).bridged()
        goes_on = (runs.end + LULL + 1 >= own.stop) & (own.stop < table.shape[0])
        pending, runs = runs.part(goes_on), runs.part(~goes_on & (runs.score >= wanted.least))
        found = Events.joined([found, *closed, _across_seams(table, watch, runs)])
        found = found.at_least(wanted.least).strongest(wanted.events)
        if len(found.score) == wanted.events > 0:
            wanted = wanted._replace(least=float(found.score[-1]))
    return found


def watch_band(
    values: Array, watch: Watch, own: slice, read: slice, wanted: Wanted
) -> tuple[Events, Runs]:
    """Returns the events inside the band, and the runs that may go on outside it."""
    scores = watch.score(values)[own.start - read.start : own.stop - read.start]
    if wanted.scores is not None:
        wanted.scores[own] = scores
    runs = Runs.of(scores if wanted.events else scores[:0], own.start, watch.ordered)
    at_seam = (runs.start <= own.start + LULL) & (read.start < own.start)
    at_seam |= (runs.end + LULL + 1 >= own.stop) & (own.stop < read.stop)
    inner = runs.part(~at_seam & (runs.score >= wanted.least))
    count = min(np.count_nonzero(inner.score >= DEFAULT_SCORE) + wanted.weak, wanted.events)
    inner = inner.part(np.argsort(-inner.score, kind="stable")[:count])
    if not watch.ordered:
        return of_samples(watch, values[inner.start - read.start], inner), runs.part(at_seam)
    findings = []
    for run in _parts(inner):
        first = max(run.start - MARGIN, read.start)
        rows = values[first - read.start : run.end + 1 + MARGIN - read.start]
        findings.append(diagnose_part(rows, watch, first, run))
    return _events(inner, findings), runs.part(at_seam)


def diagnose_part(values: Array, watch: Watch, first: int, run: Finding) -> list[Finding]:
    """`values` begins at the row `first`."""
    return [one.moved(first) for one in diagnose(watch, values, run.moved(-first))]


def _across_seams(table: Table, watch: Watch, runs: Runs) -> Events:
    windows = []
    for run in _parts(runs):
        read = table.around(run.start, run.end + 1, MARGIN)
        windows.append(table.window(read, diagnose_part, watch, read.start, run))
    return _events(runs, table.map(windows) if windows else [])


def _parts(runs: Runs) -> Iterable[Finding]:
    """Each run; or of a long one, the rows about its peak, its first rows and its last."""
    for start, end, peak, score in zip(*(field.tolist() for field in runs), strict=True):
        if end - start < LONGEST:
            yield Finding(start, end, peak=peak, score=score)
            continue
        middle = min(max(peak - LONGEST // 2, start), end + 1 - LONGEST)
        for first in middle, start, end + 1 - LONGEST:
            yield Finding(first, first + LONGEST - 1, peak=peak, score=score)


def _events(runs: Runs, of_parts: list[list[Finding]]) -> Events:
    findings, rest = list[Finding](), iter(of_parts)
    for length in runs.end - runs.start:
        own = next(rest)
        if length >= LONGEST:
            start, end = min(one.start for one in next(rest)), max(one.end for one in next(rest))
            own = [max(own, key=lambda one: one.score)._replace(start=start, end=end)]
        findings += own
    events = Events.blank(len(findings))
    for number, one in enumerate(findings):
        events.start[number], events.end[number], events.peak[number] = one.start, one.end, one.peak
        events.score[number], events.kind[number] = one.score, KINDS.index(one.kind)
        events.culprits[number, : len(one.culprits)] = one.culprits
    return events
