"""Fits rows under a model that has no noise.

A row's scale must then fall by twelve digits, and trimming gets there in far cheaper steps than
the model's own. Any row that it does not fit beyond doubt is left to the model.
"""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.compiled import frozen
from lrcore.engine.linalg import orthonormalise, triangular_inverse
from lrcore.engine.numbers import real, row_energies
from lrcore.filtering.rows import EXACT_RANK, FittedRows, RowModel
from lrcore.filtering.trimming import INLIERS, OBSERVED, Trimming, landing_scale, sizes_of, trim
from lrcore.model.estimate import Estimate, Lines, rounding
from lrcore.model.support import fewest_carriers


def row_model_for(fit: Estimate, size_per_spread: float) -> RowModel:
    """For the commonest kind of row. Trimming gains nothing at a low rank, or where few rows
    would be beyond doubt."""
    if fit.noise.exact and fit.rank > EXACT_RANK:
        model = ExactRowModel(fit, size_per_spread)
        if fit.density * len(fit.v) > max(model.least_inliers, 4 * fit.rank):
            return model
    return RowModel(fit, size_per_spread)


class ExactRowModel(RowModel):
    def __init__(self, fit: Estimate, size_per_spread: float):
        super().__init__(fit, size_per_spread)
        self.axes, root = orthonormalise(self.basis)
        self.from_axes = triangular_inverse(root).T
        # With so many, the inliers hold even the narrowest direction in place.
        self.least_inliers = len(self.axes) - fewest_carriers(self.axes) / 2

    def fit(self, values: Array) -> FittedRows:
        """The score of a row that is fitted exactly is infinite."""
        with np.errstate(over="ignore", invalid="ignore"):
            u, inliers, is_sure = self._trimmed(values)
            size, varies, step, _ = self._described(values)
            roundings = rounding(values.dtype) * np.sqrt(row_energies(u))
            u = u @ self.prior.back.T
        lines = Lines(np.maximum(self._least_scale(size), roundings), size, varies, inliers, step)
        lines = Lines(*np.array(lines, float))
        score, is_unusual = np.full(len(u), np.inf), ~is_sure
        if (rest := np.flatnonzero(~is_sure)).size:
            other = super().fit(values[rest])
            news = other.u, other.score, other.is_unusual, *other.lines
            for field, new in zip((u, score, is_unusual, *lines), news, strict=True):
                field[rest] = new
        return FittedRows(u, lines, score, is_unusual)

    def _trimmed(self, values: Array) -> tuple[Array, Array, Array]:
        """Each row's u, its count of inliers, and whether it is beyond doubt."""
        dtype, floor = values.dtype, rounding(values.dtype)
        data = np.multiply(values, (1 / self.noise.columns.scale).astype(real(dtype)), order="C")
        sizes = sizes_of(frozen(data), 0)[:, None]
        data /= np.where(sizes > 0, sizes, 1).astype(real(dtype))
        rows = Trimming.of(np.ones(len(data)), len(self.from_axes), dtype)
        near = landing_scale(floor, dtype)
        trim(frozen(data), self.axes, rows, near, np.inf)
        observed, inliers = rows.counts[OBSERVED], rows.counts[INLIERS]
        is_sure = rows.settled & (rows.scales <= near) & (inliers > self.least_inliers)
        is_sure &= (sizes[:, 0] > 0) & ~self._has_many_outliers(observed, inliers)
        return sizes * rows.coefficients @ self.from_axes, inliers, is_sure
