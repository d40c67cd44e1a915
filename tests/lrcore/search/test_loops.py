import copy

import numpy as np
import pytest

import lrcore
from benchmarks.problems import exact, heavy, rmse
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import survey
from lrcore.search import descent
from lrcore.search.attempts import from_nothing
from lrcore.search.loops import Search
from lrcore.search.settings import Settings
from tests.lrcore.checks import warned


class Keeper:
    def __init__(self, record=None):
        self.record, self.offered = record, []

    def restore(self):
        return self.record

    def offer(self, record):
        self.offered.append(copy.deepcopy(record))


def searched(data, keeper):
    matrix, run = MemoryMatrix.of(data), Run(keeper=keeper)
    fit = from_nothing(Search(matrix, run, "refine", Settings()), survey(matrix, run.random(0)))
    return fit.u @ fit.v.T, run.history


@pytest.mark.parametrize(
    "problem",
    [exact((70, 50), 4, 0.1, noise=1e-3, condition=100), heavy(0.6)],
    ids=["graded", "heavy"],
)
def test_a_search_resumes_from_any_point_and_repeats_no_sweep(problem, monkeypatch):
    wanted, history = searched(problem.data, first := Keeper())
    sweep, sweeps, left = descent.sweep, [], []
    monkeypatch.setattr(descent, "sweep", lambda *given: sweeps.append(1) or sweep(*given))
    assert set(first.offered[-1]["finished"]) <= {"refine", "refine: gaps", "refine: plain"}
    for record in first.offered[:: 1 + len(first.offered) // 25]:
        done = len(record["loop"][1]) if record["loop"] else None
        sweeps.clear()
        found, again = searched(problem.data, Keeper(record))
        np.testing.assert_array_equal(found, wanted)
        assert again == history and done in (None, len(history) - len(sweeps))
        left.append(len(sweeps))
    assert left == sorted(left, reverse=True)


def test_a_breakdown_returns_the_last_accepted_fit_with_a_warning(monkeypatch):
    problem, sweep = exact((80, 60), 2, 0.05, noise=0.1), descent.sweep
    count = iter(range(lrcore.decompose(problem.data).iterations - 1))

    def failing(*given):
        if next(count, None) is None:
            raise FloatingPointError
        return sweep(*given)

    monkeypatch.setattr(descent, "sweep", failing)
    result = lrcore.decompose(problem.data)
    assert warned(result, "broke down") and rmse(result.low_rank(), problem.truth) < 0.05


@pytest.mark.parametrize("limit", [1, 2, 3, 5, 8])
def test_max_iter_bounds_all_the_sweeps_together(limit):
    result = lrcore.decompose(heavy(0.4).data, rank=4, max_iter=limit)
    assert (result.iterations, result.converged, result.rank) == (limit, False, 4)
