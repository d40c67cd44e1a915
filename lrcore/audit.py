"""Finds the lines whose low-rank values nothing vouches for, although most of their entries fit."""

import numpy as np

from lrcore.blocks import Array, Matrix, Window
from lrcore.linalg import orthonormalise
from lrcore.outliers import OBSERVED, OUTLIERS, Tally, Threshold
from lrcore.robust.fit import Estimate
from lrcore.robust.support import MOST_RANK, fewest_carriers, outvoted

LINES = 512  # Of each kind, those with the most outliers are read.
ENTRIES = 1024  # Of each line, those with the most leverage.


def unvouched_lines(matrix: Matrix, estimate: Estimate, checked: Tally) -> tuple[Array, Array]:
    """The rows and the columns in which the entries that carry some direction are outliers."""
    factors, found = (estimate.u, estimate.v), [np.empty(0, int)] * 2
    if matrix.entries is not None or estimate.trailing or not 0 < estimate.rank <= MOST_RANK:
        return found[0], found[1]
    for axis, totals in enumerate((checked.rows, checked.columns)):
        basis = orthonormalise(factors[1 - axis])[0]
        lines = np.setdiff1d(_suspects(totals, basis), checked.unexplained()[axis])
        if lines.size:
            entries = np.sort(np.argsort(-np.square(basis).sum(axis=1))[:ENTRIES])
            rows, columns = (entries, lines) if axis else (lines, entries)
            fit = (estimate.u[rows], estimate.v[columns], checked.threshold.part(rows, columns))
            window = Window(rows, columns, _outvoted, (*fit, 1 - checked.outlier_share, axis))
            found[axis] = lines[matrix.map([window])[0]]
    return found[0], found[1]


def _suspects(totals: Array, basis: Array) -> Array:
    observed, outliers = np.maximum(totals[:, OBSERVED], 1), totals[:, OUTLIERS]
    usual = np.quantile(outliers / observed, 0.25)
    excess = (outliers - usual * observed) / np.sqrt(usual * observed + 1)
    # Scattered outliers can outvote a direction only if few entries carry it.
    narrow = fewest_carriers(basis) < 40 or np.square(basis).sum(axis=1).max() > 0.25
    worst = np.argsort(-excess, kind="stable")[:LINES]
    return worst[(outliers[worst] > 0) & (narrow | (excess[worst] > 6.5))]


def _outvoted(
    values: Array, u: Array, v: Array, threshold: Threshold, usual: float, axis: int
) -> Array:
    fit, i, j = u @ v.T, np.arange(len(u))[:, None], np.arange(len(v))
    sizes = np.abs(values - fit) / threshold.at(i, j, fit)
    zeros = values == 0
    if zeros[sizes > 1].sum() > 0.6 * (sizes > 1).sum():  # Dropouts agree, but vouch for nothing.
        sizes[zeros] = np.nan
    sizes = sizes.T if axis else sizes
    luck = 1 / np.median(sizes[sizes > 1]) if (sizes > 1).any() else 0.0
    return outvoted(orthonormalise(u if axis else v)[0], sizes <= 1, ~np.isnan(sizes), usual, luck)
