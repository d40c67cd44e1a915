"""The method that needs no tuning. Its rules:

1. A matrix that is small for its rank, or thinly observed, is fitted whole.
   So is one that is given as its observed entries.
2. Any other is solved by l1 filtering first. If the seed is exact, and the entries that the
   filter never saw agree, that is the answer.
3. Otherwise the model is fitted to all the data from there, and the rank may still change.

What is plainly video goes to `scene` before any of these, in `lrcore.solver.solve`.
"""

from pydantic import Field

from lrcore.methods.base import Fit, Params, Problem
from lrcore.methods.shared.robust_start import rank_note, robust_estimate


class AutoParams(Params):
    video: bool | None = Field(
        None, description="Whether to hand the data to `scene`. Default: if it is plainly video."
    )


def solve(problem: Problem, params: Params) -> Fit:
    fit = robust_estimate(problem, params.max_iter, params.tol)
    problem.run.note(rank_note(problem, fit.estimate))
    return fit
