"""The warnings: every way we know for an answer to be doubtful, said in the user's terms."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array
from lrcore.engine.linalg import entries_of
from lrcore.engine.sampling import Picks, Survey
from lrcore.judging.outlier_patterns import Findings
from lrcore.judging.tally import NAMED, Flagged, Summary
from lrcore.judging.threshold import OBSERVED, SQUARES, Threshold
from lrcore.model.estimate import Estimate
from lrcore.model.support import is_coherent

BEARABLE_SHARE = 0.55
LEAST_SPARE = 0.25
CLEAR_LEFTOVER = 1.3


class Side(NamedTuple):
    """The input's rows, or its columns."""

    noun: str
    name: Callable[[int], str]

    def listed(self, lines: Picks) -> str:
        names, more = ", ".join(map(self.name, lines.rows)), ", ..." * (lines.total > lines.most)
        if lines.total == 1:
            return f"{self.noun} {names}"
        return f"{lines.total} {self.noun}s ({names}{more})"


Sides = tuple[Side, Side]


def sides_of(layout: Layout, turned: bool = False) -> Sides:
    """What the rows and the columns of the matrix that the methods see are to the user."""
    rows, columns = Side("row", layout.name_row), Side("column", layout.name_column)
    return (columns, rows) if turned else (rows, columns)


def warnings_for(
    estimate: Estimate, tally: Summary, rank: int | None, sides: Sides
) -> Iterator[str]:
    """`rank` is the one that the user asked for."""
    exact = tally.deviation <= 100 * estimate.noise.floor
    if not estimate.stable:
        yield (
            "The fit broke down numerically, and this is its last sound state. Do not rely on it; "
            "give a lower rank, or try another seed."
        )
    if not estimate.supported and not exact:
        yield (
            "No low-rank structure stands above the noise: the data looks like pure noise, or has "
            "more outliers than a fit can tolerate. Do not rely on the low-rank part."
        )
    elif rank and estimate.supported < rank:
        yield (
            f"Only {estimate.supported} of the {rank} components asked for stand above the noise. "
            "Lower the rank, or leave it out."
        )
    if estimate.leftover > CLEAR_LEFTOVER and (rank or not exact):
        remedy = "Raise the rank, or leave it out." if rank else "The data may not be low-rank."
        yield f"The rank, {estimate.rank}, is too low: the residual still has structure. {remedy}"

    observed, outliers = tally.observed, tally.outliers
    unknowns = estimate.rank * (sum(tally.shape) - estimate.rank)
    if tally.outlier_share > BEARABLE_SHARE:
        yield (
            f"{tally.outlier_share:.0%} of the observed entries are outliers, which may be more "
            "than a fit can tolerate. Check the result, and mask any entries known to be bad."
        )
    elif estimate.spare < LEAST_SPARE and not (exact and not outliers):
        yield (
            f"Only {observed - outliers:.0f} entries support {unknowns} unknowns, so outliers can "
            "hide in the low-rank part. Lower the rank, or give more data."
        )
    for side, lines, count in zip(sides, tally.lines, tally.shape, strict=True):
        if _is_beyond_chance(lines, count):
            yield from _unexplained(side, lines.unexplained)


def dropout_warnings(estimate: Estimate, threshold: Threshold, survey: Survey) -> Iterator[str]:
    if _hides_dropouts(estimate, threshold, survey):
        yield (
            "Entries of exactly 0 amid large values passed for noise, and pull the low-rank part "
            "down. If they are dropouts, mask them, or set `missing_value` to 0."
        )


def inspection_warnings(findings: Findings, sides: Sides) -> Iterator[str]:
    if places := _places(sides, (findings.rows, findings.columns)):
        yield (
            f"In {places}, and perhaps others, nearly all the entries that carry "
            "some component are outliers, so the low-rank part is a guess there."
        )
    if places := _places(sides, findings.twisted):
        yield (
            f"The observed entries form a narrow band, and in {places} the fit predicts them much "
            "worse than elsewhere. It may be twisted there, and then so is what it fills in. Try "
            "another seed, or decompose that stretch by itself."
        )
    if findings.patch:
        yield (
            "The outliers form a simple pattern, so they may be part of the signal, such as a peak "
            "that only some samples have. Check the sparse part."
        )


def _places(sides: Sides, lines: tuple[Array, Array]) -> str:
    found = zip(sides, lines, strict=True)
    return " and ".join(side.listed(Picks.of(at, NAMED)) for side, at in found if at.size)


def _hides_dropouts(estimate: Estimate, threshold: Threshold, survey: Survey) -> bool:
    """Whether zeros pass for noise where the fit is large, and the other values are close to it."""
    if np.count_nonzero(survey.values == 0) < 4:
        return False
    fit = entries_of(estimate.u, estimate.v, survey.rows, survey.columns)
    sound = np.abs(survey.values - fit) <= threshold.at(survey.rows, survey.columns, fit)
    sound |= is_coherent(estimate.u) or is_coherent(
        estimate.v
    )  # Then some are sure to have passed.
    large = sound & (np.abs(fit) > max(0.3 * np.abs(fit).max(), 8 * survey.step))
    ratios = (survey.values[large] / fit[large]).real
    zeros = np.count_nonzero(ratios == 0)
    return bool(zeros >= max(4, 0.02 * len(ratios)) and np.sum(ratios < 0.6) < 1.3 * zeros)


def notes_for(tally: Summary, sides: Sides) -> Iterator[str]:
    """Facts about the data, which are no reason to doubt the rest of the answer."""
    for side, lines, count in zip(sides, tally.lines, tally.shape, strict=True):
        if not _is_beyond_chance(lines, count):
            yield from _unexplained(side, lines.unexplained)
        if lines.thin.total:
            yield (
                f"Fewer observations than the rank in {side.listed(lines.thin)}. "
                f"The values filled in there lean on the other {side.noun}s."
            )


def projection_warnings(tally: Summary, sides: Sides, turned: bool) -> Iterator[str]:
    """`sides` are the samples' and the features'."""
    if tally.outlier_share > 0.4:
        yield (
            f"{tally.outlier_share:.0%} of the entries are outliers: these samples do not lie in "
            "the subspace. Decompose them afresh, or set `update`."
        )
    yield from _unexplained(sides[0], tally.lines[turned].unexplained)
    if (features := tally.lines[not turned].unexplained).total and tally.shape[turned] >= 20:
        yield (
            f"The subspace does not explain {sides[1].listed(features)}. Those features have "
            "changed, or are in another order than in the data that was decomposed."
        )


def _is_beyond_chance(lines: Flagged, count: int) -> bool:
    """A few short rows of outliers are to be expected of any table."""
    return lines.unexplained.total > 0.01 * count or lines.long_unexplained > 0


def _unexplained(side: Side, lines: Picks) -> Iterator[str]:
    if lines.total:
        yield (
            f"The low-rank part does not explain {side.listed(lines)}: most entries are "
            "outliers. The data there is corrupt, or holds a component of its own."
        )


def row_scores(lines: Array) -> Array:
    return np.asarray(np.sqrt(lines[:, SQUARES] / np.maximum(lines[:, OBSERVED], 1)))
