"""Each test holds one rule of the engine to the property that needs it."""

import numpy as np
import pytest

import lrcore
from benchmarks.problems import exact, heavy, rmse
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import survey
from lrcore.filtering.seed import find_seed
from lrcore.filtering.strips import filter_strips
from lrcore.model import kernels, noise
from lrcore.model.estimate import Lines, Noise
from lrcore.search import descent
from lrcore.search.settings import Settings
from tests.lrcore.checks import warned
from tests.lrcore.model.test_structure import clusters, normal, product, spiked


def learned_scales(variances, freedom, start=1.0):
    """From one pass over lines of that true noise, which were taken to have the scales `start`."""
    totals = np.full((kernels.ROW_TOTALS, len(variances)), float(freedom))
    squares = np.random.default_rng(0).chisquare(freedom, len(variances))
    totals[kernels.ENERGY] = squares * variances / start**2
    lines = Lines.plain(start * np.ones(len(variances)), freedom)
    return noise._scales(Noise(lines, lines, 1e-12, 1.0), 0, totals, 1.0)


def test_lines_with_few_entries_do_not_seem_quieter():
    assert np.median(learned_scales(np.ones(4000), 5)) == pytest.approx(1, abs=0.04)


def test_a_few_noisy_lines_keep_their_own_scales_and_do_not_part_the_rest():
    scales = learned_scales(np.where(np.arange(2000) < 20, 1e12, 1), 20)
    assert scales[:20].min() > 3e5
    assert np.subtract(*np.quantile(np.log(scales[20:]), [0.75, 0.25])) < 0.05


def test_a_quiet_line_does_not_take_all_the_weight():
    variances = np.where(np.arange(500) < 5, 1e-4, 1)
    assert learned_scales(variances, 200, start=np.sqrt(variances)).min() > 0.15


def test_no_component_comes_to_copy_one_spectrum(public):
    spectra = public("matrices/ir_spectra.npz")["M"]
    hidden = np.random.default_rng(0).random(spectra.shape) < 0.1
    assert not warned(lrcore.decompose(spectra, mask=~hidden), "a guess there")


def test_a_row_with_one_entry_leans_on_the_mean_of_the_others():
    problem = exact((300, 40), 3, 0, noise=0.1)
    levels = np.linspace(0, 100, 40)
    data = problem.data + levels
    data[:10, 1:] = np.nan
    assert rmse(lrcore.decompose(data).low_rank()[:10], levels) < 3


def test_strips_in_mixed_units_are_weighed_by_their_noise():
    problem, run = exact((6000, 60), 4, 0.03, noise=0.02, reach=30), Run()
    units = np.logspace(-3, 3, 60)
    matrix = MemoryMatrix.of(problem.data * units)
    seed = find_seed(matrix, run, survey(matrix, run.random(0)), Settings(), patient=True)
    fit = filter_strips(matrix, run, seed, thorough=False)
    assert np.median(np.abs(fit.u @ fit.v.T / units - problem.truth)) < 0.005


def test_no_row_of_a_projection_shuts_out_a_cluster():
    random = np.random.default_rng(1)
    truth = product(random, normal, clusters, (900, 600), 12)
    found = lrcore.decompose(truth[:200]).project(spiked(random, truth[200:], 0.1, 0))
    assert np.abs(found.low_rank() - truth[200:]).max() < 1e-8


@pytest.mark.slow
def test_lines_that_take_their_many_outliers_for_noise_are_narrowed():
    draws = [heavy(0.7, seed) for seed in range(10)]
    assert np.mean([rmse(lrcore.decompose(p.data).low_rank(), p.truth) for p in draws]) < 0.65


def test_the_search_does_not_end_on_a_step_that_overshot(monkeypatch):
    problem, sweep = exact((80, 60), 2, 0.05, noise=0.1), descent.sweep
    count = iter(range(lrcore.decompose(problem.data, tol=1e-9).iterations - 1, -99, -1))

    def overshooting(*given):
        swept = sweep(*given)
        if next(count):
            return swept
        return swept._replace(fit=swept.fit._replace(u=1.1 * swept.fit.u), moved=1.0)

    monkeypatch.setattr(descent, "sweep", overshooting)
    assert rmse(lrcore.decompose(problem.data, tol=1e-9).low_rank(), problem.truth) < 0.04


@pytest.mark.parametrize("seed", range(12))
def test_the_noise_does_not_fall_faster_than_a_small_flat_fit_settles(seed):
    random = np.random.default_rng(seed)
    data = np.full(random.integers(5, 25, 2), 2.0)
    data[random.random(data.shape) < 0.1] = np.nan
    result = lrcore.decompose(data)
    assert not result.warnings and np.allclose(result.low_rank(), 2)
