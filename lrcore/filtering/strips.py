"""Step 2: fit every row on the seed's columns, and every column on the seed's rows."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.linalg import orthonormalise
from lrcore.engine.run import Run
from lrcore.filtering.seed import Seed
from lrcore.filtering.trimming import Expected, regress
from lrcore.model.estimate import POOR, Estimate, Lines, relative_noise
from lrcore.model.reweighting import Regression
from lrcore.search.start import settled_in

STRIP_ENTRIES = 1 << 22
STRIP_THREADS = 64  # Strips are little work, and cutting them finer costs more than it gains.


class Filter(NamedTuple):
    """What the lines of one kind are fitted against."""

    basis: Array
    weights: Array | None
    expected: Expected
    thorough: bool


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
    trusted, against = _filter(seed.estimate, axis, thorough)
    picks = slice(0, across) if len(trusted) == across else others[trusted]
    threads = min(matrix.threads, STRIP_THREADS)
    count = threads * -(-length * len(trusted) // (threads * STRIP_ENTRIES))
    parts = cut(length, max(-(-length // count), 64))
    sides = ((picks, part) if axis else (part, picks) for part in parts)
    return [Window(rows, columns, filter_strip, (axis, against)) for rows, columns in sides]


def _filter(seed: Estimate, axis: int, thorough: bool) -> tuple[Array, Filter]:
    """With those of the seed's other lines that were fitted well, if they span the basis."""
    noise = seed.noise
    solved, basis, lines = (seed.v, seed.u, noise.rows) if axis else (seed.u, seed.v, noise.columns)
    quiet = relative_noise(noise)[1 - axis] < 2 * POOR
    trusted = np.flatnonzero(quiet & (lines.mass * lines.varies > seed.rank))
    held = orthonormalise(basis)[0][trusted]
    if len(trusted) <= 2 * seed.rank or np.linalg.eigvalsh(held.T @ held).min(initial=1) < 0.1:
        trusted = np.arange(len(basis))
    weights = lines.typical(lines.scale) / lines.scale[trusted]
    sizes = np.sqrt(np.square(solved).mean(axis=0))
    expected = Expected(sizes, noise.floor, max(noise.deviation, noise.floor))
    uneven = np.ptp(np.log(weights)) > 1.5  # Otherwise a pass over the strip is saved.
    return trusted, Filter(basis[trusted], weights if uneven else None, expected, thorough)


def filter_strip(values: Array, axis: int, against: Filter) -> Regression:
    basis, weights, expected, thorough = against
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
