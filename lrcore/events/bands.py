"""A table of any height is watched in bands of rows, and the answer does not depend on the cut."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from lrcore.containers.events import KINDS, LEAST_SCORE, Events
from lrcore.engine.blocks import Array, Window, cut
from lrcore.events.diagnosis import MARGIN, Finding, diagnose, of_samples
from lrcore.events.runs import LULL, Runs
from lrcore.events.watch import Watch

LONGEST = 4096  # Rows of a run that are diagnosed together.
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


def watch_over(table: Table, watch: Watch, wanted: Wanted) -> Events:
    """Strongest first."""
    bands, margin = list(cut(table.shape[0], table.band)), MARGIN * watch.ordered
    found, pending = Events.blank(0), Runs.of(np.empty(0), 0, False)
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
        found = found.strongest(wanted.events)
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
    inner = inner.part(np.argsort(-inner.score, kind="stable")[: wanted.events])
    if not watch.ordered:
        return of_samples(watch, values[inner.start - read.start], inner), runs.part(at_seam)
    findings = []
    for start, end in _parts(inner):
        first = max(start - MARGIN, read.start)
        rows = values[first - read.start : end + 1 + MARGIN - read.start]
        findings.append(diagnose_part(rows, watch, first, start, end))
    return _events(inner, findings), runs.part(at_seam)


def diagnose_part(values: Array, watch: Watch, first: int, start: int, end: int) -> Finding:
    found = diagnose(watch, values, start - first, end - first)
    return found._replace(start=first + found.start, end=first + found.end)


def _across_seams(table: Table, watch: Watch, runs: Runs) -> Events:
    windows = []
    for start, end in _parts(runs):
        read = table.around(start, end + 1, MARGIN)
        windows.append(table.window(read, diagnose_part, watch, read.start, start, end))
    return _events(runs, table.map(windows) if windows else [])


def _parts(runs: Runs) -> Iterable[tuple[int, int]]:
    """Each run; or of a long one, the rows about its peak, its first rows and its last."""
    for start, end, peak in zip(*(field.tolist() for field in runs[:3]), strict=True):
        if end - start < LONGEST:
            yield start, end
            continue
        middle = min(max(peak - LONGEST // 2, start), end + 1 - LONGEST)
        for first in middle, start, end + 1 - LONGEST:
            yield first, first + LONGEST - 1


def _events(runs: Runs, findings: list[Finding]) -> Events:
    events, rest = Events.blank(len(runs.start)), iter(findings)
    for number, length in enumerate(runs.end - runs.start):
        main = next(rest)
        head, tail = (main, main) if length < LONGEST else (next(rest), next(rest))
        events.start[number], events.end[number] = head.start, tail.end
        events.kind[number] = KINDS.index(main.kind)
        events.culprits[number, : len(main.culprits)] = main.culprits
    peak = np.clip(runs.peak, events.start, events.end)
    return events._replace(peak=peak, score=runs.score.astype(np.float64))
