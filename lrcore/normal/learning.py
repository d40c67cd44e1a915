"""Learns what is normal from a bounded sample, in the richest form that the data has a use for."""

from collections.abc import Sequence

import numpy as np

from lrcore.engine.blocks import Array, Index
from lrcore.engine.sampling import spread_out
from lrcore.normal import clock, neighbours
from lrcore.normal.factors import Factors, learn_factors, learn_own_series
from lrcore.normal.joint import learn_joint
from lrcore.normal.mending import as_rows, as_turned
from lrcore.normal.model import MOST_COLUMNS, TURNED_SPAN, Normal, Spans
from lrcore.normal.patch import Patch
from lrcore.normal.sparing import learn_sparing
from lrcore.normal.table import Rows

WINDOWS = 4
FEWEST_ROWS = 8
SHARED = 0.03  # A residual's summed squared correlations with the others that are worth using.
LASTING = 6  # Rows.
GLANCE = 1 << 15  # Entries that a test looks at.


def sample(shape: tuple[int, int], random: np.random.Generator) -> list[tuple[slice, Index]]:
    """The rows and columns of the windows to learn from."""
    height, width = shape
    most = TURNED_SPAN if height <= MOST_COLUMNS else MOST_COLUMNS
    columns = slice(0, width) if width <= most else spread_out(width, most, random)
    length = Spans.of_rows(width).length
    if height < 2 * length:
        return [(slice(0, height), columns)]
    count = min(height // length, WINDOWS)
    starts = np.rint((np.arange(count) + 0.5) * height / count - length / 2).astype(int)
    return [(slice(start, start + length), columns) for start in starts.tolist()]


def learn(
    patches: Sequence[Patch],
    shape: tuple[int, int],
    ordered: bool | None,
    random: np.random.Generator,
) -> tuple[Normal, str]:
    """From the windows of `sample`. Also returns a note on whether the rows were taken as times."""
    factors = learn_factors(patches, shape)
    ordered, step, note = _order(patches, ordered, factors)
    normal = _richest(Normal(ordered, factors), patches, shape, step, random)
    return normal._replace(sparing=learn_sparing(patches, factors, ordered)), note


def _richest(
    normal: Normal,
    patches: Sequence[Patch],
    shape: tuple[int, int],
    step: float,
    random: np.random.Generator,
) -> Normal:
    (height, width), ordered, factors = shape, normal.ordered, normal.factors
    if not ordered and (min(shape) < 2 or max(shape) < 4 * FEWEST_ROWS):
        return normal
    exact, narrow = _is_exact(factors, patches[0]), width <= MOST_COLUMNS
    thin = ordered and any((patch.coverage < factors.thin).any() for patch in patches)
    few_rows = height <= MOST_COLUMNS and width > (4 * height if ordered and narrow else height)
    if few_rows and not (exact or thin):
        rows = _observed([as_turned(patches[0], ordered)[0]])
        if _has_shared_noise(rows, patches[0].scores):
            return normal._replace(turned=learn_joint([rows], False, 0.0, random))
    windows = [as_rows(patch) for patch in patches] if narrow and not exact else []
    if windows and ordered:
        return normal._replace(joint=learn_joint(windows, True, step, random))
    if ordered:
        return normal._replace(own_series=learn_own_series(factors, patches, step, random))
    if windows and not few_rows and _has_shared_noise(windows[0], patches[0].vt.T):
        return normal._replace(joint=learn_joint([_observed(windows)], False, 0.0, random))
    return normal


def for_new_rows(normal: Normal, patches: Sequence[Patch]) -> Normal:
    """The model for other rows than it was learned from, given the windows of their `sample`.
    They are taken as times only if they look it too."""
    ordered, step, _ = _order(patches, None, normal.factors) if normal.ordered else (False, 0.0, "")
    joint, series = normal.joint, normal.own_series if ordered else None
    if joint and joint.gaussian.ordered:
        joint = joint._replace(step=joint.step if step else 0.0) if ordered else None
    return Normal(ordered, normal.factors, joint, None, series, normal.sparing)


def _order(
    patches: Sequence[Patch], asked: bool | None, factors: Factors
) -> tuple[bool, float, str]:
    """Whether to use the order of the rows, the step of their times, and why."""
    if asked is False:
        return False, 0.0, "The rows were taken as unordered, since `ordered` is false."
    if len(patches[0].data) < FEWEST_ROWS:
        return False, 0.0, "The rows are too few for their order to be of use."
    step = clock.step_of([patch.times for patch in patches])
    spacing = ", spaced as their labels are" if step else ""
    if asked:
        return True, step, f"The rows were taken as times{spacing}, since `ordered` is true."
    # Labels that are times make an order likely, so less evidence is needed.
    if clock.memory([_glance(patch) for patch in patches], 0.0 if step else 3.5):
        why = "each resembles the next"
    elif _has_lasting_departures(patches, factors):
        why = "some column departs from the others for many rows on end"
    else:
        return False, 0.0, "The rows were taken as unordered, since none resembles the next."
    remedy = "Set `ordered` to false to prevent that."
    return True, step, f"The rows were taken as times{spacing}, since {why}. {remedy}"


def _has_lasting_departures(patches: Sequence[Patch], factors: Factors) -> bool:
    """Whether far more outliers lie in runs than do once the rows are shuffled."""
    if factors.width > MOST_COLUMNS or _is_exact(factors, patches[0]):
        return False
    counts = np.zeros(2)
    for patch in patches:
        outliers = patch.outliers
        if np.count_nonzero(outliers[2:] & outliers[1:-1] & outliers[:-2]) < LASTING - 2:
            continue
        units = np.hypot(np.linalg.norm(factors.loadings(patch), axis=0), patch.noise)
        residuals = ((patch.data - patch.low_rank) / units).astype(np.float32)
        shuffled = np.random.default_rng(0).permutation(len(residuals))
        for k, rows in enumerate((np.arange(len(shuffled)), shuffled)):
            tables = (
                np.ascontiguousarray(own[rows].T) for own in (outliers, residuals, patch.data)
            )
            counts[k] += np.count_nonzero(neighbours.excursions(*tables))
    return bool(counts[0] >= LASTING + 2 * counts[1] + 8 * np.sqrt(counts[1]))


def _glance(patch: Patch) -> Array:
    """The leading scores and a few columns, in a stretch of rows."""
    few = patch.part(slice(0, 1024), slice(0, None, 1 + patch.data.shape[1] // 32))
    scores = np.where(few.coverage[:, None] > 0, few.scores[:, :8], np.nan)
    return np.hstack([scores, few.sound])


def _is_exact(factors: Factors, patch: Patch) -> bool:
    return bool(factors.exact(patch).mean() > 0.5)


def _observed(windows: Sequence[Rows]) -> Rows:
    """Unordered windows as one, less their empty rows."""
    parts = [np.vstack(own) for own in zip(*(rows[:3] for rows in windows), strict=True)]
    seen = ~np.isnan(parts[0]).all(axis=1)
    return Rows(*(part[seen] for part in parts))


def _has_shared_noise(rows: Rows, loadings: Array) -> bool:
    """Whether the first stage's residuals are correlated, more than by its fit and by chance.
    If not, a covariance has nothing to add to it."""
    every = slice(0, None, 1 + rows.data.size // max(GLANCE, 128 * rows.data.shape[1]))
    rest = np.where(rows.outliers[every], np.nan, rows.data[every] - rows.low_rank[every])
    seen = ~np.isnan(rest)
    counts, rest = seen.sum(axis=0), np.where(seen, rest, 0).astype(np.float64)
    sizes = np.abs(rest).sum(axis=0) / np.maximum(counts, 1)
    used = (sizes > 0) & (counts > 4)
    if used.sum() < 2:
        return False
    rest = np.clip(rest[:, used] / sizes[used], -5, 5)
    rest /= np.linalg.norm(rest, axis=0)
    fitted = np.linalg.qr(loadings[used] / sizes[used, None])[0]
    # The fit leaves nothing along its own directions, so put noise's share back there.
    spare = max(used.sum() - fitted.shape[1], 1)
    off = rest - rest @ fitted @ fitted.T
    apart = off.T @ off * (spare / np.sum(off**2 + 1e-300)) + fitted @ fitted.T
    np.fill_diagonal(apart, 0)
    squares = off**2 * (spare / np.sum(off**2 + 1e-300))
    chance = np.sum(squares.sum(axis=1) ** 2) - np.sum(squares**2)
    return bool((np.sum(apart**2) - chance) / spare > SHARED + 8 / len(rest))
