"""l1 filtering (Liu, Lin, Su and Gao): recover a small seed, then fit every line against it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lrcore.blocks import Array, Matrix, Window, cut
from lrcore.linalg import carriers, orthonormalise
from lrcore.memory import MemoryMatrix
from lrcore.peaks import above_baseline, loudness
from lrcore.robust.direct import fit_directly
from lrcore.robust.fit import Estimate, RobustFit
from lrcore.robust.regress import regress
from lrcore.robust.reweighting import Regression
from lrcore.run import Run
from lrcore.sampling import SURVEY_SIDE, Survey, spread_out, survey, window_sides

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
    trusted_rows: Array  # Those fit well enough for other lines to be fitted against them.
    trusted_columns: Array
    enough: bool = True  # Large enough for its rank.

    @property
    def size(self) -> str:
        return f"{len(self.rows)} x {len(self.columns)}"


def rank_is_small(rank: int, shape: tuple[int, int]) -> bool:
    """The paper's limit: a seed must not take more than half of the matrix."""
    return 2 * OVERSAMPLING * rank <= max(shape) and 4 * rank <= min(shape)


def find_seed(
    matrix: Matrix, run: Run, seen: Survey, rank: int | None, max_iter: int | None,
    tol: float | None, patient: bool,
) -> Seed:  # fmt: skip
    """Recover ever larger seeds until one is large enough for its rank.

    Unless the caller is `patient`, a seed is not grown if it shows no structure at all, or if the
    next would cost about as much as fitting the whole matrix.
    """
    side = max(LEAST_SIDE, OVERSAMPLING * (rank or 0))
    pools = [np.arange(length) for length in matrix.shape]
    for axis in seen.peaked:  # The baseline has nothing to teach.
        pools[axis] = run.once(f"peaks {axis}", partial(_loud_lines, matrix, axis, run.random(12)))
    shape = (len(pools[0]), len(pools[1]))
    while True:
        sides, random = window_sides(shape, side), run.random(3, side)
        rows, columns = (
            pool[spread_out(len(pool), count, random)]
            for pool, count in zip(pools, sides, strict=True)
        )
        whole = sides == shape
        most = None if whole else side // 6
        window = Window(rows, columns, recover_seed, (run.seed, rank, most, max_iter, tol))
        seed = Seed(rows, columns, *run.once(f"seed of {side}", lambda: matrix.map([window])[0]))  # noqa: B023
        found, noise = seed.estimate.rank, seed.estimate.noise
        needed = max(0.8 * OVERSAMPLING * found, 4 * found / max(noise.density, 0.01))
        blank = not seed.estimate.supported and not noise.exact
        if whole or side >= LARGEST_SIDE or (needed <= side and not (blank and patient)):
            return seed
        side = min(max(2 * side, OVERSAMPLING * found), LARGEST_SIDE)
        if 8 * side**2 > shape[0] * shape[1] and not (patient or seen.peaked):
            return seed._replace(enough=False)


def _loud_lines(matrix: Matrix, axis: int, random: np.random.Generator) -> Array:
    picks = spread_out(matrix.shape[1 - axis], SURVEY_SIDE, random)
    windows = [
        Window(picks, part, loudness, (1,)) if axis else Window(part, picks, loudness, (0,))
        for part in cut(matrix.shape[axis], 1 << 14)
    ]
    return above_baseline(np.concatenate(matrix.map(windows)))


