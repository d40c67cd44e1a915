"""Step 2: fit every row on the seed's columns, and every column on the seed's rows."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.linalg import orthonormalise
from lrcore.engine.run import Run
from lrcore.filtering.seed import Seed
from lrcore.filtering.trimming import Expected, regress
from lrcore.model.estimate import Estimate, Lines, moments
from lrcore.model.noise import settled_in
from lrcore.model.reweighting import Regression
from lrcore.model.support import damping_of, is_dominated, is_uneven

STRIP_ENTRIES = 1 << 22
UNEVEN = 4.5  # The noisiest line over the quietest.
STRIP_THREADS = 64  # Strips are little work, and cutting them finer costs more than it gains.


class Filter(NamedTuple):
    """What the lines of one kind are fitted against."""

    basis: Array
    weights: Array | None  # They bring entries in mixed units to one noise.
    expected: Expected


def filter_strips(matrix: Matrix, run: Run, seed: Seed, thorough: bool) -> Estimate:
    """Unless the caller is `thorough`, it is left to mend the lines that trimming gets wrong."""
    small, noise = seed.estimate, seed.estimate.noise
    by_row, by_column = (_windows(matrix, seed, axis, thorough) for axis in (0, 1))

    def filtered() -> Estimate:
        fits, (height, width) = matrix.map(by_row + by_column), matrix.shape
        u, rows = _joined(fits[: len(by_row)], small.u, noise.rows, noise.deviation)
        v, columns = _joined(fits[len(by_row) :], small.v, noise.columns, noise.deviation)
        fit = small._replace(u=u, v=v).with_noise(
            rows=rows._replace(mass=np.full(height, small.density * width)),
            columns=columns._replace(mass=np.full(width, small.density * height)),
        )
        return settled_in(fit, matrix.dtype)

    return run.once("strips", filtered)


def _windows(matrix: Matrix, seed: Seed, axis: int, thorough: bool) -> list[Window]:
    """The strips of rows, or of columns. There are none if the seed has all of those."""
    length, across = matrix.shape[axis], matrix.shape[1 - axis]
    own, others = (seed.columns, seed.rows) if axis else (seed.rows, seed.columns)
    if len(own) == length:
        return []
    used = _enough(seed.estimate, axis)
    others, arguments = others[used], (axis, _filter(seed, axis, used), thorough)
    threads = min(matrix.threads, STRIP_THREADS)
    picks = slice(0, across) if len(others) == across else others
    count = threads * -(-length * len(others) // (threads * STRIP_ENTRIES))
    parts = cut(length, max(-(-length // count), 64))
    sides = ((picks, part) if axis else (part, picks) for part in parts)
    return [Window(rows, columns, filter_strip, arguments) for rows, columns in sides]


def _enough(fit: Estimate, axis: int) -> Array:
    """Which of the seed's lines to fit against. Without noise, more of them gain nothing."""
    basis = fit.u if axis else fit.v
    count = int((128 + 4 * fit.rank) * 2 ** (5 * (1 - fit.density)))
    if (
        count >= len(basis)
        or not (fit.noise.exact and fit.rank)
        or is_uneven(orthonormalise(basis)[0])
    ):
        return np.arange(len(basis))
    return np.arange(count) * len(basis) // count


def _filter(seed: Seed, axis: int, used: Array) -> Filter:
    fit, noise = seed.estimate, seed.estimate.noise
    basis, other, lines = (fit.u, fit.v, noise.rows) if axis else (fit.v, fit.u, noise.columns)
    basis, weights = basis[used], lines.typical(lines.scale) / lines.scale[used]
    if fit.rank and is_dominated(white := basis * weights[:, None]):
        weights *= np.sqrt(damping_of(moments(white, other)[1]))
    uneven = weights.max() > UNEVEN * weights.min()  # Otherwise a pass over the strip is saved.
    expected = Expected(noise.floor, max(noise.deviation, noise.floor))
    return Filter(basis, weights if uneven else None, expected)


def filter_strip(values: Array, axis: int, against: Filter, thorough: bool) -> Regression:
    basis, weights, expected = against
    values = np.ascontiguousarray(values.T) if axis else values
    if weights is not None:
        with np.errstate(over="ignore"):
            values, basis = values * weights.astype(values.dtype), basis * weights[:, None]
    return regress(values, basis, expected, thorough)


def _joined(
    fits: list[Regression], factor: Array, seeded: Lines, deviation: float
) -> tuple[Array, Lines]:
    if not fits:
        return factor, seeded
    coefficients, scales = (np.concatenate(field) for field in zip(*fits, strict=True))
    ratios = np.where(scales < 1.5 * deviation, 1, scales / deviation)
    return coefficients, Lines.plain(ratios * seeded.typical(seeded.scale), 1)
