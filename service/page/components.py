"""The principal components of a stored fit, from one pass over each of its factors."""

import contextlib
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.engine.numbers import adjoint, double, is_single, squared
from lrcore.engine.sources import among
from workers.storage.long_arrays import Values
from workers.storage.stored_result import StoredResult, Unavailable

PIECE_ENTRIES = 1 << 18
SAMPLE_ENTRIES = 1 << 19  # That are cleaned, to learn what the fit leaves of the variance.
SAMPLE_COLUMNS = 2048
STRETCHES = 4
MIXED = 5


def is_mixed(sizes: Array) -> bool:
    """Whether the largest of some columns would drown the smaller ones."""
    known = sizes[sizes > 0]
    return bool(known.size and known.max() > MIXED * np.quantile(known, 0.25))


class Components(NamedTuple):
    """As `Result.pca` has them: the scores are `(u - centre) @ scoring.T`, with deviations `sizes`,
    and the weights are `turn @ vt`."""

    centre: Array
    scoring: Array
    sizes: Array
    turn: Array
    vt: Values

    @classmethod
    def of(cls, u: Values, vt: Values) -> "Components":
        """`u` carries the singular values, and `vt` is orthonormal."""
        rank, step = len(vt), max(PIECE_ENTRIES // max(len(vt), 1), 1)
        centre, scatter, unit = _moments(u, step)
        variances, directions = np.linalg.eigh(scatter)
        variances, turn = variances[::-1], directions.T[::-1]
        # If an offset took a component, nothing is left of that one but rounding.
        size = len(u) * squared(centre / unit).sum() + variances.sum()
        rounding = size * (1e-12 if is_single(vt.dtype) else 1e-20)
        kept = variances > max(rounding, 1e-15 * rank * variances.sum())
        variances, turn = variances[kept], turn[kept]
        largest = np.zeros((len(turn), 1))
        for columns in cut(vt.shape[1], step):
            largest = _largest(np.hstack([largest, turn @ vt[:, columns]]))
        turn = turn * np.sign(largest).conj()
        return cls(centre, turn.conj(), unit * np.sqrt(variances / len(u)), turn, vt)

    @property
    def shares(self) -> Array:
        """Of the fit's variance."""
        squares = np.square(self.sizes / self.sizes.max(initial=0))
        return np.asarray(squares / squares.sum())

    def loadings(self, columns: slice) -> Array:
        """The weights times their components' sizes."""
        return np.asarray(self.sizes[:, None] * (self.turn @ self.vt[:, columns]))

    def scaled(self, deviations: Array) -> "Components":
        """Those of the fit with each column divided by its deviation."""
        loadings = self.loadings(slice(None)) / np.where(deviations > 0, deviations, np.inf)
        left, sizes, weights = np.linalg.svd(loadings, full_matrices=False)
        signs = np.sign(_largest(weights))
        scoring = signs * sizes[:, None] * (left.T / self.sizes) @ self.scoring
        return Components(self.centre, scoring, sizes, np.eye(len(sizes)), signs * weights)


class Variance(NamedTuple):
    """Of the cleaned data. The fit's part of it is exact; the rest is from a sample, if need be."""

    deviations: Array  # Of the first columns: all, unless the matrix is very wide.
    fitted_share: float

    @classmethod
    def of(cls, result: StoredResult, pca: Components) -> "Variance":
        width, unit = result.layout.unfolded[1], pca.sizes.max(initial=0) or 1
        count = 1 if width <= SAMPLE_COLUMNS else STRETCHES
        strips = _stretches(width, SAMPLE_COLUMNS, count)
        rests = [_unfitted(result, columns, STRETCHES // count, unit) for columns in strips]
        own = squared(pca.loadings(strips[0]) / unit).sum(axis=0) + rests[0]
        fitted = np.square(pca.sizes / unit).sum()
        whole = fitted + width * np.concatenate(rests).mean()
        return cls(unit * np.sqrt(np.maximum(own, 0)), fitted / whole if whole > 0 else 1)

    @property
    def varying(self) -> int:
        return int(np.count_nonzero(self.deviations))


def _stretches(length: int, total: int, count: int) -> list[slice]:
    """So many, spread out, that have `total` between them; or the whole, if that is no more."""
    if length <= total:
        return [slice(0, length)]
    each = max(total // count, 1)
    return [slice(k * length // count, k * length // count + each) for k in range(count)]


def _unfitted(result: StoredResult, columns: slice, count: int, unit: float) -> Array:
    """By how much each column's variance is greater in the cleaned data than in the fit."""
    with contextlib.suppress(Unavailable):
        height = SAMPLE_ENTRIES // (columns.stop - columns.start)
        runs = _stretches(result.layout.unfolded[0], height, count)
        cleaned, fit = (
            np.vstack(
                [result.read(part, rows, columns) for rows in runs], dtype=double(result.dtype)
            )
            / unit
            for part in ("cleaned", "low_rank")
        )
        cleaned[:, among(columns, result.kept, result.layout.unfolded[1])] = np.nan
        whole, fitted = (
            np.ma.masked_array(one, np.isnan(cleaned)).var(axis=0).filled(0)
            for one in (cleaned, fit)
        )
        return np.asarray(whole - fitted)
    noise = result.summary["noise_scale"] / unit * result.values("feature_noise")[columns]
    return np.asarray(np.square(noise))


def _largest(weights: Array) -> Array:
    """Each row's entry of the greatest size, as a column."""
    return np.take_along_axis(weights, np.abs(weights).argmax(1, keepdims=True), 1)


def _moments(u: Values, step: int) -> tuple[Array, Array, float]:
    """The mean; and the scatter about it, in a unit whose square does not overflow."""
    dtype, unit = double(u.dtype), 1e-300
    centre, scatter = np.zeros(u.shape[1], dtype), np.zeros((u.shape[1],) * 2, dtype)
    for rows in cut(len(u), step):
        piece = np.ascontiguousarray(u[rows].T, dtype)
        own, share = piece.mean(axis=1), piece.shape[1] / rows.stop
        earlier, unit = unit, max(unit, np.abs(piece).max(initial=0))
        piece, shift = (piece - own[:, None]) / unit, (own - centre) / unit
        scatter *= (earlier / unit) ** 2
        scatter += piece @ adjoint(piece) + rows.start * share * np.outer(shift, shift.conj())
        centre += share * (own - centre)
    return centre, scatter, unit
