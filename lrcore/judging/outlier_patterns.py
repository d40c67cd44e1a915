"""Reads the rows and columns that have the most outliers, to see whether those are scattered.

The model takes outliers to be independent. Where they are not, its answer can be wrong although
it predicts the other entries well.
"""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.engine.linalg import orthonormalise, unpack
from lrcore.judging.tally import Tally
from lrcore.judging.threshold import OBSERVED, OUTLIERS, Threshold
from lrcore.model.estimate import POOR, Estimate, relative_noise
from lrcore.model.gaps import is_banded
from lrcore.model.noise import excess_of
from lrcore.model.support import MOST_RANK, Grams, carriers
from lrcore.model.sweep import THIN

LINES = 128  # Of each kind.
UNUSUAL = 5.0  # Standard errors of a line's count of outliers.
LARGE_PATCH = 0.05  # Of all the entries.
LEAST_HELD = 0.1  # Of each component, what a line's sound entries must hold.
_NONE = np.empty(0, int)


class Findings(NamedTuple):
    rows: Array  # Whose outliers are nearly all the entries that carry some component.
    columns: Array
    patch: bool  # The outliers fill a block, as signal would.
    twisted: tuple[Array, Array] = (_NONE, _NONE)  # The rows and columns of a band that fit badly.


def inspect(
    matrix: Matrix, estimate: Estimate, checked: Tally, random: np.random.Generator
) -> Findings:
    factors, totals = (estimate.u, estimate.v), (checked.rows, checked.columns)
    excess = [excess_of(lines[:, OBSERVED], lines[:, OUTLIERS]) for lines in totals]
    unusual = [np.flatnonzero(one > UNUSUAL) for one in excess]
    unusual = [np.setdiff1d(*pair) for pair in zip(unusual, checked.unexplained(), strict=True)]
    worst = [
        np.sort(at[np.argsort(-one[at], kind="stable")[:LINES]])
        for one, at in zip(excess, unusual, strict=True)
    ]
    found, patch, twisted = [_NONE] * 2, False, _twisted(matrix, estimate, unusual, random)
    if matrix.entries is not None:
        return Findings(_NONE, _NONE, patch, twisted)

    def read(rows: Array, columns: Array) -> Array:
        fit = factors[0][rows], factors[1][columns], checked.threshold.part(rows, columns)
        return np.asarray(matrix.map([Window(rows, columns, outliers_of, fit)])[0])

    if min(map(len, worst)) >= 8:
        share = len(unusual[0]) * len(unusual[1]) / len(factors[0]) / len(factors[1])
        patch = _is_like_signal(np.nan_to_num(read(*worst)), share)
    for axis in 0, 1:
        if worst[axis].size and 0 < estimate.rank <= min(MOST_RANK, len(factors[1 - axis]) // 12):
            picks = carriers(factors[1 - axis], random)
            outliers = read(picks, worst[1]).T if axis else read(worst[0], picks)
            found[axis] = worst[axis][_is_guessed(outliers, factors[1 - axis][picks])]
    return Findings(found[0], found[1], patch, twisted)


def _twisted(
    matrix: Matrix, fit: Estimate, unusual: list[Array], random: np.random.Generator
) -> tuple[Array, Array]:
    """Along a band of entries, a fit can settle with a twist. The lines there predict their unseen
    entries badly, which shows as more noise or as more outliers."""
    noisy = (np.flatnonzero(ratios > POOR) for ratios in relative_noise(fit.noise))
    rows, columns = map(np.union1d, noisy, unusual)
    doubted = (rows.size or columns.size) and fit.density < THIN and is_banded(matrix, random)
    return (rows, columns) if doubted else (_NONE, _NONE)


def outliers_of(values: Array, u: Array, v: Array, threshold: Threshold) -> Array:
    """As the sparse part, but NaN at gaps."""
    sparse = threshold.sparse(np.ascontiguousarray(values), (u @ v.T).astype(values.dtype))
    return np.where(np.isnan(values), np.nan, sparse)


def _is_like_signal(block: Array, share: float) -> bool:
    """A fault is a small block, shifted or drifting; not one shape in varying amounts."""
    if abs(np.sign(block).mean()) < 0.7:
        return False
    left, s, right = np.linalg.svd(block / np.abs(block).max(), full_matrices=False)
    varied = all(np.std(one) > 0.2 * abs(np.mean(one)) for one in (left[:, 0], right[0]))
    return bool(share > LARGE_PATCH or (varied and s[0] ** 2 > 0.97 * (s @ s)))


def _is_guessed(outliers: Array, basis: Array) -> Array:
    grams = Grams(orthonormalise(basis)[0])
    spare = grams.of((outliers == 0) - LEAST_HELD * ~np.isnan(outliers))
    return np.asarray(np.linalg.eigvalsh(unpack(spare, basis.shape[1]))[:, 0] < -1e-3)
