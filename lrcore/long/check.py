"""The pass that fits each row of a long matrix, and holds each entry against that fit.

It leaves these in a block's state: `u`; `noise`, the rows' scale, size and step; and for the final
form, each row's `score`, `observed` entries and whether it is `signed`. Small sums come back.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Block, Matrix, Sliceable, combine, cut, tiles
from lrcore.engine.factors import gram_of
from lrcore.engine.numbers import adjoint, real
from lrcore.engine.run import check_interruption
from lrcore.engine.sampling import Picks, lottery
from lrcore.judging.messages import row_scores
from lrcore.judging.outlier_rule import Rule
from lrcore.judging.tally import Flagged, Summary, tally
from lrcore.judging.threshold import OBSERVED, OUTLIERS, Threshold
from lrcore.long.sample import Sample
from lrcore.model.estimate import Estimate, Lines, middle

RUN_ENTRIES = 1 << 19  # Of a block, at a time.
MISFIT_NOISE, MISFIT_EXCESS = 2.0, 5.0  # Times the usual noise; standard errors of the outliers.
MOST_MISFITS = 512

# From some rows' values and their place in the matrix, to their rows of u and their noise.
Fitter = Callable[[Array, slice], tuple[Array, Lines]]


class Checked(NamedTuple):
    columns: Array  # As in a `Tally`.
    signed: Array  # For each column, above 0 if some entry that is no outlier is negative.
    gram: Array  # Of the long factor, in the `Checker`'s white form.
    rows: Flagged
    misfits: Picks  # Rows that the fit serves far worse than most, drawn by lot.


class Checker:
    """What the blocks need in order to judge their rows as those of the sample would be."""

    def __init__(
        self, matrix: Matrix, sample: Sample, estimate: Estimate, units: Sliceable | None, rank: int
    ):
        """`units` are the rows', if they differ. The long factor is padded up to `rank`."""
        self.rule, self.v = Rule(matrix, sample.survey, estimate), estimate.v
        self.turned, self.units = estimate.noise.turned, units
        self.unit = 1.0 if units is None else float(np.median(units[sample.rows]))
        self.share = tally(sample.matrix, sample.survey, estimate).outlier_share
        # Where rows differ in noise, the merely noisy ones must not crowd out the misfits. For a
        # log-normal spread this is 3.8 deviations, as a tenth of the rows lie beyond 1.28.
        ratios = self.rule.relative_noise(estimate.u, estimate.v, estimate.noise.rows)
        self.most_noise = max(MISFIT_NOISE, middle(ratios, 0.9) ** 3)
        # A Gram matrix loses no digits in the basis in which the sample's u is orthonormal.
        u = estimate.u if units is None else estimate.u * units[sample.rows][:, None] / self.unit
        sizes = np.linalg.norm(u, axis=0) + 1e-300
        _, s, axes = np.linalg.svd(np.linalg.qr(u / sizes, mode="r"))
        s, axes = s[s > 1e-15], axes[s > 1e-15]
        self.to_white, self.partner = (
            adjoint(axes) / s / sizes[:, None],
            self.v * sizes @ axes.T * s,
        )
        self.rank = max(rank, estimate.rank)

    def white(self, u: Array, rows: Array | slice) -> Array:
        """Its first columns times `partner` give the fit, in the input's units over `unit`."""
        white = u @ self.to_white
        if self.units is not None:
            white *= (self.units[rows] / self.unit)[:, None]
        if not (spare := range(white.shape[1], self.rank)):
            return np.asarray(white)
        numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        return np.column_stack([white, *(lottery(numbers, k << 48) - 0.5 for k in spare)])

    def runs(self, block: Block) -> Iterator[tuple[slice, slice, Array, Lines]]:
        """Each one's place in the block and in the matrix, its u and its noise."""
        for own, rows in runs_of(block, len(self.v)):
            scale, size, step = block.state["noise"][:, own].astype(np.float64)
            yield own, rows, block.state["u"][own], Lines(scale, size, size, size, step)

    def summary(self, checked: Checked, height: int) -> Summary:
        observed, outliers = (float(checked.columns[:, k].sum()) for k in (OBSERVED, OUTLIERS))
        columns = Flagged.of(checked.columns, outliers / max(observed, 1), self.v.shape[1])
        shape, lines = (height, len(self.v)), (checked.rows, columns)
        return Summary(shape, self.rule.deviation, observed, outliers, lines)


def runs_of(block: Block, width: int) -> Iterator[tuple[slice, slice]]:
    first = block.rows.start
    for own in cut(block.height, max(RUN_ENTRIES // max(width, 16), 128)):
        check_interruption()
        yield own, slice(first + own.start, first + own.stop)


def fit_rows_step(block: Block, fit: Fitter, checker: Checker) -> Checked:
    (width, rank), dtype = checker.v.shape, block.data.dtype
    u, noise = np.empty((block.height, rank), dtype), np.empty((3, block.height), real(dtype))
    for own, rows in runs_of(block, width):
        u[own], lines = fit(block.data[own], rows)
        noise[:, own] = lines.scale, lines.size, lines.step
    block.state.update(u=u, noise=noise)
    return check_rows_step(block, checker)


def check_rows_step(block: Block, checker: Checker) -> Checked:
    score, signed_rows = np.empty(block.height), np.zeros(block.height, bool)
    counts = np.empty(block.height, np.min_scalar_type(len(checker.v)))
    parts: list[Checked] = []
    for own, rows, u, lines in checker.runs(block):
        threshold = checker.rule.threshold(u, lines)
        totals, columns, signed = _totals(block.data[own], u, checker, threshold)
        observed, white = totals[:, OBSERVED], checker.white(u, rows)
        score[own], counts[own] = row_scores(totals), observed
        signed_rows[own] = signed if checker.turned else False
        by_chance = checker.share * observed
        excess = (totals[:, OUTLIERS] - by_chance) / np.sqrt(by_chance + 1)
        is_noisy = checker.rule.relative_noise(u, checker.v, lines) > checker.most_noise
        misfits = rows.start + np.flatnonzero((excess > MISFIT_EXCESS) | is_noisy)
        part = Checked(
            columns,
            np.zeros(len(columns)) if checker.turned else 1.0 * signed,
            gram_of(white),
            Flagged.of(totals, checker.share, u.shape[1], rows.start),
            Picks.of(misfits, MOST_MISFITS, lottery(misfits, 0)),
        )
        parts = [combine([*parts, part])]
    block.state.update(score=score, observed=counts, signed=signed_rows)
    return parts[0]


def _totals(
    data: Array, u: Array, checker: Checker, threshold: Threshold
) -> tuple[Array, Array, Array]:
    """A `Tally`'s totals for some rows and for the columns, and which features are signed."""
    (height, width), turned = data.shape, checker.turned
    by_row, by_column = np.empty((height, 3)), np.zeros((width, 3))
    signed, vt = np.zeros(height if turned else width, bool), checker.v.T.astype(data.dtype, "C")
    for tile in tiles(height, width, len(vt)):
        values, fit = data[tile], u[tile].astype(data.dtype, copy=False) @ vt
        limits = threshold.part(tile, slice(None))
        by_row[tile], columns = limits.totals(values, fit)
        by_column += columns
        if (turned or not signed.all()) and (negative := values.real < 0).any():
            negative &= limits.sparse(values, fit) == 0
            signed[tile if turned else slice(None)] |= negative.any(axis=int(turned))
    return by_row, by_column, signed
