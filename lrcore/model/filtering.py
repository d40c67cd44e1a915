"""l1 filtering (Liu, Lin, Su and Gao): fit the model to a small seed, then every line to that."""

import math
from typing import Any, NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window, cut
from lrcore.engine.linalg import orthonormalise
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import Survey, spread_out, window_sides
from lrcore.model.attempts import from_nothing
from lrcore.model.estimate import Estimate, Lines, lags_of, without_noise
from lrcore.model.fit import ModelFit, Settings
from lrcore.model.regress import regress
from lrcore.model.restart import LAGGING
from lrcore.model.reweighting import Regression
from lrcore.model.start import settled_in

# The paper's seed of 10r x 10r fails at small rank, hence the floor.
LEAST_SIDE = 512
LARGEST_SIDE = 4096
OVERSAMPLING = 10
STRIP_ENTRIES = 1 << 22
STRIP_THREADS = 64  # Strips are little work, and cutting them finer costs more than it gains.


class Seed(NamedTuple):
    rows: Array
    columns: Array
    estimate: Estimate
    history: list[float]
    converged: bool
    enough: bool = True  # Large enough for its rank.

    @property
    def size(self) -> str:
        return f"{len(self.rows)} x {len(self.columns)}"


def rank_is_small(rank: int, shape: tuple[int, int]) -> bool:
    """The paper's limit: a seed must not take more than half of the matrix."""
    return 2 * OVERSAMPLING * rank <= max(shape) and 4 * rank <= min(shape)


def find_seed(matrix: Matrix, run: Run, survey: Survey, settings: Settings, patient: bool) -> Seed:
    """Recover ever larger seeds until one is large enough for its rank.

    Unless the caller is `patient`, a seed is not grown if it shows no structure at all, or if the
    next would cost about as much as fitting the whole matrix.
    """
    side, shape = max(LEAST_SIDE, OVERSAMPLING * (settings.rank or 0)), matrix.shape
    none = np.empty(0)
    survey = survey._replace(rows=none, columns=none, values=none)
    while True:
        sides, random = window_sides(shape, side), run.random(3, side)
        rows, columns = (spread_out(*pair, random) for pair in zip(shape, sides, strict=True))
        last = sides == shape or side >= LARGEST_SIDE
        arguments = run.seed, survey, settings, math.inf if last else side
        window = Window(rows, columns, recover_seed, arguments)
        seed = Seed(rows, columns, *run.once(f"seed of {side}", lambda: matrix.map([window])[0]))  # noqa: B023
        found = seed.estimate
        blank = not found.rank and not found.noise.exact
        if last or (_side_for(found) <= side and not (blank and patient)):
            return seed
        side = min(max(2 * side, OVERSAMPLING * found.rank), LARGEST_SIDE)
        if 8 * side**2 > shape[0] * shape[1] and not patient:
            return seed._replace(enough=False)


def _side_for(fit: Estimate) -> float:
    """Of the least seed that can hold it."""
    return fit.rank * max(0.7 * OVERSAMPLING, 4 / max(fit.density, 0.01))


def recover_seed(
    values: Array, seed: int, survey: Survey, settings: Settings, side: float
) -> tuple[Estimate, list[float], bool]:
    """Gives up once the fit needs more than that `side`, since a larger seed will replace it."""
    run = Run(seed)
    if np.isnan(values).all():
        u, v = (np.zeros((side, 0)) for side in values.shape)
        blank = without_noise(u, v, values.dtype, survey)
        return blank._replace(noise=blank.noise._replace(exact=False)), [], True
    model = ModelFit(
        MemoryMatrix.of(values), run, "seed", settings, lambda fit: _side_for(fit) > side
    )
    return from_nothing(model, survey), run.history, run.converged


def filter_strips(matrix: Matrix, run: Run, seed: Seed, thorough: bool) -> Estimate:
    """Fit every row on the seed's columns and every column on the seed's rows, all in parallel.

    Unless the caller is `thorough`, it is left to mend the lines that a quick fit gets wrong.
    """
    small, noise = seed.estimate, seed.estimate.noise
    (height, width), lags = matrix.shape, lags_of(noise)
    rows, across = _strip_settings(small.v, small.u, noise.rows, lags[0], small)
    columns, along = _strip_settings(small.u, small.v, noise.columns, lags[1], small)
    rows, columns = seed.rows[rows], seed.columns[columns]
    by_row = [
        Window(part, _index(columns, width), row_strip, (*along, thorough))
        for part in _strips(height, len(seed.rows), len(columns), matrix.threads)
    ]
    by_column = [
        Window(_index(rows, height), part, column_strip, (*across, thorough))
        for part in _strips(width, len(seed.columns), len(rows), matrix.threads)
    ]

    def filtered() -> Estimate:
        fits, wide = matrix.map(by_row + by_column), noise
        u, v = small.u, small.v
        if by_row:
            u, lines = _joined(fits[: len(by_row)], noise.rows, noise.deviation)
            wide = wide._replace(rows=lines)
        if by_column:
            v, lines = _joined(fits[len(by_row) :], noise.columns, noise.deviation)
            wide = wide._replace(columns=lines)
        wide = wide._replace(
            rows=wide.rows._replace(mass=np.full(height, small.density * width)),
            columns=wide.columns._replace(mass=np.full(width, small.density * height)),
        )
        return settled_in(small._replace(u=u, v=v, noise=wide), matrix.dtype)

    return run.once("strips", filtered)


def _strip_settings(
    solved: Array, basis: Array, lines: Lines, lag: Array, seed: Estimate
) -> tuple[Array, tuple[Any, ...]]:
    """Which of the seed's `lines` to fit the others against, and how."""
    relative = lines.scale / lines.typical(lines.scale)
    trusted = np.flatnonzero((lag < 2 * LAGGING) & (lines.mass * lines.varies > seed.rank))
    held = orthonormalise(basis)[0][trusted]
    if len(trusted) <= 2 * seed.rank or np.linalg.eigvalsh(held.T @ held).min(initial=1) < 0.1:
        trusted = np.arange(len(relative))
    weights, noise = 1 / relative[trusted], seed.noise
    sizes = np.sqrt(np.square(solved).mean(axis=0))
    # Exact data needs no weights, unless its lines are in different units.
    uneven = weights if np.ptp(np.log(weights)) > 1.5 else None
    return trusted, (basis[trusted], uneven, sizes, noise.floor, max(noise.deviation, noise.floor))


def row_strip(values: Array, basis: Array, weights: Array | None, *settings: Any) -> Regression:
    if weights is not None:
        with np.errstate(over="ignore"):
            values, basis = values * weights.astype(values.dtype), basis * weights[:, None]
    return regress(values, basis, *settings)


def column_strip(values: Array, *settings: Any) -> Regression:
    return row_strip(np.ascontiguousarray(values.T), *settings)


def _index(picks: Array, length: int) -> Array | slice:
    return slice(0, length) if len(picks) == length else picks


def _strips(length: int, seeded: int, depth: int, threads: int) -> list[slice]:
    if seeded == length:
        return []
    threads = min(threads, STRIP_THREADS)
    count = threads * -(-length * depth // (threads * STRIP_ENTRIES))
    return list(cut(length, max(-(-length // count), 64)))


def _joined(fits: list[Regression], seeded: Lines, deviation: float) -> tuple[Array, Lines]:
    coefficients, scales = (np.concatenate(field) for field in zip(*fits, strict=True))
    scales = np.where(scales < 1.5 * deviation, 1, scales / deviation) * seeded.typical(
        seeded.scale
    )
    return coefficients, Lines.plain(scales, 1)
