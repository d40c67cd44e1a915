"""What a table's rows are held to, and the score of any rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lrcore.containers.events import DEFAULT_SCORE
from lrcore.engine.blocks import Array
from lrcore.engine.compiled import frozen
from lrcore.events import kernels
from lrcore.events.tails import Tail

SPANS = 4, 16  # Of the running means.
LONGEST_REPEAT = 96
FURTHEST = 1e4  # In a column's units. Beyond it, float32 would lose the other columns.
TAMED = 1  # Entries of a row.
TAMED_FROM = 2.5  # Deviations.
FAR_OUT = 4.0  # Deviations.
CLOSE, BROAD, SHORT, LONG = range(4)  # The metrics.
JUMP, SHIFT, NOISE, STUCK = range(4)  # What each column is watched for.


class Watch(NamedTuple):
    """Rows that are not `ordered` have only the first two metrics, and the first limit."""

    ordered: bool
    centre: Array
    unit: Array  # 0 for a column that never varied, and NaN for one never seen.
    means: Array  # Metrics x columns, in those units.
    precisions: Array
    residuals: Array  # The `Tail` of each column's residual, given the others.
    distances: Array  # The `Tail` of the distance in each metric from `BROAD` on.
    limits: Array  # At which a column scores `DEFAULT_SCORE`, for each thing it is watched for.

    def score(self, values: Array) -> Array:
        """Rows x columns, with NaN for gaps. An empty row scores 0."""
        views = self.views(values)
        return combined(views)

    def views(self, values: Array) -> Array:
        table, pull, gaps = self.settled(values)
        weights = (DEFAULT_SCORE / self.limits).astype(np.float32)
        found = [kernels.largest(pull, weights[JUMP])]
        kernels.tame(table, pull, self.precisions[CLOSE], self.taming(), TAMED)
        squares, spans = [], [span for span in SPANS if self.ordered and span <= len(table)]
        for metric, span in enumerate((1, *spans), BROAD):
            own = kernels.running_means(table, span) if span > 1 else table.copy()
            own -= self.means[metric]
            pulled = own @ self.precisions[metric]
            squares.append(np.einsum("ij,ij->i", own, pulled))
        found += list(Tail(*self.distances[:, : len(squares), None]).deviations(np.array(squares)))
        if len(spans) == len(SPANS):
            found.append(kernels.largest(pulled, weights[SHIFT]))
            noise = kernels.largest(self.roughness(pull), weights[NOISE] ** 2)
            found.append(noise / DEFAULT_SCORE)
            found.append(kernels.largest(repeats(values), weights[STUCK]))
        return np.where(gaps.all(axis=1), 0, np.array(found, np.float32))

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
        table = standardised(leading, self.centre[own], self.unit[own])[0] - self.means[BROAD, own]
        variances, axes = np.linalg.eigh(np.linalg.inv(self.precisions[BROAD])[own, own])
        along = table @ axes
        along[along**2 < FAR_OUT**2 * variances] = 0
        return np.asarray(along @ axes.T * np.nan_to_num(self.unit[own]))

    def taming(self) -> Array:
        return np.vstack([self.residuals, Tail(*self.residuals).at(TAMED_FROM)])

    def roughness(self, pull: Array) -> Array:
        """The running mean square of each column's residual, in units of a usual one."""
        usual = self.residuals[0] * np.diag(self.precisions[CLOSE])
        squares = np.square(pull)
        squares *= (1 / usual).astype(np.float32)
        return np.asarray(kernels.running_means(squares, SPANS[-1]))

    def to_arrays(self) -> dict[str, Array]:
        return {name: np.asarray(value) for name, value in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Watch":
        return cls(bool(arrays["ordered"]), *(arrays[name] for name in cls._fields[1:]))


def combined(views: Array) -> Array:
    return np.asarray(views.max(axis=0))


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


def repeats(values: Array) -> Array:
    return np.asarray(kernels.repeats(frozen(np.ascontiguousarray(values)), LONGEST_REPEAT))
