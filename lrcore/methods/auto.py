"""The method that needs no tuning. Its rules:

1. A matrix that is small for its rank, or thinly observed, is fitted whole.
2. Any other is solved by l1 filtering first. If the seed is exact, and the entries that the
   filter never saw agree, that is the answer.
3. Otherwise the answer is refined over all the data, where the rank may still change.
"""

import numpy as np

from lrcore.linalg import singular_form
from lrcore.methods.base import Fit, Params, Problem, StartParams, random_factors
from lrcore.outliers import Tally, tally
from lrcore.robust.direct import fit_directly
from lrcore.robust.filtering import (
    LARGEST_SIDE,
    LEAST_SIDE,
    OVERSAMPLING,
    Seed,
    filter_strips,
    find_seed,
)
from lrcore.robust.fit import NEARLY, Estimate, RobustFit
from lrcore.robust.local import with_local_directions
from lrcore.robust.patches import patches_in, with_patches
from lrcore.sampling import SURVEY_SIDE, Survey, window_sides

THIN = 0.3


def solve(problem: Problem, params: Params) -> Fit:
    fit = robust_estimate(problem, params.max_iter, params.tol)
    problem.run.note(_rank_note(problem, fit.estimate))
    return fit


def robust_estimate(problem: Problem, max_iter: int | None, tol: float | None) -> Fit:
    matrix, run, survey, rank = problem[:4]
    refinement = RobustFit(matrix, run, survey, "refine", rank, None, max_iter, tol)
    if not (seed := _useful_seed(problem, max_iter, tol)):
        return completed(problem, fit_directly(refinement))
    estimate, source = filter_strips(matrix, run, seed), f"l1 filtering from a seed of {seed.size}"
    if estimate.noise.exact:
        checked = run.once("check", lambda: tally(matrix, survey, estimate))
        if holds(survey, estimate, checked):
            run.note(f"{source} is exact on the entries it had not seen.")
            run.conclude(seed.history, seed.converged)
            return Fit(estimate, checked)
    reason = "it did not fit every line" if estimate.noise.exact else "the data is noisy"
    run.note(f"Refined {source} over all the data, since {reason}.")
    return completed(problem, refinement.from_estimate(estimate))


def _useful_seed(problem: Problem, max_iter: int | None, tol: float | None) -> Seed | None:
    matrix, run, survey, rank = problem[:4]
    side = max(LEAST_SIDE, OVERSAMPLING * (rank or 0))
    small = 3 * side**2 > matrix.shape[0] * matrix.shape[1] and not survey.peaked
    if len(survey.values) < THIN * np.prod(window_sides(matrix.shape, SURVEY_SIDE)):
        reason = "few entries are observed"
    elif small or side > LARGEST_SIDE:
        reason = "it is small for its rank"
    else:
        seed = find_seed(matrix, run, survey, rank, max_iter, tol, patient=False)
        if seed.estimate.supported and seed.enough:
            return seed
        shown = "no structure" if seed.enough else "too high a rank for its size"
        reason = f"a sample of {seed.size} showed {shown}"
    run.note(f"Fitted the whole matrix directly, since {reason}.")
    return None


def completed(problem: Problem, estimate: Estimate) -> Fit:
    """A fit of all the data, checked, and with any directions that only some lines carry."""
    estimate, checked = with_local_directions(*problem[:4], estimate)
    return Fit(*with_patches(RobustFit(*problem[:3], "patches", problem.rank), estimate, checked))


def holds(survey: Survey, estimate: Estimate, checked: Tally) -> bool:
    """Whether a filtered answer fits the whole matrix as well as it fitted its seed."""
    as_quiet = checked.deviation <= (10 if estimate.noise.exact else 2) * estimate.noise.deviation
    everywhere = not any(lines.size for lines in checked.unexplained())
    return as_quiet and everywhere and not any(patches_in(survey, estimate, checked))


def starting_point(problem: Problem, params: StartParams) -> Estimate:
    """For the other methods: the robust estimate's rank and noise, with balanced factors."""
    estimate = robust_estimate(problem, None, NEARLY).estimate
    problem.run.note(_rank_note(problem, estimate))
    if params.start == "random":
        u, v = random_factors(problem, problem.rank or estimate.rank)
        return estimate._replace(u=u, v=v)
    u, s, vt = singular_form(estimate.u, estimate.v)
    return estimate._replace(u=u * np.sqrt(s), v=np.ascontiguousarray(vt.T * np.sqrt(s)))


def _rank_note(problem: Problem, estimate: Estimate) -> str:
    if problem.rank:
        return f"The rank, {problem.rank}, was given."
    if estimate.noise.exact:
        return f"Rank {estimate.rank} fits all but the outliers exactly."
    if estimate.trailing:
        return f"Chose rank {estimate.rank}: further directions trail off into the noise."
    return f"Chose rank {estimate.rank}: that many directions stand above the noise."
