"""Names a run's culprits, finds its ends by their residuals, and says what it looks like."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE, KINDS, LEAST_SCORE, MOST_CULPRITS, Events
from lrcore.engine.blocks import Array
from lrcore.events.runs import Runs
from lrcore.events.watch import (
    BROAD,
    CLOSE,
    JUMP,
    LONG_SPAN,
    STRAY,
    STUCK,
    Watch,
    put_right,
    repeats,
)

MARGIN = 128  # Rows around a run that its diagnosis reads.
SLACK = 16  # By which an end may move outwards, but for a drift's start.
SHARE = 0.05  # Of the first culprit's part, that another must have.
MOST_FINDINGS = 12  # In one run.
BRIEF = 3  # Rows, of a spike.


class Finding(NamedTuple):
    start: int
    end: int
    kind: str = ""
    culprits: Sequence[int] = ()
    peak: int = 0
    score: float = 0.0

    def moved(self, rows: int) -> "Finding":
        return self._replace(start=self.start + rows, end=self.end + rows, peak=self.peak + rows)


def of_samples(watch: Watch, values: Array, runs: Runs) -> Events:
    """For rows with no order. `values` has the row of each run."""
    table, pull, gaps = watch.settled(values)
    precision = watch.precisions[CLOSE]
    roots, rest = np.sqrt(np.diag(precision)), table.copy()
    is_spike = (np.abs(pull) > 0.8 * watch.limits[JUMP]).any(axis=1)
    put_right(rest, pull, precision, watch.residuals[0], MOST_CULPRITS)
    blame = (np.where(gaps, 0, table - rest) * roots) ** 2
    within = ~blame.any(axis=1) | (~is_spike & (_far(watch, rest) > 0.5 * _far(watch, table)))
    blame[within] = np.where(gaps, -1, table**2)[within]
    order = np.argsort(-blame, axis=1, kind="stable")[:, :MOST_CULPRITS]
    ranked = np.take_along_axis(blame, order, axis=1)
    named = ranked >= np.where(within, 0.25, SHARE)[:, None] * ranked[:, :1]
    events = Events.blank(len(values))._replace(**runs._asdict())
    events.culprits[:, : order.shape[1]] = np.where(named, order, -1)
    events.kind[within] = KINDS.index("extreme")
    events.kind[is_spike & ~within & (named.sum(axis=1) <= 2)] = KINDS.index("spike")
    return events


def _far(watch: Watch, table: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", table, table @ watch.precisions[BROAD]))


def diagnose(watch: Watch, values: Array, run: Finding) -> list[Finding]:
    """`values` has the run's `MARGIN`, where the table does. Running means join faults that are
    near each other, so each is taken out in turn, and the rest scored again."""
    values, findings, whole = values.copy(), list[Finding](), slice(run.start, run.end + 1)
    for _ in range(MOST_FINDINGS):
        found = _finding(watch, values, run)
        peak = min(max(run.peak, found.start), found.end)
        findings = _with(findings, found._replace(peak=peak, score=run.score))
        if found.start <= whole.start and whole.stop <= found.end + 1:
            return findings
        values[found.start : found.end + 1] = np.nan
        runs = Runs.of(watch.score(values)[whole], whole.start, True)
        if not len(runs.score) or runs.score.max() < LEAST_SCORE:
            return findings
        start, end, peak, score = (own[np.argmax(runs.score)].item() for own in runs)
        run = Finding(start, end, peak=peak, score=min(score, run.score))
    # So many are one trouble.
    first, last = min(one.start for one in findings), max(one.end for one in findings)
    worst = max(findings, key=lambda one: one.score)
    return [worst._replace(start=min(first, runs.start[0]), end=max(last, runs.end[-1]), kind="")]


def _with(findings: list[Finding], found: Finding) -> list[Finding]:
    """What overlaps an earlier finding, or goes on with its fault, becomes part of that."""
    for number, other in enumerate(findings):
        apart = max(found.start - other.end, other.start - found.end)
        same = found.culprits[0] in other.culprits and {found.kind, other.kind} != {"spike"}
        if apart <= (2 * LONG_SPAN if same else 1):
            start, end = min(found.start, other.start), max(found.end, other.end)
            rest = findings[:number] + findings[number + 1 :]
            worse = max(other, found, key=lambda one: one.score)
            kind = "" if worse.kind == "spike" and end - start >= BRIEF else worse.kind
            return _with(rest, worse._replace(start=start, end=end, kind=kind))
    return [*findings, found]


def _finding(watch: Watch, values: Array, run: Finding) -> Finding:
    start, end, own = run.start, run.end, slice(run.start, run.end + 1)
    stuck = repeats(values) >= (0.7 * watch.limits[STUCK] if watch.in_time else np.inf)
    if (counts := stuck[own].sum(axis=0)).max() > 0.3 * (
        end + 1 - start - LONG_SPAN
    ) and counts.any():
        worst = np.argsort(-counts, kind="stable")[: np.sum(counts > 0.5 * counts.max())]
        rows = start + np.flatnonzero(stuck[own, worst[0]])
        return Finding(int(rows[0]), int(rows[-1]), "stuck", worst[:MOST_CULPRITS].tolist())
    table, pull, gaps = watch.settled(values)
    culprits = _culprits(watch, table[own], pull[own])
    if culprits:
        inner = watch.precisions[CLOSE][np.ix_(culprits, culprits)].astype(np.float64)
        spread = np.linalg.inv(inner)
        misses = pull[:, culprits] @ spread
        series = misses / np.sqrt(np.diag(spread) * watch.residuals[0][culprits])
    else:
        way = table[own][np.argmax(_far(watch, table[own]))]
        sizes = np.where(gaps[own].all(axis=0), 0, np.mean(table[own] * np.sign(way), axis=0))
        worst = np.argsort(-sizes, kind="stable")[: max(np.sum(sizes > sizes.max() / 2), 1)]
        along = table @ (way @ watch.precisions[BROAD])
        first, last = _best(along - along[own].max() / 2, start + int(np.argmax(along[own])))
        first, last = max(first, start - SLACK), min(last, end + SLACK)
        return Finding(first, last, "extreme", worst[:MOST_CULPRITS].tolist())
    series[gaps[:, culprits]] = np.nan
    first, last = _ends(series, start, end)
    own = slice(first, last + 1)
    expected = table[own, culprits[0]] - misses[own, 0]
    kind, lead = _kind(series[own, 0], expected)
    return Finding(max(first - lead, start - MARGIN, 0), last, kind, culprits)


def _culprits(watch: Watch, table: Array, pull: Array) -> list[int]:
    """One by one, the column that explains most of what the others have left. There are none if
    the rows keep the relations between the columns."""
    precision, pull = watch.precisions[CLOSE].astype(np.float64), pull.astype(np.float64)
    count, usual, limits = len(pull), watch.residuals[0], watch.limits[JUMP] ** 2
    limits = limits / np.diag(precision) * (4 / DEFAULT_SCORE) ** 2
    culprits: list[int] = []
    free, first = np.ones(len(precision), bool), 0.0
    while len(culprits) < min(MOST_CULPRITS, len(precision)):
        squares = pull**2 / np.maximum(np.diag(precision), 1e-12)
        gains = (squares.sum(axis=0) - count * usual) * free
        lasting = gains > usual * (16 + count * (1.0 if culprits else 0.5) + 4 * np.sqrt(count))
        gains *= lasting | (squares.max(axis=0) > limits)
        best = int(np.argmax(gains))
        if gains[best] <= SHARE * first:
            break
        culprits.append(best)
        free[best], first = False, first or gains[best]
        line = precision[best] / precision[best, best]
        pull -= np.outer(pull[:, best], line)
        precision -= np.outer(precision[best], line)
    return culprits


def _ends(series: Array, start: int, end: int) -> tuple[int, int]:
    """The stretch in which the series are likeliest to have a mean and a spread of their own, and
    outside which they are standard. Running means have blurred the run's ends."""
    low, high = max(start - SLACK, 0), min(end + SLACK + 1, len(series))
    gaps = np.isnan(series[low:high])
    series, own = np.where(gaps, 0, series[low:high]), slice(start - low, end + 1 - low)
    plain = 3 * np.log1p(series**2 / 5)  # With heavy tails, so that one stray row moves no end.
    peak = own.start + int(np.argmax(np.sum(series[own] ** 2, axis=1)))
    for _ in range(3):
        counts = np.maximum(np.sum(~gaps[own], axis=0), 1)
        mean = series[own].sum(axis=0) / counts
        spread = np.maximum(np.sum((series[own] - mean) ** 2 * ~gaps[own], axis=0) / counts, 1)
        faulty = 3 * np.log1p((series - mean) ** 2 / (5 * spread)) + np.log(spread) / 2
        gains = np.sum((np.maximum(plain - faulty, np.minimum(plain - 3.5, 0) - 1)) * ~gaps, axis=1)
        first, last = _best(gains - 0.05, peak)
        own = slice(first, last + 1)
    return low + first, low + last


