"""The model's own fit, which `auto` returns and the papers' methods start from."""

import numpy as np

from lrcore.engine.linalg import singular_form
from lrcore.engine.sampling import SURVEY_SIDE, window_sides
from lrcore.filtering.check import holds
from lrcore.filtering.seed import (
    LARGEST_SIDE,
    LEAST_SIDE,
    OVERSAMPLING,
    Seed,
    find_seed,
)
from lrcore.filtering.strips import filter_strips
from lrcore.judging.tally import tally
from lrcore.methods.base import Fit, Problem, StartParams, random_factors
from lrcore.model.estimate import Estimate
from lrcore.search.attempts import from_nothing, from_sample
from lrcore.search.loops import Search
from lrcore.search.settings import NEARLY, Settings

LEAST_OBSERVED = 0.3


def robust_estimate(problem: Problem, max_iter: int | None, tol: float | None) -> Fit:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    if problem.long:
        return Fit(problem.long.estimate)
    settings = problem.settings(max_iter, tol)
    refinement = Search(matrix, run, "refine", settings)
    if start := run.recall("start"):
        return Fit(start)
    if (factor := run.recall("saved factor")) is not None:
        run.report("refine")
        return Fit(from_nothing(refinement, survey, factor))
    if not (seed := _useful_seed(problem, settings)):
        return Fit(from_nothing(refinement, survey))
    exact, source = seed.estimate.noise.exact, f"l1 filtering from a submatrix of {seed.size}"
    estimate = filter_strips(matrix, run, seed, thorough=exact)
    if exact:
        checked = run.once("check", lambda: tally(matrix, survey, estimate))
        if holds(seed, checked):
            run.note(f"{source} is exact on the entries it had not seen.")
            run.conclude(seed.history, seed.converged)
            return Fit(estimate, checked)
    reason = "it did not fit every row and column" if exact else "the data is noisy"
    run.note(f"Refined {source} over all the data, since {reason}.")
    return Fit(from_sample(refinement, estimate))


def _useful_seed(problem: Problem, settings: Settings) -> Seed | None:
    matrix, survey = problem.matrix, problem.survey
    side = max(LEAST_SIDE, OVERSAMPLING * (problem.rank or 0))
    if matrix.entries or len(survey.values) < LEAST_OBSERVED * np.prod(
        window_sides(matrix.shape, SURVEY_SIDE)
    ):
        reason = "few entries are observed"
    elif 3 * side**2 > matrix.shape[0] * matrix.shape[1] or side > LARGEST_SIDE:
        reason = "it is small for its rank"
    else:
        rough = settings._replace(tol=settings.tol or NEARLY)
        seed = find_seed(matrix, problem.run, survey, rough, patient=False)
        if seed.estimate.rank and seed.enough:
            return seed
        shown = "no structure" if seed.enough else "too high a rank for its size"
        reason = f"a sample of {seed.size} showed {shown}"
    problem.run.note(f"Fitted the whole matrix directly, since {reason}.")
    return None


def starting_point(problem: Problem, params: StartParams) -> Estimate:
    """For the other methods: the model's rank and noise, with balanced factors."""
    estimate = robust_estimate(problem, None, NEARLY).estimate
    problem.run.note(rank_note(problem, estimate))
    if params.start == "random":
        u, v = random_factors(problem, problem.rank or estimate.rank)
        return estimate._replace(u=u, v=v)
    u, s, vt = singular_form(estimate.u, estimate.v)
    return estimate._replace(u=u * np.sqrt(s), v=np.ascontiguousarray(vt.T * np.sqrt(s)))


def rank_note(problem: Problem, estimate: Estimate) -> str:
    if problem.rank:
        return f"The rank, {problem.rank}, was given."
    if estimate.noise.exact:
        return f"Rank {estimate.rank} fits all but the outliers exactly."
    return f"Chose rank {estimate.rank}: further components do not help to predict unseen entries."
