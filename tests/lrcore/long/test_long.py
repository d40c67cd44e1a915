"""A long matrix is fitted by a sample, and then row by row. The sample is scaled down here."""

import pickle
import tracemalloc

import numpy as np
import pytest

import lrcore
from benchmarks.problems import exact, relative_error, rmse
from lrcore.engine.blocks import combine
from lrcore.engine.sampling import Picks, lottery
from tests.lrcore.checks import MATRIX_METHODS, noted, warned

SAMPLE = 1500
both_ways = pytest.mark.parametrize("wide", [False, True], ids=["tall", "wide"])


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr("lrcore.engine.sampling.LEAST_SAMPLE", SAMPLE)


def split(data, wide, method="auto", **options):
    """The result, and its low-rank part with the long side first."""
    result = lrcore.decompose(data.T if wide else data, method, **options)
    assert noted(result, "Settled the model on")
    return result, result.low_rank().T if wide else result.low_rank()


def oracle_error(problem):
    """Of least squares on each row's clean entries, given the true row space."""
    v = np.linalg.svd(problem.truth[:500], full_matrices=False)[2][: problem.rank]
    grams = np.einsum("ij,kj,lj->ikl", problem.clean, v, v)
    sides = np.where(problem.clean, problem.data, 0) @ v.T
    return rmse(np.linalg.solve(grams, sides[..., None])[..., 0] @ v, problem.truth)


def assert_orthonormal(result):
    for factor in result.u.T, result.vt:
        np.testing.assert_allclose(factor @ factor.T, np.eye(result.rank), atol=1e-9)
    assert (np.diff(result.s) <= 0).all()


@pytest.mark.parametrize("seed", range(6))
def test_random_shapes_come_near_the_oracle(seed):
    random = np.random.default_rng(seed)
    width, wide = int(random.integers(16, 60)), bool(seed % 2)
    shape, rank = (int(random.integers(6500, 12_000)), width), int(random.integers(1, width // 6))
    share, missing = random.uniform(0, 0.06, 2)
    problem = exact(shape, rank, share, seed, noise=0.1, missing=missing, reach=15)
    result, fit = split(problem.data, wide)
    assert (result.rank, result.warnings) == (rank, [])
    assert rmse(fit, problem.truth) < 1.05 * oracle_error(problem)
    assert_orthonormal(result)

    data = problem.data.T if wide else problem.data
    observed, residuals = ~np.isnan(data), np.nan_to_num(data - result.low_rank())
    assert result.missing_share == pytest.approx(1 - observed.mean())
    outliers = np.count_nonzero(result.sparse(data))
    assert result.outlier_share == pytest.approx(outliers / observed.sum())
    scores = np.sqrt((residuals**2).sum(axis=1) / observed.sum(axis=1))
    np.testing.assert_allclose(result.row_score, scores, rtol=1e-6)


@both_ways
@pytest.mark.parametrize("method", MATRIX_METHODS)
def test_every_method_does_as_well_as_on_the_whole(method, wide, monkeypatch):
    problem = exact((6500, 24), 3, 0.03, noise=0.1, missing=0.03, reach=15)
    options = {} if method in ("auto", "l1_filter", "pcp") else {"max_iter": 5}
    result, fit = split(problem.data, wide, method, **options)
    monkeypatch.setattr("lrcore.engine.sampling.LONG", 100)
    whole = lrcore.decompose(problem.data, method, **options)
    assert result.rank == whole.rank == 3
    assert rmse(fit, problem.truth) < 1.03 * rmse(whole.low_rank(), problem.truth)
    assert result.outlier_share == pytest.approx(whole.outlier_share, rel=0.05)
    assert_orthonormal(result)


@pytest.mark.parametrize("method", ["arg_a", "facten", "cwm", "route"])
@pytest.mark.slow
def test_a_random_start(method):
    problem = exact((6500, 16), 2, 0.02, noise=0.1, reach=10)
    options = {"inner_steps": 10} if method == "route" else {}
    fit = split(problem.data, False, method, start="random", **options)[1]
    assert np.median(np.abs(fit - problem.truth)) < 0.05


@both_ways
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 1e-6)])
def test_exact_data_stays_exact(wide, dtype, error):
    problem = exact((7000, 40), 3, 0.05, missing=0.05)
    result, fit = split(problem.data.astype(dtype), wide)
    assert result.u.dtype == dtype and not result.warnings
    assert relative_error(fit, problem.truth) < error
    spoiled = ~problem.clean & ~np.isnan(problem.data)
    assert result.outlier_share == pytest.approx(spoiled.mean() / 0.95, rel=0.01)


