"""A second start for a small, thinly observed matrix, by steps that move both factors together.

Where the gaps form a band, as in point tracks, solving rows and columns in turn passes a correction
along it very slowly. Meanwhile the noise falls, until a poorly fitted stretch counts as outliers.
Variable projection has no such lag: it steps the columns, knowing how the rows will follow. See
Hong and Fitzgibbon, "Secrets of matrix factorization".
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.linalg import singular_form
from lrcore.engine.run import interruption
from lrcore.model.estimate import Estimate, blur_of
from lrcore.model.kernels import FARTHEST
from lrcore.model.start import settled_in

MOST_ENTRIES = 1 << 19
MOST_WORK = 4e9  # Of a step.
ROUNDS = 3  # At most; each starts from the one before.
# The width is the residual from which an entry has little weight, over the data's variation.
WIDEST, WIDE_STEPS, NARROWING_STEPS = 1.5, 15, 25
NARROWEST = 3.0  # Times the noise,
FINEST = 1e-4  # but no less than this. The sweeps go on from there.
RIDGE = 2.0  # It fades with the width.
TRIES = 6  # Of a step, each more damped.


def is_affordable(fit: Estimate) -> bool:
    small = len(fit.u) * len(fit.v) <= MOST_ENTRIES
    return small and 0 < fit.u.size * fit.v.size**2 <= MOST_WORK


def refitted(matrix: Matrix, fit: Estimate) -> Estimate:
    rows, columns = fit.noise.rows, fit.noise.columns
    last = max(NARROWEST * rows.typical(blur_of(rows, columns)), FINEST)
    widths = np.geomspace(max(WIDEST, last), last, NARROWING_STEPS)
    widths = np.pad(widths, (WIDE_STEPS, 0), "edge")
    sizes = rows.size[:, None], columns.size[:, None]
    down, across = (slice(0, side) for side in matrix.shape)
    ((u, v),) = matrix.map([Window(down, across, step_jointly, (fit.u, fit.v, sizes, widths))])
    return settled_in(fit._replace(u=u, v=v, score=-np.inf), matrix.dtype)


def step_jointly(
    values: Any, u: Array, v: Array, sizes: tuple[Array, Array], widths: Array
) -> tuple[Array, Array]:
    """A step of Levenberg and Marquardt for each width."""
    with np.errstate(over="ignore"):
        data = (_with_gaps(values) / sizes[0] / sizes[1].T).clip(-FARTHEST, FARTHEST)
    known, data = data == data, np.nan_to_num(data)
    u, v, damping = u / sizes[0], v / sizes[1], 1e-4
    for width in widths:
        if check := interruption.get():
            check()
        left, s, right = singular_form(u, v)
        s = np.maximum(s, width)  # A component at 0 could never grow back.
        root = np.sqrt(s)
        u, v = left * root, right.T * root
        cost = _Cost(data, known, width, RIDGE * width**2 * np.sqrt(data.size) / s[0])
        u = cost.rows(cost.weights(u, v), v)
        weights = cost.weights(u, v)
        u = cost.rows(weights, v)
        before, (curvature, slope, usual) = cost.of(u, v), cost.projected(weights, u, v)
        for _ in range(TRIES):
            step = np.linalg.solve(curvature + damping * usual * np.eye(v.size), slope)
            moved = v + step.reshape(v.shape)
            if cost.of(followed := cost.rows(weights, moved), moved) < before:
                u, v, damping = followed, moved, max(damping / 10, 1e-9)
                break
            damping = min(10 * damping, 1.0)
    return u * sizes[0], v * sizes[1]


def _with_gaps(values: Any) -> Array:
    if not sparse.issparse(values):
        return np.asarray(values, np.float64)
    data, entries = np.full(values.shape, np.nan), values.tocoo()
    data[entries.row, entries.col] = entries.data
    return data


class _Cost(NamedTuple):
    """Geman and McClure's, under which a gross outlier has no pull; and a ridge on the factors."""

    data: Array
    known: Array
    width: float
    ridge: float

    def of(self, u: Array, v: Array) -> float:
        misfit = self.width**2 * (self.known - self._closeness(u, v)).sum()
        return float(misfit + self.ridge * (np.square(u).sum() + np.square(v).sum()))

    def weights(self, u: Array, v: Array) -> Array:
        return self._closeness(u, v) ** 2

    def rows(self, weights: Array, v: Array) -> Array:
        sides = (weights * self.data) @ v
        return np.linalg.solve(self._grams(weights, v), sides[..., None])[..., 0]

    def projected(self, weights: Array, u: Array, v: Array) -> tuple[Array, Array, float]:
        """The curvature and the downward slope in v, with u solved for; and the usual curvature."""
        curvature = scipy.linalg.block_diag(*self._grams(weights.T, u))
        usual = np.trace(curvature) / v.size
        halves = np.linalg.inv(np.linalg.cholesky(self._grams(weights, v)))
        for own in cut(len(u), max(MOST_ENTRIES // (v.size * v.shape[1]), 1)):
            followed = halves[own] @ v.T * weights[own, None]
            coupling = (followed[..., None] * u[own, None, None]).reshape(-1, v.size)
            curvature -= coupling.T @ coupling
        slope = (weights * (self.data - u @ v.T)).T @ u - self.ridge * v
        return curvature, slope.ravel(), usual

    def _closeness(self, u: Array, v: Array) -> Array:
        return np.asarray(self.known / (1 + np.square((self.data - u @ v.T) / self.width)))

    def _grams(self, weights: Array, basis: Array) -> Array:
        rank = basis.shape[1]
        products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        grams = (weights @ products).reshape(-1, rank, rank)
        # Rounding must not leave a line with few entries singular.
        return np.asarray(grams + (self.ridge + 1e-12 * grams) * np.eye(rank))
