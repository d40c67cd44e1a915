"""What a table's rows are held to, and the score of any rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE
from lrcore.engine.blocks import Array
from lrcore.engine.compiled import frozen
from lrcore.events import kernels
from lrcore.events.tails import Tail

SHORT_SPAN, LONG_SPAN = 4, 32  # Of the running means.
LONGEST_REPEAT = 96
FURTHEST = 1e4  # In a column's units. Beyond it, float32 would lose the other columns.
STRAY = 4.0  # Deviations of a residual.
TAMED_FROM = 2.5  # Deviations.
NOISIEST = 16  # Times the usual square: the most that one row adds to a burst of noise.
THIN = 0.3  # The variance of an axis on which normal data has next to nothing.
CLOSE, CORE, BROAD = range(3)  # The metrics. Those of the running means follow.
JUMP, SHIFT, NOISE, STUCK = range(4)  # What each column is watched for.


class Watch(NamedTuple):
    """Unless it is `in_time`, it has only the first three metrics, and the first limit."""

    ordered: bool
    centre: Array
    unit: Array  # 0 for a column that never varied, and NaN for one never seen.
    means: Array  # Metrics x columns, in those units.
    precisions: Array
    residuals: Array  # The `Tail` of each column's residual, given the others.
    distances: Array  # The `Tail` of the distance in each metric from `BROAD` on.
    limits: Array  # At which a column scores `DEFAULT_SCORE`, for each thing it is watched for.

    @property
    def in_time(self) -> bool:
        """Whether it was learned from ordered rows, and enough of them for running means."""
        return len(self.limits) > 1

    def score(self, values: Array) -> Array:
        """Rows x columns, with NaN for gaps. An empty row scores 0."""
        return combined(self.views(values))

    def views(self, values: Array) -> Array:
        """Each way of being strange x rows. The first is the distance in the broad metric."""
        table, pull, gaps = self.settled(values)
        precision, tails = self.precisions[CLOSE], Tail(*self.residuals)
        weights = (DEFAULT_SCORE / self.limits).astype(np.float32)
        columns = [kernels.largest(pull, weights[JUMP])]
        tame(table, pull, precision, tails)
        spans = [span for span in (SHORT_SPAN, LONG_SPAN) if self.in_time and span <= len(table)]
        squares = np.empty((1 + len(spans), len(table)), np.float32)
        for number, span in enumerate((1, *spans)):
            own = kernels.running_means(table, span) if number else table.copy()
            own -= self.means[BROAD + number]
            pulled = own @ self.precisions[BROAD + number]
            np.einsum("ij,ij->i", own, pulled, out=squares[number])
        if LONG_SPAN in spans:
            columns.append(kernels.largest(pulled, weights[SHIFT]))
            columns.append(kernels.largest(roughness(pull, precision, tails), weights[NOISE]))
        if self.in_time:
            columns.append(kernels.largest(repeats(values), weights[STUCK]))
        far = Tail(*self.distances[:, : len(squares), None].astype(np.float32))
        views = np.vstack([far.deviations(squares), eased(np.array(columns))])
        if gaps.any():
            views[:, gaps.all(axis=1)] = 0
        return views

    def settled(self, values: Array) -> tuple[Array, Array, Array]:
        """In units, with the gaps filled; its pull; and the gaps."""
        table, gaps = standardised(values, self.centre, self.unit)
        return table, filled(table, gaps, self.precisions[CLOSE]), gaps

    def expected(self, values: Array, columns: Array) -> Array:
        """What these columns should have read, given the others."""
        hidden = values.copy()
        hidden[:, columns] = np.nan
        return np.asarray((self.settled(hidden)[0] * self.unit + self.centre)[:, columns])

    def excess(self, leading: Array) -> Array:
        """Of the leading columns: their part along those axes on which they are far out."""
        own = slice(leading.shape[1])
        table = standardised(leading, self.centre[own], self.unit[own])[0] - self.means[CORE, own]
        variances, axes = np.linalg.eigh(np.linalg.inv(self.precisions[CORE])[own, own])
        along = table @ axes
        along[along**2 < np.where(variances < THIN, 3, 7) ** 2 * variances] = 0
        return np.asarray(along @ axes.T * np.nan_to_num(self.unit[own]))

    def to_arrays(self) -> dict[str, Array]:
        return {name: np.asarray(value) for name, value in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Watch":
        return cls(bool(arrays["ordered"]), *(arrays[name] for name in cls._fields[1:]))


def eased(scores: Array) -> Array:
    """Scores that are in proportion to a size go on as its logarithm, past `DEFAULT_SCORE`."""
    past = scores > DEFAULT_SCORE
    scores[past] = DEFAULT_SCORE + 2 * np.log(scores[past] / DEFAULT_SCORE)
    return scores


def combined(views: Array) -> Array:
    """The strongest view decides whether a row reaches `DEFAULT_SCORE`. Short of that, the others
    give way to the broad distance; past it, their excesses add up."""
    others = np.minimum(views[1:].max(axis=0) / np.float32(DEFAULT_SCORE), 1)
    short = np.maximum(np.minimum(views[0], DEFAULT_SCORE), DEFAULT_SCORE * others**1.5)
    return np.asarray(short + np.maximum(views - DEFAULT_SCORE, 0).sum(axis=0))


def tame(table: Array, pull: Array, precision: Array, tails: Tail) -> None:
    """Draws each row's furthest entry in, as far as its column's heavy tail explains it."""
    kernels.tame(table, pull, precision, np.vstack([*tails, tails.at(TAMED_FROM)]), 1)


def put_right(table: Array, pull: Array, precision: Array, usual: Array, most: int) -> None:
    """Treats up to `most` stray entries of a row as gaps. `usual` is a residual's square."""
    rule = np.vstack([np.zeros((3, len(usual))), STRAY**2 * usual])
    kernels.tame(table, pull, precision, rule, most)


def roughness(pull: Array, precision: Array, tails: Tail) -> Array:
    """The running mean square of each column's residual, over a usual one's."""
    squares = np.square(pull)
    squares *= (1 / (tails.base * np.diag(precision))).astype(np.float32)
    return np.asarray(kernels.running_means(np.minimum(squares, NOISIEST, out=squares), LONG_SPAN))


def standardised(values: Array, centre: Array, unit: Array) -> tuple[Array, Array]:
    """With 0 at the gaps, which are returned too. A column that never varied is 1 where it does."""
    with np.errstate(over="ignore", invalid="ignore"):
        table = values - centre.astype(values.dtype)
        table /= np.where(unit == 0, 1, unit).astype(values.dtype)
    if (still := unit == 0).any():
        table[:, still] = np.sign(table[:, still])
    table = np.ascontiguousarray(np.clip(table, -FURTHEST, FURTHEST, out=table), np.float32)
    gaps = np.isnan(table)
    table[gaps] = 0
    return table, gaps


def filled(table: Array, gaps: Array, precision: Array) -> Array:
    """Fills the table's gaps in place, and returns its pull."""
    pull = table @ precision
    if gaps.any():
        kernels.fill_gaps(table, pull, gaps, precision)
    return np.asarray(pull)


def repeats(values: Array, whole: bool = True) -> Array:
    """How often each value repeats down its column, gaps aside: in its `whole` run, or so far."""
    return np.asarray(kernels.repeats(frozen(np.ascontiguousarray(values)), LONGEST_REPEAT, whole))
