"""The model's own fit, which `auto` returns and the papers' methods start from."""

import numpy as np

from lrcore.engine.linalg import singular_form
from lrcore.engine.sampling import SURVEY_SIDE, window_sides
from lrcore.methods.base import Fit, Problem, StartParams, random_factors
from lrcore.model.attempts import from_nothing
from lrcore.model.estimate import Estimate
from lrcore.model.filtering import (
    LARGEST_SIDE,
    LEAST_SIDE,
    OVERSAMPLING,
    Seed,
    filter_strips,
    find_seed,
)
from lrcore.model.fit import NEARLY, ModelFit, Settings
from lrcore.model.outlier_rule import Tally, tally
from lrcore.model.support import is_frail

LEAST_OBSERVED = 0.3


def robust_estimate(problem: Problem, max_iter: int | None, tol: float | None) -> Fit:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    if problem.long:
        return Fit(problem.long.estimate)
    settings = problem.settings(max_iter, tol)
    refinement = ModelFit(matrix, run, "refine", settings)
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
    return Fit(refinement.from_estimate(estimate))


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


def holds(seed: Seed, checked: Tally) -> bool:
    """Whether a filtered answer fits the whole matrix as well as it fitted its seed."""
    noise = seed.estimate.noise
    as_quiet = checked.deviation <= (10 if noise.exact else 2) * max(noise.deviation, noise.floor)
    frail = is_frail(seed.estimate.u) or is_frail(seed.estimate.v)
    return as_quiet and not frail and not any(lines.size for lines in checked.unexplained())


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
