import tracemalloc

import numpy as np
import pytest

import lrcore
from benchmarks.problems import exact, relative_error, rmse
from tests.lrcore.checks import MATRIX_METHODS, noted, warned

every_method = pytest.mark.parametrize("method", MATRIX_METHODS)


@every_method
def test_one_two_among_ones(method):
    data = np.ones((64, 64))
    data[5, 9] = 2
    result = lrcore.decompose(data, method)
    np.testing.assert_allclose(result.low_rank(), 1, atol=1e-7)
    assert np.argwhere(result.sparse(data)).tolist() == [[5, 9]]
    assert result.sparse(data)[5, 9] == pytest.approx(1)
    assert (result.rank, result.warnings) == (1, [])


@every_method
@pytest.mark.parametrize(
    ("data", "rank"),
    [
        (np.zeros((30, 20)), 0),
        (np.full((30, 20), -7.5), 1),
        (np.arange(1.0, 51)[None], 1),
        (np.arange(1.0, 51)[:, None] ** 3, 1),
        (np.array([[3.0]]), 1),
        (np.array([[1.0, 2], [2, 4]]), 1),
        (np.outer([1.0, 2, 3], [1, -1, 2, 5]), 1),
        (np.outer(np.arange(1.0, 100), [1, -3]), 1),
    ],
    ids=["zeros", "constant", "row", "column", "one", "2x2", "3x4", "99x2"],
)
def test_degenerate_matrices_are_their_own_low_rank_part(method, data, rank):
    result = lrcore.decompose(data, method)
    np.testing.assert_allclose(result.low_rank(), data, rtol=1e-6, atol=1e-9)
    assert not result.sparse(data).any()
    assert result.rank == rank
    assert len(result.warnings) == (data.size == len(data) > 1)  # A single column is warned of.


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "rank"), [((200, 150), 5), ((40, 900), 1), ((1500, 1100), 3), ((20, 12), 2)]
)
def test_clean_data_has_no_sparse_part_and_no_warning(shape, rank, dtype):
    data = exact(shape, rank, 0).data.astype(dtype)
    result = lrcore.decompose(data)
    assert relative_error(result.low_rank(), data) < (1e-6 if dtype == np.float32 else 1e-10)
    assert not result.sparse(data).any()
    assert (result.rank, result.warnings) == (rank, [])


def test_rounding_to_float32_is_not_an_outlier():
    data = exact((300, 200), 4, 0).data.astype(np.float32).astype(float)
    result = lrcore.decompose(data)
    assert (result.rank, result.outlier_share) == (4, 0)


@pytest.mark.parametrize("step", [1, 0.01])
@pytest.mark.parametrize(("shape", "size"), [((300, 200), 7), ((2000, 50), 30), ((1000, 900), 7)])
def test_the_pattern_of_rounding_to_a_grid_is_no_direction(shape, size, step):
    problem = exact(shape, 1, 0.05, reach=10)
    result = lrcore.decompose(step * np.round(size * problem.data))
    assert (result.rank, result.warnings) == (1, [])
    assert rmse(result.low_rank() / step, size * problem.truth) < 0.07


def test_lines_that_round_to_zero_are_no_quieter_than_the_rest():
    ratios = []
    for random in map(np.random.default_rng, range(8)):
        truth, step = (
            np.outer(random.normal(size=160), random.normal(size=143)),
            random.uniform(1.1, 1.7),
        )
        levels = np.round((truth + 0.05 * random.normal(size=truth.shape)) / step)
        spikes = (random.random(truth.shape) < 0.02) * random.choice([-12, 9], truth.shape)
        u, s, vt = np.linalg.svd(step * levels)
        found = lrcore.decompose(step * (levels + spikes)).low_rank()
        ratios.append(rmse(found, truth) / rmse(s[0] * np.outer(u[:, 0], vt[0]), truth))
    assert np.median(ratios) < 1.4


def test_a_direction_of_a_fifth_of_a_step_is_found_through_rounding():
    truth = 7 * exact(600, 1, 0).truth + 0.2 * exact(600, 1, 0, seed=1).truth
    assert lrcore.decompose(np.round(truth)).rank == 2


