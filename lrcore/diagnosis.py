"""The warnings: every way we know for an answer to be doubtful, said in the user's terms."""

from collections.abc import Iterator, Sequence

import numpy as np

from lrcore.blocks import Array
from lrcore.linalg import carriers, orthonormalise
from lrcore.outliers import OBSERVED, OUTLIERS, SQUARES, Tally, entries_of
from lrcore.peaks import pattern_in
from lrcore.robust.fit import Estimate
from lrcore.sampling import Survey, as_window

BEARABLE_SHARE = 0.55
BEARABLE_WITHOUT_GAP = 0.4  # Where the spectrum trails off, nothing else confirms the rank.
CLEAR_LEFTOVER = 1.3


def warnings_for(estimate: Estimate, tally: Tally, rank: int | None, turned: bool) -> Iterator[str]:
    """`rank` is the one that the user asked for; `turned` swaps rows and columns."""
    names = ("column", "row") if turned else ("row", "column")
    gram_u, gram_v = estimate.u.T @ estimate.u, estimate.v.T @ estimate.v
    exact = tally.deviation <= 100 * estimate.noise.floor
    if not estimate.supported and not exact:
        yield (
            "No low-rank structure stands above the noise: the data looks like pure noise, or has "
            "more outliers than can be borne. Do not rely on the low-rank part."
        )
    elif rank and estimate.supported < rank:
        yield (
            f"Only {estimate.supported} of the {rank} directions asked for stand above the noise. "
            "Lower the rank, or leave it out."
        )
    elif tally.deviation**2 > np.vdot(gram_u, gram_v) / len(tally.rows) / len(tally.columns) > 0:
        yield (
            "The noise is larger than the low-rank part, so outliers can pass for noise and weak "
            "directions are lost. Check the result."
        )
    if estimate.leftover > CLEAR_LEFTOVER and (rank or not estimate.trailing):
        remedy = "Raise the rank, or leave it out." if rank else "The data may not be low-rank."
        yield f"The rank, {estimate.rank}, is too low: the residual still has structure. {remedy}"

    observed, outliers = tally.rows[:, OBSERVED].sum(), tally.rows[:, OUTLIERS].sum()
    unknowns = estimate.rank * (len(tally.rows) + len(tally.columns) - estimate.rank)
    if tally.outlier_share > (BEARABLE_WITHOUT_GAP if estimate.trailing else BEARABLE_SHARE):
        yield (
            f"{tally.outlier_share:.0%} of the observed entries are outliers, which may be more "
            "than can be borne. Check the result, and mask any entries that you know to be bad."
        )
    elif observed - outliers < 1.5 * unknowns and not (exact and not outliers):
        yield (
            f"Only {observed - outliers:.0f} entries support {unknowns} unknowns, so outliers can "
            "hide in the low-rank part. Lower the rank, or give more data."
        )
    for name, factor, lines, unexplained in zip(
        names, (estimate.u, estimate.v), (tally.rows, tally.columns), tally.unexplained(),
        strict=True,
    ):  # fmt: skip
        few = carriers(factor) if outliers and not estimate.trailing else None
        if few is not None:
            yield (
                f"One direction lives almost wholly in {_listed(name, few)}, so it rests on few "
                "entries and is hard to tell from outliers. Check the result there."
            )
        yield from _line_warnings(name, lines, unexplained, estimate.rank)


def survey_warnings(seen: Survey, estimate: Estimate, tally: Tally) -> Iterator[str]:
    """What only the entries themselves show."""
    fit = entries_of(estimate.u, estimate.v, seen.rows, seen.columns)
    residual = seen.values - fit
    signs = np.sign(residual) * (
        np.abs(residual) > tally.threshold.at(seen.rows, seen.columns, fit)
    )
    if np.abs(fit).max(initial=0) > 100 * np.abs(seen.values).max(initial=0) > 0:
        yield (
            "In places the low-rank part is far larger than the data, since nothing holds it "
            "there. Do not rely on it; give a lower rank."
        )
    loud = (np.abs(fit) > 0.3 * seen.magnitude) & (signs == 0)
    if _hide_dropouts(seen.values[loud], fit[loud]):
        yield (
            "Entries of exactly 0 amid large values passed for noise, and pull the low-rank part "
            "down. If they are dropouts, mask them, or set `missing_value` to 0."
        )
    if any(_has_spoiled_tips(estimate, tally, axis) for axis in seen.peaked):
        yield (
            "Some peaks are only a few entries wide. Where those entries are missing or "
            "corrupt, the peak's height is a guess."
        )
    if 100 < signs.size < 12 * np.count_nonzero(signs) and not estimate.trailing:
        window = as_window(seen.rows, seen.columns, signs)
        if min(window.shape) >= 16 and pattern_in(np.nan_to_num(window - signs.mean())) > 0.5:
            yield (
                "The outliers form a simple pattern, so they may be part of the signal, such as "
                "blocks or bands on a flat baseline. Check the sparse part."
            )


