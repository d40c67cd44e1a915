"""Signal that lives in some rows and some columns at once, such as a peak of one class of spectra.

No line is then unusual, and the whole patch passes for outliers. But its entries are the product of
two varying factors, down to the noise, as an occlusion's or a fault's are not.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lrcore.blocks import Array, Window, cut
from lrcore.outliers import Tally, entries_of, tally
from lrcore.robust.filtering import LEAST_SIDE, STRIP_ENTRIES
from lrcore.robust.fit import Estimate, RobustFit
from lrcore.robust.reweighting import agreed_multiples
from lrcore.sampling import Survey, as_window

ROUNDS = 6
MOST_PATCHES = 8  # In a round.
SOLID = 0.7  # The share of a patch's observed entries that are outliers.
CLEAR = 7.0  # In deviations. Fainter entries are only the tail of uneven noise.
LEAST_VARIATION = 0.15  # Of each factor's sizes: the range of the middle half, over the median.


class Patch(NamedTuple):
    rows: Array
    loadings: Array
    deviation: float


def with_patches(fit: RobustFit, estimate: Estimate, checked: Tally) -> tuple[Estimate, Tally]:
    """The estimate with a direction for each patch, refitted; and its tally."""
    matrix, run, survey, first = fit.matrix, fit.run, fit.survey, estimate
    for number in range(1, ROUNDS + 1):
        name, record = f"patches {number}", (run.history, run.converged)
        wider = run.once(name, partial(_widened, fit, estimate, checked))
        if not wider:
            break
        wider = fit.named(f"{name}: refine").from_estimate(wider)
        after = run.once(f"{name}: check", partial(tally, matrix, survey, wider))
        if after.outlier_share >= checked.outlier_share or after.deviation > 2 * checked.deviation:
            run.conclude(*record)
            break
        run.note("Took a patch of outliers for signal, since it is the product of two factors.")
        estimate, checked = wider, after
    if estimate is not first and any(_outlier_blocks(survey, estimate, checked)):
        run.warn(
            "Some solid patches proved to be signal, and others remain among the outliers. They "
            "may be signal too: check the sparse part."
        )
    return estimate, checked


def patches_in(survey: Survey, estimate: Estimate, checked: Tally) -> Iterator[Patch]:
    for rows, block, base in _outlier_blocks(survey, estimate, checked):
        size = np.nanmedian(np.abs(block))
        # Noise may grow with the signal, as that of counts does; but no object in a scene towers.
        towers = size > 2 * np.nanmedian(np.abs(base))
        doubtful = estimate.trailing or min(block.shape) < 6
        if doubtful and not towers:
            continue
        left, right = _rank_one(block)
        misfit = np.nanquantile(np.abs(block - np.outer(left, right)), 0.7)
        deviation = max(float(misfit), checked.deviation)
        quiet = deviation < max(3 * checked.deviation, (0.12 if towers else 1e-5) * size)
        least = max(LEAST_VARIATION, 3 * deviation / size)
        if quiet and min(_variation(left), _variation(right)) > least:
            yield Patch(np.unique(survey.rows)[rows], left / np.abs(left).max(), deviation)


def _outlier_blocks(
    survey: Survey, estimate: Estimate, checked: Tally
) -> Iterator[tuple[Array, Array, Array]]:
    """Each solid block of clear outliers: its rows in the survey's window, residuals and fit."""
    if not survey.values.size:
        return
    fit = entries_of(estimate.u, estimate.v, survey.rows, survey.columns)
    residual = survey.values - fit
    outliers = np.abs(residual) > checked.threshold.at(survey.rows, survey.columns, fit)
    window, beneath, marks = (
        as_window(survey.rows, survey.columns, one) for one in (residual, fit, outliers)
    )
    for rows, columns in _solid_blocks(marks):
        place = np.ix_(rows, columns)
        if np.nanmedian(np.abs(window[place])) >= CLEAR * checked.deviation:
            yield rows, window[place], beneath[place]


def _variation(factor: Array) -> float:
    """From the usual step between octiles, so that a few flat levels count as no variation."""
    octiles = np.quantile(np.abs(factor), np.linspace(0, 1, 9))
    return float(4 * np.median(np.diff(octiles)) / octiles[4]) if octiles[4] else 0.0


def _rank_one(block: Array) -> tuple[Array, Array]:
    """By medians of ratios, from the row with the fewest gaps."""

    def multiples(lines: Array, factor: Array) -> Array:
        ratios = np.ma.masked_invalid(lines) / np.ma.masked_invalid(factor)
        return np.asarray(np.ma.median(ratios, axis=1).filled(0))

    right = block[np.isnan(block).sum(axis=1).argmin()]
    for _ in range(2):
        left = multiples(block, right)
        right = multiples(block.T, left)
    return left, right


def _solid_blocks(marks: Array) -> Iterator[tuple[Array, Array]]:
    """The rows and columns of blocks of ones that chance would not give. NaN is unknown."""
    if marks.shape[0] > marks.shape[1]:
        yield from ((rows, columns) for columns, rows in _solid_blocks(marks.T))
        return
    known, ones = 1.0 * ~np.isnan(marks), np.nan_to_num(marks)
    share = ones.sum() / known.sum()
    for _ in range(MOST_PATCHES if 0 < share < 0.6 and len(marks) >= 8 else 0):
        centred = ones - share * known
        first, second = np.unravel_index(np.triu(centred @ centred.T, 1).argmax(), (len(ones),) * 2)
        columns = ones[first] * ones[second] > 0
        for least in (0.5, SOLID, SOLID, SOLID):
            rows = ones @ columns > np.maximum(least * known @ columns, 1)
            columns = rows @ ones > np.maximum(SOLID * rows @ known, 1)
        place, sides = np.ix_(rows, columns), (rows.sum(), columns.sum())
        evidence = -ones[place].sum() * np.log(share)
        if min(sides) < 3 or evidence < 20 + 4 * sum(sides):
            return
        yield np.flatnonzero(rows), np.flatnonzero(columns)
        ones[place] = known[place] = 0


def _widened(fit: RobustFit, estimate: Estimate, checked: Tally) -> Estimate | None:
    matrix, (height, width) = fit.matrix, fit.matrix.shape
    # Directions that were added only to reach a given rank make way.
    kept = estimate.supported if fit.rank else estimate.rank
    u, v = estimate.u[:, :kept], estimate.v[:, :kept]
    for rows, loadings, deviation in patches_in(fit.survey, estimate, checked):
        if u.shape[1] == fit.rank:
            break
        across = [
            Window(rows, part, _along, (u[rows], v[part], loadings, deviation, False))
            for part in cut(width, STRIP_ENTRIES // 8 // len(rows))
        ]
        direction = np.concatenate(matrix.map(across))
        columns = np.sort(np.argsort(-np.abs(direction))[:LEAST_SIDE])
        down = [
            Window(
                part, columns, _along, (u[part], v[columns], direction[columns], deviation, True)
            )
            for part in cut(height, STRIP_ENTRIES // 8 // len(columns))
        ]
        if np.abs(direction).max() > 3 * deviation:
            u = np.column_stack([u, np.concatenate(matrix.map(down))])
            v = np.column_stack([v, direction])
    return estimate._replace(u=u, v=v, trailing=False) if u.shape[1] > kept else None


def _along(
    values: Array, u: Array, v: Array, loadings: Array, deviation: float, by_row: bool
) -> Array:
    residual = (values - u @ v.T) / deviation
    return agreed_multiples(residual.T if by_row else residual, loadings / deviation)
