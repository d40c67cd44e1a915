"""What a method is given, and what it gives back."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import Survey
from lrcore.judging.tally import Tally
from lrcore.long.fit import LongFit
from lrcore.model.estimate import Estimate
from lrcore.scene.split import Objects
from lrcore.search.settings import Settings


class Params(BaseModel):
    """The parameters that every method has."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    max_iter: int | None = Field(
        None, ge=1, description="Most iterations; each method has its own."
    )
    tol: float | None = Field(None, ge=0, description="When to stop; each method has its own.")
    scale_columns: bool = Field(
        False, description="Bring the columns to one size first; for tables with mixed units."
    )

    @property
    def needs_whole_samples(self) -> bool:
        """Whether blocks must hold whole input rows, even where those are the short side."""
        return False

    def tol_or(self, default: float) -> float:
        return default if self.tol is None else self.tol


class StartParams(Params):
    start: Literal["robust", "random"] = Field(
        "robust", description="Start from the robust estimate, or at random as the paper does."
    )


class Problem(NamedTuple):
    matrix: Matrix
    run: Run
    survey: Survey
    rank: int | None
    sample_shape: tuple[int, ...]
    memory: float = np.inf  # Bytes that the driver may use for one dense matrix.
    turned: bool = False  # The matrix's rows are the input's features.
    most_rank: int | None = None
    long: LongFit | None = None  # The model's fit, if the matrix is long. `survey` is its sample's.

    def settings(self, max_iter: int | None, tol: float | None) -> Settings:
        return Settings(self.turned, self.rank, self.most_rank, max_iter, tol)


class Weighting(NamedTuple):
    """ROUTE's rule for the weight of a residual."""

    alpha: float
    beta: float
    gamma: float
    median_filter: int


class Fit(NamedTuple):
    estimate: Estimate
    tally: Tally | None = None  # If the method has already checked this estimate.
    method: str | None = None  # If another method took over.
    weighting: Weighting | None = None
    objects: Objects | None = None


class Method(NamedTuple):
    solve: Callable[[Problem, Any], Fit]
    params: type[Params]
    summary: str
    full_states: int = 0  # Arrays of the matrix's size that it keeps with the blocks.
    takes_entries: bool = False
    takes_complex: bool = False


def random_factors(problem: Problem, rank: int) -> tuple[Array, Array]:
    random, size = problem.run.random(4), np.sqrt(1e-3 * problem.survey.magnitude)
    height, width = (problem.long.sample.matrix if problem.long else problem.matrix).shape
    return size * random.normal(size=(height, rank)), size * random.normal(size=(width, rank))
