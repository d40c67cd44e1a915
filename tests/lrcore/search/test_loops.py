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


def fitted(matrix, run):
    return from_nothing(Search(matrix, run, "refine", Settings()), survey(matrix, run.random(0)))


def searched(data, keeper):
    fit = fitted(MemoryMatrix.of(data), run := Run(keeper=keeper))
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


@pytest.mark.parametrize("seed", range(12))
def test_a_narrow_table_whose_columns_swing_with_their_levels_gets_its_weaker_components(seed):
    """The strongest variation then lies along the start's one component, where no probe looks."""
    random = np.random.default_rng(seed)
    height, width = random.integers(100, 900), random.integers(8, 16)
    scores = random.normal([1, 0, 0], [0.3, 0.1, 0.1], (height, 3))
    loadings = np.vstack([np.ones(width), random.normal(size=(2, width))])
    truth = scores @ loadings * (levels := random.uniform(5, 20, width))
    data = truth + 0.02 * levels * random.normal(size=truth.shape)
    data[random.random(data.shape) < 0.1] = np.nan
    result = lrcore.decompose(data)
    assert result.rank == 3
    assert rmse(result.low_rank() / levels, truth / levels) < 0.02


def sweeps_until_done(rises, goal, monkeypatch):
    """Of a fit that keeps moving, and whose score changes by these."""
    fit = fitted(matrix := MemoryMatrix.of(exact((40, 30), 2, 0, noise=0.1).data), Run())
    scores = iter(fit.score + np.cumsum(rises))
    monkeypatch.setattr(
        descent, "sweep", lambda *_: (fit._replace(score=next(scores)), None, 1.0, (), None)
    )
    state = descent.Descent(fit)
    for count in range(1, len(rises) + 1):
        state, _, done = descent.descend(matrix, goal, state, count)
        if done:
            return count
    return None


@pytest.mark.parametrize("goal", [descent.ROUGH, descent.final_goal(None)], ids=["rough", "final"])
@pytest.mark.parametrize("dips", [1, 3, 8])
def test_a_descent_waits_out_a_dip_in_the_score(goal, dips, monkeypatch):
    rises = [0.3, *[-0.1] * dips, 0.5, 0.4, *[0] * 9]
    assert sweeps_until_done(rises, goal, monkeypatch) == dips + 3 + goal.patience


@pytest.mark.parametrize("rises", [[-0.1] * 40, [0.3, -0.3] * 20], ids=["falling", "swinging"])
def test_dips_that_lead_nowhere_do_not_keep_a_descent_going(rises, monkeypatch):
    assert sweeps_until_done(rises, descent.ROUGH, monkeypatch) < 25