def recover_seed(
    values: Array, seed: int, rank: int | None, most: int | None, max_iter: int | None,
    tol: float | None,
) -> tuple[Estimate, list[float], bool, Array, Array]:  # fmt: skip
    run = Run(seed)
    matrix = MemoryMatrix.of(values)
    none, blank = np.empty(0), np.isnan(values).all()
    seen = Survey(none, none, none, 1.0) if blank else survey(matrix, run.random(0))
    estimate = fit_directly(RobustFit(matrix, run, seen, "seed", rank, most, max_iter, tol))
    observed = ~np.isnan(values)
    rows = _trusted(estimate.rows / estimate.noise.deviation, observed.sum(axis=1), estimate.rank)
    columns = _trusted(estimate.noise.columns, observed.sum(axis=0), estimate.rank)
    if most and not estimate.trailing:
        u, v, rows = _without_local_directions(estimate.u, estimate.v, rows)
        v, u, columns = _without_local_directions(v, u, columns)
        estimate = estimate._replace(u=u, v=v, supported=min(estimate.supported, v.shape[1]))
    return estimate, run.history, run.converged, rows, columns


def _without_local_directions(own: Array, other: Array, trusted: Array) -> tuple[Array, ...]:
    """A direction that few of the seed's lines carry is too frail to filter by. Leave it out, and
    it is found again on all the data, where those lines will stand out."""
    while own.shape[1] > 1 and (few := carriers(own[trusted])) is not None:
        trusted = np.delete(trusted, few)
        other, root = orthonormalise(other)
        own = own @ root.T
        keep = np.linalg.svd(own[trusted], full_matrices=False)[2][:-1].T
        own, other = own @ keep, other @ keep
    return own, other, trusted


def _trusted(factors: Array, observed: Array, rank: int) -> Array:
    trusted = (factors < 10) & (observed > rank)
    return np.flatnonzero(trusted) if trusted.sum() > 2 * rank else np.arange(len(factors))


def filter_strips(matrix: Matrix, run: Run, seed: Seed) -> Estimate:
    """Fit every row on the seed's columns and every column on the seed's rows, all in parallel."""
    small, noise = seed.estimate, seed.estimate.noise
    height, width = matrix.shape
    rows, columns = seed.rows[seed.trusted_rows], seed.columns[seed.trusted_columns]
    u, v = small.u[seed.trusted_rows], small.v[seed.trusted_columns]
    levels = (noise.floor, noise.deviation, not small.trailing)
    by_row = [
        Window(part, _index(columns, width), row_strip, (v, _sizes(u), *levels))
        for part in _strips(height, len(seed.rows), len(columns), matrix.threads)
    ]
    by_column = [
        Window(_index(rows, height), part, column_strip, (u, _sizes(v), *levels))
        for part in _strips(width, len(seed.columns), len(rows), matrix.threads)
    ]

    def filtered() -> Estimate:
        fits = matrix.map(by_row + by_column)
        u, row_scales = _joined(fits[: len(by_row)], noise.deviation) or (small.u, small.rows)
        v, column_scales = _joined(fits[len(by_row) :], noise.deviation) or (small.v, None)
        factors = noise.columns if column_scales is None else column_scales / noise.deviation
        wider = noise._replace(columns=factors, pulls=None)
        return small._replace(u=u, v=v, rows=row_scales, noise=wider)

    return run.once("strips", filtered)


def row_strip(values: Array, *settings: Any) -> Regression:
    return regress(values, *settings)


def column_strip(values: Array, *settings: Any) -> Regression:
    return regress(np.ascontiguousarray(values.T), *settings)


def _sizes(factor: Array) -> Array:
    return np.asarray(np.sqrt(np.square(factor).mean(axis=0)))


def _index(picks: Array, length: int) -> Array | slice:
    return slice(0, length) if len(picks) == length else picks


def _strips(length: int, seeded: int, depth: int, threads: int) -> list[slice]:
    if seeded == length:
        return []
    threads = min(threads, STRIP_THREADS)
    count = threads * -(-length * depth // (threads * STRIP_ENTRIES))
    return list(cut(length, max(-(-length // count), 64)))


def _joined(fits: list[Regression], deviation: float) -> tuple[Array, Array] | None:
    if not fits:
        return None
    scales = np.concatenate([fit.scales for fit in fits])
    scales[scales < 1.5 * deviation] = deviation
    return np.concatenate([fit.coefficients for fit in fits]), scales