def _best(gains: Array, peak: int) -> tuple[int, int]:
    """The stretch through the peak that gains the most."""
    sums = np.append(0, np.cumsum(gains))
    return int(np.argmin(sums[: peak + 1])), peak + int(np.argmax(sums[peak + 1 :]))


def _kind(residuals: Array, expected: Array) -> tuple[str, int]:
    """From the first culprit. Also returns how many rows earlier a drift has set out."""
    if len(residuals) <= BRIEF:
        return "spike", 0
    rows = np.flatnonzero(~np.isnan(residuals))
    if len(rows) < 8:
        return "", 0
    residuals, expected = residuals[rows], expected[rows]
    mean, times = residuals.mean(), rows - rows.mean()
    slope = times @ residuals / (times @ times)
    rest, off = residuals - mean - slope * times, residuals - mean
    rise = slope * (rows[-1] - rows[0]) * np.sign(mean)
    if rise > 0.7 * abs(mean) and rest.var() < min(0.6 * off.var(), 2 + 0.02 * mean**2):
        lead = max(mean / slope - rows.mean(), 0)
        # Only a start within the noise can have been missed.
        return "drift", int(lead) if abs(lead * slope) < STRAY else 0
    if off.var() < 1.5 + 0.05 * mean**2 and mean**2 > off.var():
        return "level shift", 0
    if residuals @ expected < -0.55 * np.linalg.norm(residuals) * np.linalg.norm(expected):
        return "broken relation", 0
    white = off[1:] @ off[:-1] < 0.4 * off @ off
    spread = np.median(residuals**2) > 0.15 * np.mean(residuals**2)
    return "noise" if white and spread and mean**2 < 0.3 * off.var() else "", 0
