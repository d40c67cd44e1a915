"""A second start for a small, thinly observed matrix, by steps that move both factors together.

Where the gaps form a band, as in point tracks, solving rows and columns in turn passes a correction
along it very slowly. Meanwhile the noise falls, until a poorly fitted stretch counts as outliers.
Variable projection has no such delay: it steps the columns, knowing how the rows will follow.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.linalg import singular_form
from lrcore.engine.numbers import is_complex
from lrcore.engine.run import check_interruption
from lrcore.model.estimate import Estimate, noise_shares
from lrcore.model.gaps import with_gaps
from lrcore.model.kernels import FARTHEST
from lrcore.model.noise import settled_in

MOST_ENTRIES = 1 << 19
MOST_WORK = 5e9  # Of a step.
# A width is the residual from which an entry has little weight, over the data's variation.
WIDTHS_WITH_SPARE = np.geomspace(1.5, 0.03, 25)
WIDEST, STEPS = 0.5, 20  # Then, without the spare component,
NARROWEST = 3.0  # down to this times the noise,
FINEST = 1e-4  # or this. The sweeps go on from there.
RIDGE = 2.0  # It fades with the width.
TRIES = 6  # Of a step, each more damped.


def is_affordable(fit: Estimate) -> bool:
    height, width = len(fit.u), len(fit.v)
    work = max(height, width) * width**2 * (fit.rank + 1) ** 3
    return (
        fit.rank > 0
        and not is_complex(fit.v.dtype)
        and height * width <= MOST_ENTRIES
        and work <= MOST_WORK
    )


def refitted(matrix: Matrix, fit: Estimate, random: np.random.Generator) -> Estimate:
    rows, columns = fit.noise.rows, fit.noise.columns
    sizes, last = (
        (rows.size[:, None], columns.size[:, None]),
        rows.typical(noise_shares(rows, columns)),
    )
    u = np.c_[fit.u / sizes[0], 0.01 * random.normal(size=len(fit.u))]
    v = np.c_[fit.v / sizes[1], random.normal(size=len(fit.v))]
    arguments = u, v, sizes, max(NARROWEST * last, FINEST)
    ((u, v),) = matrix.map([Window(slice(0, len(u)), slice(0, len(v)), step_jointly, arguments)])
    return settled_in(fit._replace(u=u * sizes[0], v=v * sizes[1], score=-np.inf), matrix.dtype)


def step_jointly(
    values: Array | sparse.csr_array, u: Array, v: Array, sizes: tuple[Array, Array], last: float
) -> tuple[Array, Array]:
    """The factors come with a spare component, which gives a twist in the band room to unwind."""
    with np.errstate(over="ignore"):
        data = (with_gaps(values) / sizes[0] / sizes[1].T).clip(-FARTHEST, FARTHEST)
    rank = v.shape[1] - 1
    left, s, right = singular_form(*_descend(data, u, v, np.maximum(WIDTHS_WITH_SPARE, last)))
    widths = np.geomspace(max(WIDEST, last), last, STEPS)
    return _descend(data, (left * s)[:, :rank], right[:rank].T, widths)


def _descend(data: Array, u: Array, v: Array, widths: Array) -> tuple[Array, Array]:
    """A step of Levenberg and Marquardt for each width."""
    known, data, damping = data == data, np.nan_to_num(data), 1e-4
    for width in widths:
        check_interruption()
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
    return u, v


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
