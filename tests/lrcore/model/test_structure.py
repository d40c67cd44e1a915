"""Signal that only some lines carry, beside outliers that have a shape of their own."""

import numpy as np
import pytest

import lrcore
from benchmarks.problems import rmse
from lrcore.vision.scenes import moving_scene
from tests.lrcore.checks import warned


def normal(random, length, rank):
    return random.normal(size=(length, rank))


def uneven(random, length, rank):
    return normal(random, length, rank) * np.exp(normal(random, length, 1))


def clusters(random, length, rank):
    return np.eye(rank)[random.integers(rank, size=length)] * random.uniform(0.5, 1.5, (length, 1))


def bumps(random, length, rank):
    centres, places = (np.arange(rank) + 0.5) / rank, np.linspace(0, 1, length)[:, None]
    return np.exp(-(((places - centres) * rank * random.uniform(1, 2)) ** 2))


def product(random, left, right, shape, rank):
    truth = left(random, shape[0], rank) @ right(random, shape[1], rank).T
    return truth / np.sqrt(np.mean(truth**2))


def spiked(random, truth, share, noise):
    spikes = (random.random(truth.shape) < share) * random.uniform(-10, 10, truth.shape)
    return truth + spikes + noise * random.normal(size=truth.shape)


def blocked(random, data, count):
    data, (height, width) = data.copy(), data.shape
    for _ in range(count):
        i, j = random.integers(height), random.integers(width)
        data[i : i + height // 14, j : j + width // 14] += random.normal(0, 5)
    return data


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("left", "right", "rank"), [(normal, clusters, 12), (clusters, uneven, 8), (normal, bumps, 11)]
)
def test_no_line_shuts_out_a_direction_that_only_some_of_its_entries_carry(left, right, rank, seed):
    random = np.random.default_rng(seed)
    truth = product(random, left, right, (400, 300), rank)
    result = lrcore.decompose(spiked(random, truth, 0.1, 0.001))
    assert result.rank == rank
    assert rmse(result.low_rank(), truth) < 0.0005


@pytest.mark.parametrize("seed", range(4))
def test_flat_blocks_of_outliers_leave_no_direction(seed):
    random = np.random.default_rng(seed)
    truth = product(random, normal, normal, (1000, 80), 3)
    result = lrcore.decompose(blocked(random, spiked(random, truth, 0, 0.001), 20))
    assert result.rank == 3
    assert rmse(result.low_rank(), truth) < 0.0005


def test_a_direction_that_a_block_drew_early_is_dropped():
    random = np.random.default_rng(9)
    truth = product(random, normal, bumps, (600, 400), 5)
    assert lrcore.decompose(blocked(random, spiked(random, truth, 0, 0.001), 20)).rank == 5


def test_overlapping_flat_blocks_are_no_product_of_two_factors():
    random = np.random.default_rng(0)
    truth = product(random, normal, normal, (300, 200), 3)
    data = spiked(random, truth, 0, 0.001)
    data[:40, :30] += np.kron([[4, 8], [6, 12]], np.ones((20, 15)))
    assert rmse(lrcore.decompose(data).low_rank(), truth) < 0.0005


@pytest.mark.parametrize("counted", [False, True])
def test_a_peak_that_one_class_of_spectra_has_is_signal_or_warned_of(counted):
    random, channels = np.random.default_rng(0), np.linspace(0, 1, 400)
    truth = 200 * random.uniform(0.5, 1.5, (500, 2)) @ [np.ones(400), channels]
    peak = 5000 * np.exp(-(((channels - 0.4) / 0.03) ** 2))
    truth[:60] += np.outer(random.uniform(0.3, 1, 60), peak)
    data = 1.0 * random.poisson(truth) if counted else truth + random.normal(size=truth.shape)
    result = lrcore.decompose(data)
    right = rmse(result.low_rank()[:60], truth[:60]) < (8 if counted else 0.3)
    assert (result.rank == 3 and right) or warned(result, "simple pattern")


def test_a_scene_keeps_its_moving_objects_out_of_the_background():
    result = lrcore.decompose(moving_scene()[0])
    assert (result.rank, result.warnings) == (2, [])


@pytest.mark.parametrize("seed", range(3))
def test_many_small_blocks_of_signal_are_recovered_or_warned_of(seed):
    random = np.random.default_rng(seed)
    truth = product(random, clusters, clusters, (600, 400), 12)
    result = lrcore.decompose(spiked(random, truth, 0.01, 0.001))
    assert rmse(result.low_rank(), truth) < 0.001 or result.warnings


def test_a_row_whose_cluster_is_all_outliers_is_named():
    random = np.random.default_rng(0)
    right = np.kron(np.eye(6), np.ones((30, 1))) * random.uniform(0.5, 1.5, (180, 1))
    data = spiked(random, normal(random, 300, 6) @ right.T, 0.01, 0.001)
    assert lrcore.decompose(data).warnings == []
    data[17, :30] = random.uniform(-50, 50, 30)
    assert warned(lrcore.decompose(data), "In row 17, and perhaps others")


def test_lines_of_very_different_sizes_are_no_narrow_peaks():
    random = np.random.default_rng(0)
    truth = product(random, uneven, normal, (1000, 200), 4)
    result = lrcore.decompose(spiked(random, truth, 0.05, 0.01))
    assert (result.rank, result.warnings) == (4, [])
    assert rmse(result.low_rank(), truth) < 0.003


@pytest.mark.parametrize(("seed", "noise"), [(9, 0), (11, 0), (25, 0.03)])
def test_a_search_among_the_largest_lines_keeps_the_common_directions(seed, noise):
    """In these draws, the search proposes a fit that has lost some."""
    random = np.random.default_rng(seed)
    truth = product(random, clusters, uneven, (1000, 80), 7)
    result = lrcore.decompose(spiked(random, truth, 0.1, noise))
    assert result.rank == 7
    assert rmse(result.low_rank(), truth) < max(0.5 * noise, 1e-8)


@pytest.mark.parametrize("shape", [(300, 120), (120, 300)])
def test_standardised_counts_are_not_taken_for_a_constant(shape):
    random = np.random.default_rng(0)
    rates = random.gamma(0.5, size=(shape[0], 3)) @ random.gamma(0.5, size=(3, shape[1]))
    amounts = np.log1p(random.poisson(0.6 * rates) * random.uniform(0.7, 1.3, (shape[0], 1)))
    result = lrcore.decompose((amounts - amounts.mean(axis=0)) / (amounts.std(axis=0) + 1e-9))
    assert result.rank >= 2 and result.outlier_share < 0.1
