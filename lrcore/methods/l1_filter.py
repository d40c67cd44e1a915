"""l1 filtering, after Liu, Lin, Su and Gao, "Linear time principal component pursuit and its
extensions using l1 filtering". Its steps are in `lrcore.filtering`."""

from lrcore.filtering.check import holds
from lrcore.filtering.seed import LARGEST_SIDE, find_seed, rank_is_small
from lrcore.filtering.strips import filter_strips
from lrcore.judging.tally import tally
from lrcore.methods import pcp
from lrcore.methods.base import Fit, Params, Problem
from lrcore.search.attempts import from_sample
from lrcore.search.loops import Search


def solve(problem: Problem, params: Params) -> Fit:
    matrix, run, survey, rank = problem.matrix, problem.run, problem.survey, problem.rank
    if problem.long:  # Its sample was the seed, and its rows have been filtered.
        return Fit(problem.long.estimate)
    if rank and not (rank_is_small(rank, matrix.shape) and 4 * rank <= LARGEST_SIDE):
        return _fall_back(problem, params)
    settings = problem.settings(params.max_iter, params.tol)
    seed = find_seed(matrix, run, survey, settings, patient=True)
    found = seed.estimate
    # A dense spectrum looks like noise, so finding nothing also points to a large rank.
    blank = not found.rank and not found.noise.exact
    if not rank and (blank or not rank_is_small(found.rank, matrix.shape)):
        return _fall_back(problem, params)

    estimate = filter_strips(matrix, run, seed, thorough=True)
    run.conclude(seed.history, seed.converged)
    run.note(f"Filtered from a submatrix of {seed.size}, rank {found.rank}.")
    if (len(seed.rows), len(seed.columns)) == matrix.shape:
        return Fit(estimate)
    checked = run.once("check", lambda: tally(matrix, survey, estimate))
    if holds(seed, checked):
        if not found.noise.exact:
            run.note("The data is noisy. `auto` uses every entry, and would be more accurate.")
        return Fit(estimate, checked)
    run.note("The seed did not speak for all the data, so the answer was repaired over all of it.")
    return Fit(from_sample(Search(matrix, run, "repair", settings), estimate))


def _fall_back(problem: Problem, params: Params) -> Fit:
    problem.run.note(
        "The rank is not small beside the matrix, so `pcp` took over from `l1_filter`."
    )
    return pcp.solve(problem, pcp.PcpParams(**params.model_dump()))._replace(method="pcp")
