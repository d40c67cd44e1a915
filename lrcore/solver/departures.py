"""Data that is too wide to watch column by column is watched through its decomposition: by each
sample's coefficients, and the size of its residual."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lrcore.containers.events import KINDS, MOST_CULPRITS, Events
from lrcore.engine.blocks import Array, Index, Matrix, Values, Window, cut
from lrcore.engine.numbers import is_complex, magnitudes, row_energies
from lrcore.engine.sources import densify
from lrcore.events import patches
from lrcore.events.bands import Table
from lrcore.events.diagnosis import BRIEF, SHARE
from lrcore.events.patches import Cells
from lrcore.events.watch import Watch
from lrcore.judging.threshold import Threshold
from lrcore.solver.decomposition import Decomposition

MOST_COEFFICIENTS = 127
UNEVEN = 4.0  # Between two columns' noise, from which `row_score` would be deaf to the finer.
TILE_ENTRIES = 1 << 21
WIDEST = 1 << 17
BLAMED_ROWS = 16  # Of an event.
BLAMED_EVENTS = 256  # At once.


class Fit(NamedTuple):
    """A decomposition, in memory or in storage. Its arrays are read by slices."""

    u: Any
    s: Array
    vt: Any
    row_score: Any  # None if it was not kept.
    threshold: Callable[[Index, Index], Threshold]
    turn: Array | None  # To the coefficients of an earlier result, whose watch this one has.

    @classmethod
    def of(cls, result: Decomposition) -> "Fit":
        threshold = result._judge().threshold.part
        return cls(result.u, result.s, result.vt, result.row_score, threshold, result._inherited)

    @property
    def is_uneven(self) -> bool:
        noise = self.threshold(slice(0, 1), slice(0, WIDEST)).columns
        return bool(noise.max() > UNEVEN * noise.min())

    def coefficients(self, rows: Index) -> Array:
        return np.asarray(self.u[rows] * self.s)

    def watched(self, coefficients: Array) -> Array:
        coefficients = magnitudes(coefficients)
        if self.turn is not None:
            return np.asarray(coefficients @ self.turn[:, :MOST_COEFFICIENTS])
        return coefficients[:, : min(np.count_nonzero(self.s), MOST_COEFFICIENTS)]

    def usual(self, watch: Watch, rows: Index) -> Array:
        """The coefficients, less any that is far out: a fault that the fit has taken in."""
        coefficients = self.coefficients(rows)
        if is_complex(coefficients.dtype):
            return coefficients
        excess = watch.excess(self.watched(coefficients))
        back = np.eye(len(self.s)) if self.turn is None else self.turn
        return (coefficients - excess @ back[:, : excess.shape[1]].T).astype(coefficients.dtype)

    def table(self, matrix: Matrix | None) -> Table:
        """With the `matrix`, residuals are measured anew, in each column's noise."""

        def read(rows: slice) -> Array:
            misfit = self.row_score[rows] if matrix is None else self._misfit(matrix, rows)
            return np.column_stack([self.watched(self.coefficients(rows)), misfit]).astype(float)

        def apply(windows: Sequence[Window]) -> list[Any]:
            return [one.function(read(one.rows), *one.arguments) for one in windows]  # type: ignore[arg-type]

        width = 1 + self.watched(self.coefficients(slice(0, 1))).shape[1]
        return Table((self.u.shape[0], width), apply, 1 << 14)

    def _misfit(self, matrix: Matrix, rows: slice) -> Array:
        sums = np.zeros((2, rows.stop - rows.start))
        for own, parts in self._over(matrix, rows, self.coefficients, _squares):
            sums[:, own.start - rows.start : own.stop - rows.start] = np.sum(parts, axis=0)
        return np.asarray(np.sqrt(sums[0] / np.maximum(sums[1], 1)))

    def raised(self, matrix: Matrix, watch: Watch) -> Iterator[tuple[Cells, int]]:
        """A grid's departures, band by band."""
        everything = slice(0, matrix.shape[0])
        for own, parts in self._over(matrix, everything, lambda at: self.usual(watch, at), _raised):
            yield Cells.joined(parts), own.stop

    def _over(
        self,
        matrix: Matrix,
        rows: slice,
        coefficients: Callable[[slice], Array],
        function: Callable[[Values, "Part"], Any],
    ) -> Iterator[tuple[slice, list[Any]]]:
        """The function's values on the tiles of each band."""
        runs = list(cut(matrix.shape[1], WIDEST))
        tall = min(TILE_ENTRIES // runs[0].stop, 1 << 14)
        bands = [slice(at, min(at + tall, rows.stop)) for at in range(rows.start, rows.stop, tall)]
        tiles, done = [(band, run) for band in bands for run in runs], []
        for batch in cut(len(tiles), 4 * matrix.threads):
            windows = [
                Window(*tile, function, (self._part(coefficients(tile[0]), *tile),))
                for tile in tiles[batch]
            ]
            for (band, run), value in zip(tiles[batch], matrix.map(windows), strict=True):
                done.append(value)
                if run == runs[-1]:
                    yield band, done
                    done = []

    def _part(self, coefficients: Array, rows: Index, columns: slice) -> "Part":
        corner = rows.start if isinstance(rows, slice) else 0, columns.start
        return Part(coefficients, self.vt[:, columns], self.threshold(rows, columns), corner)

    def blamed(self, matrix: Matrix, watch: Watch, events: Events) -> Events:
        """The events of the `table`, with columns of the data for their culprits."""
        last = len(watch.unit) - 1
        within = (events.culprits != last).all(axis=1) & (events.kind == KINDS.index("extreme"))
        brief = np.where(events.end - events.start < BRIEF, KINDS.index("spike"), 0)
        events = events._replace(kind=np.where(within, events.kind, brief).astype(np.uint8))
        order = np.argsort(events.start, kind="stable")  # So that a batch touches few chunks.
        for batch in cut(len(order), BLAMED_EVENTS):
            own = events.part(order[batch])
            spread = np.linspace(own.start, own.end, BLAMED_ROWS - 1).T.round().astype(int)
            rows, at = np.unique(np.column_stack([own.peak, spread]), return_inverse=True)
            usual, picks = self.usual(watch, rows), at.reshape(len(spread), -1)
            runs = list(cut(matrix.shape[1], max(TILE_ENTRIES // len(rows), 1)))
            best = np.empty((2, len(spread), 0))
            for few in cut(len(runs), 4 * matrix.threads):
                windows = [
                    Window(rows, run, _blame, (self._part(usual, rows, run), picks))
                    for run in runs[few]
                ]
                best = _worst(np.concatenate([best, *matrix.map(windows)], axis=2))
            named = best[0] >= 4 * SHARE * best[0, :, :1]
            events.culprits[order[batch]] = -1
            events.culprits[order[batch], : best.shape[2]] = np.where(named, best[1], -1)
        return events


class Part(NamedTuple):
    """What a tile is held to."""

    coefficients: Array
    vt: Array
    threshold: Threshold
    corner: tuple[int, int]

    def residuals(self, data: Values) -> Array:
        """In each column's noise, up to one factor for all."""
        residuals = self.coefficients @ self.vt
        residuals -= data if isinstance(data, np.ndarray) else densify(data)
        return np.asarray(residuals / self.threshold.columns)


def _squares(data: Values, part: Part) -> Array:
    residuals = part.residuals(data)
    gaps = np.isnan(residuals)
    residuals[gaps] = 0
    return np.array([row_energies(residuals), np.sum(~gaps, axis=1)])


def _raised(data: Values, part: Part) -> Cells:
    assert isinstance(data, np.ndarray)
    fit, threshold = part.coefficients @ part.vt, part.threshold
    threshold = threshold._replace(
        rows=threshold.rows * patches.RAISED / (threshold.deviations or 1)
    )
    residuals = threshold.sparse(data, fit)
    i, j = np.divmod(np.flatnonzero(residuals != 0), data.shape[1])
    deviations = magnitudes(residuals[i, j]) / np.maximum(threshold.at(i, j, fit[i, j]), 1e-300)
    return patches.departures(i + part.corner[0], j + part.corner[1], patches.RAISED * deviations)


def _blame(data: Values, part: Part, picks: Array) -> Array:
    """For each event, whose rows are its `picks`: the worst columns' sums, and their numbers."""
    sizes = np.nan_to_num(np.abs(part.residuals(data)))
    # A lasting fault shows in every row, and a stray entry in one.
    sums = np.array([np.sqrt(sizes[np.unique(own)]).mean(axis=0) for own in picks]) ** 4
    columns = np.broadcast_to(part.corner[1] + np.arange(sums.shape[1]), sums.shape)
    return _worst(np.array([sums, columns]))


def _worst(blame: Array) -> Array:
    order = np.argsort(-blame[0], axis=1, kind="stable")[None, :, :MOST_CULPRITS]
    return np.take_along_axis(blame, order, axis=2)