@pytest.mark.parametrize("share", [0.01, 0.02, 0.05, 0.2])
def test_spikes_alone_are_all_sparse(share):
    data = exact(200, 1, share)
    spikes = data.data - data.truth
    result = lrcore.decompose(spikes)
    assert result.rank == 0
    np.testing.assert_array_equal(result.sparse(spikes), spikes)


def test_blocks_on_a_zero_background_are_low_rank():
    data = np.kron(np.diag([1.0, 2, 3, 4, 5]), np.ones((40, 30)))
    np.testing.assert_allclose(lrcore.decompose(data).low_rank(), data, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_factors_of_zeros_and_ones(seed):
    patterns = np.repeat([[0.0, 0, 1, 1], [0, 1, 0, 1]], [12, 13, 14, 21], axis=1)
    truth = np.random.default_rng(seed).integers(2, size=(3000, 2)) @ patterns
    np.testing.assert_allclose(lrcore.decompose(truth).low_rank(), truth, atol=1e-9)


def test_blank_lines_do_not_pass_for_a_noise_level():
    problem = exact((400, 300), 3, 0.05, noise=0.1)
    for part in (problem.data, problem.truth):
        part[:250], part[:, :170] = 0, 0
    result = lrcore.decompose(problem.data)
    assert result.rank == 3
    assert result.noise_scale == pytest.approx(0.1, rel=0.2)
    assert rmse(result.low_rank(), problem.truth) < 0.015


@pytest.mark.parametrize("seed", range(4))
def test_spikes_in_spectra_with_counting_noise(seed):
    random = np.random.default_rng(seed)
    peaks = np.exp(-(((np.arange(512) - np.array([[120], [260], [400]])) / 30) ** 2))
    truth = random.uniform(0.2, 1, (250, 3)) @ (2000 * peaks + 20)
    data = random.poisson(truth).astype(float)
    spikes = random.choice(data.size, 100, replace=False)
    data.flat[spikes] += 50 * np.sqrt(truth.flat[spikes])
    result = lrcore.decompose(data)
    found = np.flatnonzero(result.sparse(data))
    assert set(spikes) <= set(found)
    assert len(found) <= 105
    assert (result.rank, result.warnings) == (3, [])


@pytest.mark.parametrize(("size", "noise"), [(200, 0), (200, 0.1), (1200, 0), (1200, 0.1)])
def test_an_offset_of_a_million(size, noise):
    problem = exact(size, 4, 0.05, noise=noise, reach=50)
    result = lrcore.decompose(problem.data + 1e6)
    assert result.rank == 5
    assert rmse(result.low_rank() - 1e6, problem.truth) < max(0.3 * noise, 1e-5)
    assert result.outlier_share == pytest.approx(0.05, abs=0.005)


@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_outlier_of_1e20(method, dtype):
    problem = exact((150, 120), 3, 0.02, noise=0.01)
    data = problem.data.astype(dtype)
    data[3, 4] = 1e20
    result = lrcore.decompose(data, method)
    assert rmse(result.low_rank(), problem.truth) < 0.005
    assert result.sparse(data)[3, 4] == pytest.approx(1e20)
    assert result.row_score.argmax() == 3


@every_method
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(method, factor):
    data = exact((90, 120), 3, 0.1, noise=0.05, missing=0.1).data
    plain, scaled = lrcore.decompose(data, method), lrcore.decompose(data * factor, method)
    assert relative_error(scaled.low_rank() / factor, plain.low_rank()) < 1e-6
    assert scaled.noise_scale / factor == pytest.approx(plain.noise_scale, rel=1e-4)
    assert relative_error(scaled.sparse(data * factor) / factor, plain.sparse(data)) < 1e-6


@pytest.mark.parametrize(("factor", "dtype"), [(1e-30, "f4"), (1e30, "f4"), (1e-200, "f8")])
def test_the_ends_of_the_number_range(factor, dtype):
    problem = exact(100, 3, 0.05)
    result = lrcore.decompose((problem.data * factor).astype(dtype))
    assert relative_error(result.low_rank().astype(float) / factor, problem.truth) < 1e-6


@pytest.mark.parametrize("shape", [(300, 60), (2000, 700)])
def test_series_that_start_at_different_times(shape):
    problem = exact(shape, 3, 0.05, noise=0.01)
    starts = np.linspace(0, 0.8 * shape[0], shape[1])
    problem.data[np.arange(shape[0])[:, None] < starts] = np.nan
    result = lrcore.decompose(problem.data)
    determined = problem.clean.astype(int) * ~np.isnan(problem.data) @ np.ones(shape[1]) >= 10
    assert result.rank == 3
    assert rmse(result.low_rank()[determined], problem.truth[determined]) < 0.02
    assert noted(result, "Fewer observations than the rank")


@every_method
def test_a_wholly_missing_row_and_column(method):
    problem = exact((120, 100), 3, 0.05)
    problem.data[7], problem.data[:, 11] = np.nan, np.nan
    result = lrcore.decompose(problem.data, method)
    assert np.isfinite(result.low_rank()).all() and np.isfinite(result.row_score).all()
    known = ~np.isnan(problem.data)
    assert relative_error(result.low_rank()[known], problem.truth[known]) < 1e-6
    assert noted(result, "rank in row 7") and noted(result, "rank in column 11")
    assert not result.warnings


@pytest.mark.parametrize("method", ["auto", "l1_filter"])
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("shape", [(3000, 1000), (500, 500), (1000, 3000)])
def test_a_component_in_one_row_in_a_hundred(method, noise, shape):
    random = np.random.default_rng(1)
    problem = exact(shape, 5, 0.02, noise=noise)
    rows = random.choice(shape[0], shape[0] // 100, replace=False)
    extra = np.outer(random.normal(size=len(rows)), random.normal(size=shape[1])) * 3
    problem.data[rows] += extra
    problem.truth[rows] += extra
    result = lrcore.decompose(problem.data, method)
    errors = np.abs(result.low_rank() - problem.truth)
    assert np.quantile(np.delete(errors, rows, axis=0), 0.99) < max(noise, 1e-8)
    assert errors[rows].max() < max(10 * noise, 1e-8)


@pytest.mark.parametrize("noise", [0, 0.001])
@pytest.mark.parametrize(("share", "count", "size"), [(0.1, 2, 1), (0.25, 1, 3), (0.45, 4, 0.05)])
@pytest.mark.parametrize("shape", [(500, 100), (600, 1500)])
def test_components_that_only_some_rows_carry(shape, share, count, size, noise):
    problem, rows = exact(shape, 3, 0.05, noise=noise), int(share * shape[0])
    extra = size * exact((rows, shape[1]), count, 0, seed=1).truth
    problem.data[:rows] += extra
    problem.truth[:rows] += extra
    result = lrcore.decompose(problem.data)
    assert result.rank == 3 + count
    assert np.abs(result.low_rank() - problem.truth).max() < max(5 * noise, 1e-8)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_fifth_of_the_lines_of_exact_data_may_be_junk(axis):
    problem = exact((300, 200), 4, 0.02)
    data, truth = (part.swapaxes(0, axis) for part in problem[:2])
    junk = len(data) // 5
    data[:junk] = np.random.default_rng(1).normal(0, 5, data[:junk].shape)
    result = lrcore.decompose(problem.data)
    assert relative_error(result.low_rank().swapaxes(0, axis)[junk:], truth[junk:]) < 1e-9
    assert warned(result, f"does not explain {junk} ")


@pytest.mark.parametrize("shape", [(300, 400), (900, 3000), (3000, 300)])
@pytest.mark.parametrize("counted", [False, True])
def test_narrow_peaks_on_a_flat_baseline_are_signal(shape, counted):
    random, channels = np.random.default_rng(0), np.linspace(0, 1, shape[1])
    peaks = 3000 * np.exp(-(((channels - np.array([[0.2], [0.5], [0.7]])) / 0.02) ** 2))
    truth = random.uniform(0.1, 1, (shape[0], 3)) @ peaks
    data = 1.0 * random.poisson(truth) if counted else truth + random.normal(size=shape)
    data += 5000 * (random.random(shape) < 0.02)
    result = lrcore.decompose(data)
    assert result.rank == 3
    assert relative_error(result.low_rank(), truth) < 0.01
    assert not warned(result, "scale_columns")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("width", "peaks"), [(200, 2), (900, 6)])
@pytest.mark.slow
def test_dropouts_in_narrow_peaks_are_mended_or_warned_of(width, peaks, seed):
    random = np.random.default_rng(seed)
    centres = (np.arange(peaks)[:, None] + 0.3) * width / peaks
    shapes = np.exp(-(((np.arange(width) - centres) / (1 + peaks / 2)) ** 2))
    truth = random.uniform(0.1, 1, (1000, peaks)) @ shapes
    result = lrcore.decompose(np.round(truth * (random.random(truth.shape) > 0.2), 2))
    assert relative_error(result.low_rank(), truth) < 0.01 or result.warnings


@pytest.mark.parametrize("rate", [1, 2, 4])
def test_zeros_among_counts_are_no_dropouts(rate):
    random = np.random.default_rng(0)
    counts = random.poisson(2 * rate * random.random((400, 2)) @ random.random((2, 300)))
    assert lrcore.decompose(counts).warnings == []


@pytest.mark.parametrize("shape", [(300, 200), (2000, 1000)])
def test_long_bursts_are_outliers(shape):
    problem, random = exact(shape, 4, 0.02, noise=0.05), np.random.default_rng(0)
    for row in random.choice(shape[0], shape[0] // 8, replace=False):
        start = random.integers(2 * shape[1] // 3)
        problem.data[row, start : start + shape[1] // 3] += random.normal(0, 20)
    assert relative_error(lrcore.decompose(problem.data).low_rank(), problem.truth) < 0.01


def test_columns_full_of_one_sided_outliers_are_no_peaks():
    problem, random = exact((600, 300), 3, 0, noise=0.01), np.random.default_rng(0)
    problem.data[:, :60] += random.uniform(50, 100, (600, 60)) * (random.random((600, 60)) < 0.4)
    assert relative_error(lrcore.decompose(problem.data).low_rank(), problem.truth) < 0.01


def test_outliers_in_a_large_block_are_warned_of():
    problem = exact((300, 200), 2, 0, noise=0.01)
    problem.data[:100, :60] += 30
    result = lrcore.decompose(problem.data, rank=2)
    assert warned(result, "simple pattern")


def test_a_solid_block_of_outliers_stays_sparse():
    problem = exact((300, 200), 4, 0.02)
    problem.data[:60, :40] += 30
    assert relative_error(lrcore.decompose(problem.data).low_rank(), problem.truth) < 1e-9


@pytest.mark.slow
def test_a_component_that_the_seed_misses_is_repaired():
    problem = exact((40_000, 200), 3, 0.01)
    extra = np.outer(np.linspace(1, 2, 12), np.random.default_rng(0).normal(size=200))
    problem.data[-12:] += extra
    problem.truth[-12:] += extra
    result = lrcore.decompose(problem.data, "l1_filter")
    assert any("repaired" in note for note in result.notes)
    assert relative_error(result.low_rank(), problem.truth) < 1e-8


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("size", [200, 1200])
def test_wholly_corrupt_rows_are_named_and_harm_no_other(size, noise):
    problem = exact(size, 4, 0.01, noise=noise)
    problem.data[[3, 50]] = np.random.default_rng(0).uniform(-100, 100, (2, size))
    result = lrcore.decompose(problem.data)
    assert result.rank == 4
    assert rmse(result.low_rank()[51:], problem.truth[51:]) < max(0.3 * noise, 1e-8)
    assert warned(result, "2 rows (3, 50)")


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.slow
def test_peak_memory_of_a_long_matrix_is_under_three_times_the_input(turned):
    random = np.random.default_rng(0)
    u, v = random.standard_normal((100_000, 5), "f4"), random.standard_normal((5, 375), "f4")
    data = v.T @ u.T if turned else u @ v
    data += 0.01 * random.standard_normal(data.shape, "f4")
    tracemalloc.start()
    result = lrcore.decompose(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.rank == 5
    assert data.nbytes + peak < 3 * data.nbytes