@pytest.mark.slow
def test_a_high_rank_is_fitted_without_exact_solves():
    problem = exact((14_500, 150), 14, 0.03, noise=0.1, reach=30)
    result, fit = split(problem.data, False)
    assert result.rank == 14 and rmse(fit, problem.truth) < 1.05 * oracle_error(problem)


@both_ways
@pytest.mark.parametrize("share", [0.005, 0.001])
def test_a_rare_population_in_one_stretch_gets_its_own_components(wide, share):
    random, problem = np.random.default_rng(1), exact((60_000, 24), 3, 0.02, noise=0.1, reach=10)
    stretch = slice(41_000, 41_000 + int(60_000 * share))
    own = random.normal(size=(stretch.stop - stretch.start, 2)) @ random.normal(size=(2, 24))
    problem.data[stretch] += own
    result, fit = split(problem.data, wide)
    assert result.rank == 5
    assert rmse(fit[stretch], problem.truth[stretch] + own) < 0.08
    assert rmse(fit[:41_000], problem.truth[:41_000]) < 1.05 * oracle_error(problem)


@both_ways
@pytest.mark.parametrize("seed", range(8))
def test_exact_data_too_narrow_to_show_noise(wide, seed):
    random = np.random.default_rng(seed)
    width, rank = seed + 1, max(3 * (seed + 1) // 4, 1)
    data = 1.0 * random.integers(0, 4, (7000, rank)) @ random.integers(1, 4, (rank, width))
    np.testing.assert_allclose(split(data, wide)[1], data, atol=0.01)


def uneven_rows(random, noise):
    """The truth and the data. Rows differ in noise or, without it, in size and so rounding."""
    shape, rank = (random.integers(20_000, 30_000), random.integers(20, 32)), random.integers(1, 4)
    truth = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    spread = np.exp(0.5 * random.normal(size=(shape[0], 1)))
    truth *= 1 if noise else spread
    outliers = random.uniform(-50, 50, shape) * (random.random(shape) < 0.02)
    return rank, truth, truth + noise * spread * random.normal(size=shape) + outliers


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise, strength", [(0, 1), (0, 30), (0.05, 2)])
def test_large_or_noisy_rows_do_not_crowd_out_a_rare_population(seed, noise, strength):
    _, truth, data = uneven_rows(random := np.random.default_rng(seed), noise)
    rare = random.choice(len(data), 60, replace=False)
    own = strength * np.outer(random.normal(size=len(rare)), random.normal(size=data.shape[1]))
    data[rare] += own
    fit = split(data, False)[1]
    assert rmse(fit[rare], truth[rare] + own) < max(noise, 1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [0, 0.05])
def test_large_or_noisy_rows_are_not_fitted_again(seed, noise):
    rank, _, data = uneven_rows(np.random.default_rng(seed), noise)
    result = split(data, False)[0]
    assert result.rank == rank and "sample: misfits 1" not in result.timings


@both_ways
def test_a_column_that_the_sample_hardly_sees_is_still_learned(wide):
    problem = exact((60_000, 20), 3, 0.02, noise=0.1, reach=10)
    problem.data[:30_000, 7] = problem.data[30_040:, 7] = problem.data[:, 9] = np.nan
    fit = split(problem.data, wide)[1]
    assert rmse(fit[:, 7], problem.truth[:, 7]) < 0.1


def test_a_matrix_that_is_empty_wherever_the_sample_falls():
    problem = exact((200_000, 12), 2, 0, noise=0.01)
    data = np.full_like(problem.data, np.nan)
    data[5000:5060] = problem.data[5000:5060]
    result, fit = split(data, False)
    assert result.rank == 2 and rmse(fit[5000:5060], problem.truth[5000:5060]) < 0.01


@both_ways
def test_lines_are_counted_and_named_from_all_over(wide):
    data = exact((9000, 60), 2, 0.01, noise=0.001).data
    data[[17, 4000, 8999]] = np.random.default_rng(0).uniform(-300, 300, (3, 60))
    data[100:107, 1:] = np.nan
    result, noun = split(data, wide)[0], "columns" if wide else "rows"
    assert warned(result, f"does not explain 3 {noun} (17, 4000, 8999)")
    assert noted(result, f"Fewer observations than the rank in 7 {noun} (100, 101, 102, 103, 104,")


def test_a_small_pattern_in_the_outliers_is_noticed():
    random, data = np.random.default_rng(2), exact((40_000, 60), 2, 0, noise=0.01).data
    data[9000:9060, 20:32] += np.outer(random.uniform(5, 15, 60), random.uniform(1, 3, 12))
    result = split(data, False)[0]
    assert result.rank == 3 or warned(result, "simple pattern")


@both_ways
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_datas_size_does_not_matter(wide, factor):
    data = exact((6500, 16), 2, 0.03, noise=0.1).data
    (plain, fit), (scaled, other) = (split(data * one, wide) for one in (1, factor))
    assert relative_error(other / factor, fit) < 1e-3
    assert scaled.noise_scale / factor == pytest.approx(plain.noise_scale, rel=1e-2)
    data = factor * (data.T if wide else data)
    assert (scaled.sparse(data) != 0).mean() == pytest.approx(plain.outlier_share, rel=1e-2)


@both_ways
@pytest.mark.parametrize("scale_columns", [False, True])
def test_features_in_mixed_units(wide, scale_columns):
    problem = exact((6500, 40), 2, 0.02, noise=0.1, reach=15)
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, (6500, 1) if wide else 40)
    result, fit = split(problem.data * units, wide, scale_columns=scale_columns)
    assert result.rank == 2 and rmse(fit / units, problem.truth) < 1.25 * oracle_error(problem)
    assert result.outlier_share == pytest.approx(0.02, rel=0.15)
    assert_orthonormal(result)


