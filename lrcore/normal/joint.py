"""The full model, for a table whose columns are few enough to have a covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.memory_backend import free_threads, in_threads
from lrcore.normal import neighbours
from lrcore.normal.errors import ErrorLaw, Misses, fit_errors
from lrcore.normal.estimation import estimate, measure
from lrcore.normal.gaussian import Conditional, Gaussian
from lrcore.normal.patch import Mended
from lrcore.normal.table import MEAN_SIZE, Rows, Table

MOST_HEARINGS = 2
STRANGE = 8.0  # Deviations of the model, beyond which a real entry is kept to its own column.
WORTH_A_SOLVE = 1e-3  # The share of the entries that were suspected in vain.
HIDDEN_SHARE = 0.04
HIDDEN_RUNS = 8, 32  # Their least and greatest length.


class Joint(NamedTuple):
    centre: Array
    unit: Array  # Each column's deviation; 0 if it was not seen to vary, and takes no part.
    step: float  # Of the grid of times; 0 if the rows are taken as even.
    jump_limits: Array
    gaussian: Gaussian
    usual: Array  # The mean size of each column's surprises.
    trust: Array  # From 0 for a straight line across a short gap to 1 for the model's fill.
    errors: ErrorLaw

    def mend(self, rows: Rows, every_deviation: bool) -> Mended:
        """The answer for the columns that take part."""
        table = Table.of(rows, self.centre, self.unit, self.step, self.gaussian.ordered)
        table.start(self.jump_limits)
        if not table.absent.any():
            data = rows.data[:, self.unit > 0]
            return Mended(data, np.zeros(data.shape, bool), np.zeros_like(data))
        deviations = np.zeros(table.data.shape, np.float32)
        given = self._heard(table, deviations)
        unknown = np.isnan(table.data) | table.suspects
        if every_deviation:
            places = np.flatnonzero(np.isnan(table.data))
            deviations.put(places, self.errors.bars(table.misses(given, self.usual, places)))
        if (table.absent ^ unknown).any():
            table.absent = unknown
            table.follow()
        table.hedge(self.trust)
        centre, unit = (own[self.unit > 0].astype(rows.data.dtype) for own in self[:2])
        values, outliers, deviations = map(
            table.grid.gather, (table.filled, table.suspects, deviations)
        )
        return Mended(values * unit + centre, outliers, deviations * unit)

    def _heard(self, table: Table, deviations: Array) -> Conditional:
        """Judge each suspect by what is expected without it, and take back those that are real."""
        given = table.solve(self.gaussian)
        for _ in range(MOST_HEARINGS):
            places = np.flatnonzero(table.absent & ~np.isnan(table.data))
            if not places.size:
                break
            misses = table.misses(given, self.usual, places)
            deviations.put(places, self.errors.bars(misses))
            real = places[~(table.suspects.take(places) & self.errors.outliers(misses))]
            table.suspects.put(real, False)
            if len(real) <= WORTH_A_SOLVE * table.data.size:
                break
            table.absent.put(
                real[table.sizes(real) ** 2 < STRANGE**2 * given.variances(real)], False
            )
            np.copyto(table.filled, table.data, where=~table.absent)
            given = table.solve(self.gaussian)
        return given


def learn_joint(
    windows: Sequence[Rows], ordered: bool, step: float, random: np.random.Generator
) -> Joint | None:
    """None if no column varies."""
    centre, unit = _standards(windows)
    if not unit.any():
        return None
    tables = [Table.of(rows, centre, unit, step, ordered) for rows in windows]
    length = min(table.data.shape[1] for table in tables)
    tables = [table.viewed(slice(length)) for table in tables]
    limits = np.full(np.count_nonzero(unit), np.inf)
    if ordered:
        known = np.hstack([table.known for table in tables])
        limits = neighbours.jump_limits(known)
        # The model is the same either way in time. This makes the random choices so too.
        steps = np.tanh(np.diff(known))
        if np.nansum(steps * steps * steps, dtype=np.float64) < 0:
            tables = [table.viewed(slice(None, None, -1)) for table in reversed(tables)]
    hidden = []
    for table in tables:
        table.start(limits)
        hidden.append(_hide(table, random))
    draws, gaps = [table.filled for table in tables], [table.absent for table in tables]
    gaussian = estimate(draws, gaps, ordered, random)
    draws = [drawn.copy() for drawn in draws]
    usual, trust, errors = _validated(gaussian, tables, hidden)
    for table, drawn, places in zip(tables, draws, hidden, strict=True):
        drawn.put(places, table.data.take(places))
    gaussian = measure(draws, ordered)
    return Joint(centre, unit, step, limits, gaussian, usual, trust, errors)


def _standards(windows: Sequence[Rows]) -> tuple[Array, Array]:
    data = np.vstack([np.where(rows.outliers, np.nan, rows.data) for rows in windows])
    seen = ~np.isnan(data)
    counts = np.maximum(seen.sum(axis=0), 1)
    centre = np.sum(data, axis=0, where=seen, dtype=np.float64) / counts
    spread = np.max(np.abs(data - centre), axis=0, where=seen, initial=0)
    varies = (spread > 1e-12 * np.abs(centre)) & (counts > 2)
    off = (data - centre) / np.where(varies, spread, 1)
    return centre, varies * spread * np.sqrt(np.sum(off**2, axis=0, where=seen) / counts)


def _hide(table: Table, random: np.random.Generator) -> Array:
    """Leave out some sound entries, singly, in runs and in whole rows. Returns their places."""
    shape, (shortest, longest) = table.data.shape, HIDDEN_RUNS
    chosen = random.random(shape, np.float32) < HIDDEN_SHARE / (2 if table.ordered else 1)
    if table.ordered and shape[1] > 2 * longest:
        count = round(HIDDEN_SHARE * chosen.size / (shortest + longest))
        along = np.minimum(np.arange(longest), random.integers(shortest, longest, (count, 1)))
        chosen.put(random.integers(chosen.size, size=(count, 1)) + along, True, mode="clip")
        chosen[:, random.random(shape[1]) < HIDDEN_SHARE / 8] = True
    chosen &= ~table.absent
    table.absent |= chosen
    return np.flatnonzero(chosen)


def _validated(
    gaussian: Gaussian, tables: Sequence[Table], hidden: Sequence[Array]
) -> tuple[Array, Array, ErrorLaw]:
    """What the hidden entries say of the fills and their deviations."""
    givens = in_threads(lambda table: table.solve(gaussian), tables, free_threads())
    present = np.hstack([~table.absent for table in tables])
    surprises = np.hstack([g.surprises(t.filled) for g, t in zip(givens, tables, strict=True)])
    sizes = np.minimum(np.abs(surprises), neighbours.HIGHEST_SURPRISE)
    usual = (np.sum(sizes, axis=1, where=present) + MEAN_SIZE) / (present.sum(axis=1) + 1)
    trust = _trust(tables, hidden) if gaussian.ordered else np.ones(len(usual))
    left_out, suspects = [], []
    for table, given, places in zip(tables, givens, hidden, strict=True):
        doubted = np.flatnonzero(table.suspects)
        table.suspects.put(places, True)  # So that they have no say in their own deviations.
        both = table.misses(given, usual, np.append(places, doubted))
        table.hedge(trust)
        left_out.append(both.part(slice(len(places)))._replace(sizes=table.sizes(places)))
        suspects.append(both.part(slice(len(places), None)))
    sound = int(present.sum()) + sum(map(len, hidden))
    return usual, trust, fit_errors(Misses.joined(left_out), Misses.joined(suspects), sound)


def _trust(tables: Sequence[Table], hidden: Sequence[Array]) -> Array:
    """For each column, the step from a straight line to the model's fill that misses least. It is
    whole unless a shorter one is clearly better."""
    width, length = tables[0].data.shape
    steps = np.linspace(1, 0, 6)
    gains, columns = [], []
    for table, places in zip(tables, hidden, strict=True):
        short = places[table.far(places) < 0.5]
        line, fill = table.straight().take(short), table.filled.take(short)
        misses = np.abs(line + steps[:, None] * (fill - line) - table.data.take(short))
        gains.append(misses[0] - misses)
        columns.append(short // length)
    column = np.concatenate(columns)
    merits = [
        np.bincount(column, gain, width) - 1.5 * np.sqrt(np.bincount(column, gain**2, width))
        for gain in np.hstack(gains)
    ]
    return np.asarray(steps[np.argmax(merits, axis=0)])
