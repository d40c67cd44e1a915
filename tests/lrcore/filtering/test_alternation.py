import numpy as np
import pytest

import lrcore
from benchmarks.problems import complex_problem, exact, relative_error, rmse
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import survey
from lrcore.filtering.alternation import alternated
from lrcore.search.settings import Settings


def quick_fit(data):
    found = survey(MemoryMatrix.of(data), np.random.default_rng(0))
    return alternated(data, found, Settings(), min(data.shape) // 7, Run())


def draw(seed, **options):
    random = np.random.default_rng(seed)
    shape, rank = (
        tuple(random.integers(300, 700, 2)),
        int(random.integers(3, 25) if seed > 1 else seed + 1),
    )
    make = complex_problem if seed % 4 == 3 else exact
    return make(shape, rank, random.uniform(0, 0.1), seed, missing=0.1 * (seed % 2), **options)


@pytest.mark.parametrize("seed", range(8))
def test_an_exact_seed_needs_no_model(seed):
    problem = draw(seed)
    fit = quick_fit(problem.data)
    assert fit.noise.exact and fit.rank == problem.rank
    assert relative_error(fit.u @ fit.v.T, problem.truth) < 1e-11


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_seed_gets_a_start(seed):
    problem = draw(seed, noise=0.1)
    fit = quick_fit(problem.data)
    assert not fit.noise.exact and fit.rank == problem.rank
    assert fit.noise.deviation == pytest.approx(0.1, rel=0.25)
    assert rmse(fit.u @ fit.v.T, problem.truth) < 0.05


@pytest.mark.parametrize("shape", [(1100, 1000), (4000, 300), (300, 4000)])
def test_a_component_that_could_pass_for_noise_is_found(shape):
    problem, random = exact(shape, 4, 0.03), np.random.default_rng(0)
    extra = 1e-4 * np.outer(*(random.choice([-1, 1], side) for side in shape))
    result = lrcore.decompose(problem.data + extra)
    assert result.rank == 5
    assert relative_error(result.low_rank(), problem.truth + extra) < 1e-9


def test_outliers_that_gather_in_a_block_are_left_to_the_model():
    data = exact(500, 4, 0.03).data
    data[:150, :150] += 0.01
    assert quick_fit(data) is None


def test_noise_that_differs_by_column_is_left_to_the_model():
    problem, random = exact(500, 5, 0.02), np.random.default_rng(0)
    noise = random.normal(size=(500, 500)) * np.geomspace(0.01, 0.3, 500)
    assert quick_fit(problem.data + noise) is None


@pytest.mark.parametrize("share", [0.3, 0.45])
def test_a_few_lines_with_many_more_outliers_than_the_seeds_are_exact(share):
    problem, random = exact((3000, 2500), 4, 0.01), np.random.default_rng(0)
    for lines in problem.data, problem.data.T:
        for line in random.choice(len(lines), 3):
            hit = random.random(lines.shape[1]) < share
            lines[line, hit] += random.uniform(-50, 50, hit.sum())
    assert relative_error(lrcore.decompose(problem.data).low_rank(), problem.truth) < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_a_few_spikes_do_not_become_components(seed):
    random = np.random.default_rng(seed)
    problem = exact(
        tuple(random.integers(150, 600, 2)), 1 + seed % 4, 0, seed, noise=seed % 2 / 1e4
    )
    rows, columns = random.integers(100, size=(2, 1 + seed % 3))
    problem.data[np.ix_(rows, columns[: 1 + seed // 4])] += random.uniform(3, 30)
    fit = quick_fit(problem.data)
    assert fit is None or fit.rank == problem.rank
