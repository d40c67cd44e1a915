"""Step 1: recover a small submatrix, the seed, that is large enough for its rank."""

import math
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, Matrix, Window
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.numbers import double
from lrcore.engine.run import Run
from lrcore.engine.sampling import Survey, spread_out, window_sides
from lrcore.filtering.alternation import alternated
from lrcore.model.estimate import Estimate, without_noise
from lrcore.search.attempts import from_nothing, from_sample
from lrcore.search.loops import Search
from lrcore.search.settings import Settings

# The paper's seed of 10r x 10r fails at small rank, hence the floor.
LEAST_SIDE = 512
LARGEST_SIDE = 4096
OVERSAMPLING, LEAST_OVERSAMPLING = 10, 7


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
    return fit.rank * max(LEAST_OVERSAMPLING, 4 / max(fit.density, 0.01))


def recover_seed(
    values: Array, seed: int, survey: Survey, settings: Settings, side: float
) -> tuple[Estimate, list[float], bool]:
    """Gives up once the fit needs more than that `side`, since a larger seed will replace it."""
    run = Run(seed)
    if np.isnan(values).all():
        u, v = (np.zeros((side, 0), double(values.dtype)) for side in values.shape)
        blank = without_noise(u, v, values.dtype, survey)
        return blank._replace(noise=blank.noise._replace(exact=False)), [], True
    model = Search(
        MemoryMatrix.of(values), run, "seed", settings, lambda fit: _side_for(fit) > side
    )
    most = int(min(values.shape) / LEAST_OVERSAMPLING)
    if not (fit := alternated(values, survey, settings, most, run)):
        fit = from_nothing(model, survey)
    elif not fit.noise.exact:
        fit = from_sample(model, fit)
    return fit, run.history, run.converged
