"""A window while it is being mended: standardised, on its grid of times, as columns x slots."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.normal import neighbours
from lrcore.normal.clock import Grid
from lrcore.normal.errors import Misses
from lrcore.normal.gaussian import Conditional, Gaussian

FARTHEST = 1e6  # Deviations. Beyond, single precision would overflow in squares.
ROW_PRIOR = 8  # Entries' worth of belief that a row is no noisier than its neighbours.
THIN = 0.25  # Of the usual coverage. A row with less needs its neighbours.
MEAN_SIZE = 0.8  # Of a standard normal value.


class Rows(NamedTuple):
    """A window, as rows x columns."""

    data: Array
    outliers: Array
    low_rank: Array
    times: Array | None = None


class Table:
    """`filled` is the data with a guess at each entry that is `absent`: a gap, or left out.

    Of those left out, the `suspects` may be outliers, and the rest are real but too strange to say
    anything of other columns.
    """

    def __init__(self, grid: Grid, data: Array, outliers: Array, fit: Array, ordered: bool):
        self.grid, self.data, self.ordered = grid, data, ordered
        self.absent, self.suspects, self.filled = np.isnan(data) | outliers, outliers, fit

    @classmethod
    def of(cls, rows: Rows, centre: Array, unit: Array, step: float, ordered: bool) -> "Table":
        """Columns without a unit are left out. `filled` is the first stage's fit until `start`."""
        grid = Grid.of(len(rows.data), rows.times, step, padded=ordered)
        varies = np.flatnonzero(unit)
        data, fit = (
            grid.standardised(own, varies, centre[varies], unit[varies], FARTHEST)
            for own in (rows.data, rows.low_rank)
        )
        seen = len(data) - np.isnan(data).sum(axis=0, dtype=np.int16)
        unsure = seen < (THIN * seen.max() if ordered else 1)
        if unsure.any():
            fit[:, unsure] = np.nan if ordered else 0
            fit = neighbours.lines(fit, grid.clock)
        outliers = rows.outliers if unit.all() else rows.outliers[:, varies]
        return cls(grid, data, grid.spread(outliers, False), fit, ordered)

    def viewed(self, slots: slice) -> "Table":
        """Shortened or reversed, before `start`."""
        data, outliers, fit = (
            np.ascontiguousarray(own[:, slots]) for own in (self.data, self.suspects, self.filled)
        )
        grid = self.grid._replace(clock=self.grid.clock[slots] * (slots.step or 1))
        return Table(grid, data, outliers, fit, self.ordered)

    @property
    def known(self) -> Array:
        return np.where(self.absent, np.float32(np.nan), self.data)

    def start(self, jump_limits: Array) -> None:
        """Settle who is suspected, and make the first guess. Jumps are suspected too, since the
        first stage takes a spike in where few columns can gainsay it."""
        if self.ordered:
            self.suspects &= ~neighbours.excursions(
                self.suspects, self.data - self.filled, self.data
            )
            jumps = neighbours.jumps(self.data, self.absent, jump_limits)
            self.suspects |= jumps
            self.absent |= jumps
        self.follow()
        if self.ordered and jumps.any():
            np.copyto(self.filled, self.straight(), where=jumps)

    def follow(self) -> None:
        """Move `filled` onto the entries that are present. The gaps beside them follow."""
        if self.ordered:
            neighbours.follow(self.data, self.absent, self.grid.clock, self.filled)
        else:
            np.copyto(self.filled, self.data, where=~self.absent)

    def straight(self) -> Array:
        drawn = np.zeros_like(self.data)
        neighbours.follow(self.data, self.absent, self.grid.clock, drawn)
        return drawn

    def solve(self, gaussian: Gaussian) -> Conditional:
        given = Conditional(gaussian, self.absent)
        given.fill(self.filled)
        return given

    def sizes(self, places: Array) -> Array:
        return np.asarray(self.data.take(places) - self.filled.take(places))

    def misses(self, given: Conditional, usual: Array, places: Array) -> Misses:
        """Deviations follow the size of the surprises nearby: in the column, then in the row."""
        surprises, unknown = given.surprises(self.filled), np.isnan(self.data) | self.suspects
        strange = np.flatnonzero(self.absent & ~unknown)
        length = self.data.shape[1]
        if self.ordered:
            surprises.put(strange, self.sizes(strange) * given.sharpness[strange // length])
            nearby = neighbours.volatility(surprises, unknown, usual)
            surprises.put(strange, 0)
        else:
            nearby = np.broadcast_to(usual[:, None].astype(np.float32), surprises.shape)
        relative = np.minimum(np.abs(surprises) / nearby, neighbours.HIGHEST_SURPRISE)
        in_row = (relative.sum(axis=0) + ROW_PRIOR) / (len(usual) - given.missing + ROW_PRIOR)
        columns, slots = np.divmod(places, length)
        scales = nearby[columns, slots] * in_row[slots] / MEAN_SIZE
        return Misses(
            self.sizes(places), np.sqrt(given.variances(places)) * scales, self.far(places)
        )

    def far(self, places: Array) -> Array:
        if not self.ordered:
            return np.zeros(len(places))
        return neighbours.remoteness(self.absent, places)

    def hedge(self, trust: Array) -> None:
        """Draw the fills of short gaps towards a straight line, in columns that are not trusted."""
        if trust.min() < 1:
            places = np.flatnonzero(self.absent & (trust < 1)[:, None])
            doubt = (1 - trust[places // self.data.shape[1]]) * (1 - self.far(places) ** 4)
            fills = self.filled.take(places)
            self.filled.put(places, fills + doubt * (self.straight().take(places) - fills))