@both_ways
def test_counts_are_not_taken_for_outliers(wide):
    random = np.random.default_rng(0)
    rates = random.gamma(2, 1, (7000, 3)) @ random.gamma(1, 2, (3, 50))
    data = random.poisson(rates).astype(float)
    result, fit = split(data, wide)
    assert result.outlier_share < 0.002 and rmse(fit, rates) < 0.4 * rmse(data, rates)


@both_ways
def test_a_rank_beyond_the_datas_is_padded(wide):
    problem = exact((6500, 20), 2, 0.02)
    result, fit = split(problem.data, wide, rank=5)
    assert result.rank == 5 and not result.s[2:].any()
    assert relative_error(fit, problem.truth) < 1e-10
    assert_orthonormal(result)


@both_ways
def test_projection_and_pickling(wide, monkeypatch):
    problem = exact((7000, 60), 3, 0.03, noise=0.1, missing=0.03, reach=15)
    data, truth = (one.T if wide else one for one in problem[:2])
    known = lrcore.decompose(data[:40] if wide else data[:3000])
    result = pickle.loads(pickle.dumps(known.project(data)))
    assert result._census and not result.warnings
    monkeypatch.setattr("lrcore.engine.sampling.LONG", 100)
    whole = known.project(data)
    assert rmse(result.low_rank(), truth) < 1.02 * rmse(whole.low_rank(), truth)
    assert np.mean((result.sparse(data) != 0) != (whole.sparse(data) != 0)) < 1e-3
    np.testing.assert_allclose(result.row_score, whole.row_score, rtol=1e-2)
    assert_orthonormal(result)


@both_ways
@pytest.mark.slow
def test_memory_grows_by_little_more_than_the_answer(wide, monkeypatch):
    monkeypatch.setattr("lrcore.engine.memory_backend.LONG_BLOCK_ENTRIES", 1 << 17)
    monkeypatch.setattr("lrcore.api.available_threads", lambda: 1)
    data = exact((200_000, 24), 4, 0.02, noise=0.1, reach=10).data.astype(np.float32)
    peaks = []
    for length in 7000, 50_000, 200_000:  # The first loads the kernels.
        part = np.ascontiguousarray(data[:length].T if wide else data[:length])
        tracemalloc.start()
        lrcore.decompose(part)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # A row's answer takes 33 bytes. It counts twice here, where untouched pages count too.
    assert (peaks[2] - peaks[1]) / 150_000 < 80


def test_picks_do_not_depend_on_the_cut():
    rows = np.arange(0, 5000, 3)
    parts = [Picks.of(one, 20, lottery(one, 7)) for one in np.split(rows, [4, 900, 900, 1500])]
    merged, whole = combine(parts), Picks.of(rows, 20, lottery(rows, 7))
    assert merged.total == len(rows) and merged.rows.tolist() == whole.rows.tolist()
    assert np.ptp(whole.rows) > 2500