def audit_warnings(unvouched: Sequence[Array]) -> Iterator[str]:
    places = [
        _listed(name, lines)
        for name, lines in zip(("row", "column"), unvouched, strict=True)
        if lines.size
    ]
    if places:
        yield (
            f"In {' and '.join(places)}, and perhaps others, most of the entries that carry some "
            "direction are outliers, so the low-rank part is a guess there. Mask any entries that "
            "you know to be bad, or give a lower rank."
        )


def _has_spoiled_tips(estimate: Estimate, tally: Tally, axis: int) -> bool:
    """Whether lines that hold a direction between them have more than a few gaps and outliers."""
    factors = (estimate.u, estimate.v)
    basis = orthonormalise(factors[axis])[0]
    leverage = np.square(basis).sum(axis=1)
    tips = np.flatnonzero(leverage > 0.12)
    # A line that is merely large leaves the others enough of its direction.
    held = np.sort(np.square(basis[tips] @ basis.T), axis=1)[:, -8:].sum(axis=1)
    tips = tips[held > 0.9 * leverage[tips]]
    lines = (tally.rows, tally.columns)[axis][tips]
    sound = (lines[:, OBSERVED] - lines[:, OUTLIERS]).sum()
    return bool(sound < 0.98 * len(lines) * len(factors[1 - axis]))


def _hide_dropouts(values: Array, fit: Array) -> bool:
    """Whether some of these inliers are 0, while the others are measurements close to the fit."""
    others = values != 0
    if (~others).sum() < max(4, 0.02 * len(values)) or len(np.unique(values)) < 12:
        return False
    ratios = values[others] / fit[others]
    return bool(np.mean(ratios < 0.6) < 0.3 * np.mean(~others))


def projection_warnings(tally: Tally, rank: int) -> Iterator[str]:
    if tally.outlier_share > 0.4:
        yield (
            f"{tally.outlier_share:.0%} of the entries are outliers: these samples do not lie in "
            "the subspace. Decompose them afresh, or set `update`."
        )
    rows, columns = tally.unexplained()
    yield from _line_warnings("row", tally.rows, rows, rank)
    if columns.size and len(tally.rows) >= 20:
        yield (
            f"The subspace does not explain {_listed('column', columns)}. Those features have "
            "changed, or are in another order than in the data that was decomposed."
        )


def _line_warnings(name: str, lines: Array, unexplained: Array, rank: int) -> Iterator[str]:
    thin = np.flatnonzero(lines[:, OBSERVED] < max(rank, 1))
    if thin.size and rank:
        yield (
            f"Fewer observations than the rank in {_listed(name, thin)}. "
            "The values filled in there are guesses."
        )
    if unexplained.size:
        yield (
            f"The low-rank part does not explain {_listed(name, unexplained)}: most entries are "
            "outliers. The data there is corrupt, or holds a component of its own."
        )


def mixed_units(sizes: Array) -> bool:
    """Whether the columns' typical sizes differ as those of a table of different measures do."""
    logs = np.log10(sizes[sizes > 0])
    if len(logs) < 3 or (len(logs) > 50 and np.diff(logs).var() < 0.5 * logs.var()):
        return False  # Many columns that change smoothly are channels of one instrument.
    low, middle, high, top = np.quantile(logs, [0.15, 0.5, 0.85, 1.0])
    return bool(high - low > 1.9 or top - middle > 1.9)


def row_scores(lines: Array) -> Array:
    return np.asarray(np.sqrt(lines[:, SQUARES] / np.maximum(lines[:, OBSERVED], 1)))


def _listed(name: str, numbers: Array) -> str:
    if len(numbers) == 1:
        return f"{name} {numbers[0]}"
    more = ", ..." if len(numbers) > 5 else ""
    return f"{len(numbers)} {name}s ({', '.join(map(str, numbers[:5]))}{more})"
