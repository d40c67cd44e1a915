"""The pieces against dense algebra, and the promise that cutting and storing change nothing."""

import numpy as np
import pytest
from scipy.fft import dct
from scipy.signal import lfilter

import lrcore
from lrcore.engine.blocks import cut
from lrcore.engine.memory_backend import serial_blas
from lrcore.normal.bridges import Bridges, taps_of
from lrcore.normal.gaussian import Conditional, Gaussian
from lrcore.normal.model import Normal
from lrcore.normal.spectra import spectrum, unbiased
from lrcore.normal.within_rows import GROUP, RowBlocks
from lrcore.solver.second_stage import FirstStage, mend_window


def precision_of(gaussian, length):
    waves = np.kron(gaussian.unmixing, dct(np.eye(length), axis=0, norm="ortho"))
    return waves.T * np.broadcast_to(gaussian.precisions(length), (4, length)).ravel() @ waves


def random_gaussian(random, frequencies):
    unmixing, memories = random.normal(size=(4, 4)) + 2 * np.eye(4), random.uniform(0, 0.9, (4, 1))
    angles = np.arange(frequencies) * np.pi / frequencies
    spectra = 1 / (1 + memories**2 - 2 * memories * np.cos(angles))
    return Gaussian.of(unmixing, np.linalg.inv(unmixing), spectra.astype("f4"))


@pytest.mark.parametrize("frequencies", [1, 60, 200])
def test_fills_are_the_conditional_mean(frequencies):
    random = np.random.default_rng(frequencies)
    gaussian, table = random_gaussian(random, frequencies), random.normal(size=(4, 60)).astype("f4")
    gaps = random.random(table.shape) < 0.2
    gaps[:, 20:24] = True
    precision, at = precision_of(gaussian, 60), gaps.ravel()
    covariance = np.linalg.inv(precision[np.ix_(at, at)])
    mean = -covariance @ precision[np.ix_(at, ~at)] @ table[~gaps]
    given = Conditional(gaussian, gaps)
    given.fill(table, tolerance=1e-10)
    assert np.allclose(table[gaps], mean, atol=1e-3)
    ratios = np.sqrt(given.variances(np.flatnonzero(gaps)) / np.diag(covariance))
    assert np.abs(np.log(ratios)).mean() < (1e-3 if frequencies == 1 else 0.1)


def test_bridges_solve_and_invert_their_band():
    random = np.random.default_rng(0)
    taps = taps_of(np.exp(random.normal(size=(3, 1)) * np.cos(np.linspace(0, 3, 50)) * 3))
    angles, waves = np.arange(50) * np.pi / 50, dct(np.eye(50), axis=0, norm="ortho")
    response = 2 * taps @ np.cos(np.outer(np.arange(taps.shape[1]), angles)) - taps[:, :1]
    both = np.kron(np.eye(3), waves)
    gaps = np.flatnonzero(random.random(150) < 0.5)
    inverse = np.linalg.inv((both.T * response.ravel() @ both)[np.ix_(gaps, gaps)])
    bridges, values = Bridges.of(taps, gaps, 50), random.normal(size=len(gaps))
    assert np.allclose(bridges.solve(values), inverse @ values)
    assert np.allclose(bridges.variances(), np.diag(inverse))


@pytest.mark.parametrize("seed", range(8))
def test_row_blocks_solve_each_group_of_a_rows_gaps(seed):
    random = np.random.default_rng(seed)
    width, length = random.integers(1, 3 * GROUP), random.integers(1, 40)
    precision = np.atleast_2d(np.cov(random.normal(size=(width, 2 * width + 2))))
    gaps, wanted = (
        random.random((width, length)) < random.random(length),
        random.random(length) < 0.8,
    )
    values, expected = random.normal(size=gaps.shape), np.zeros(gaps.shape)
    for row in np.flatnonzero(wanted):
        columns = np.flatnonzero(gaps[:, row])
        for own in (columns[part] for part in cut(len(columns), GROUP)):
            expected[own, row] = np.linalg.solve(precision[np.ix_(own, own)], values[own, row])
    blocks = RowBlocks.of(precision, np.flatnonzero(gaps), wanted)
    assert np.allclose(blocks.solve(values[gaps]), expected[gaps], atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_gaps_in_columns_that_move_as_one_are_filled_rightly_in_few_steps(seed, monkeypatch):
    random = np.random.default_rng(seed)
    width, length = random.integers(20, GROUP), random.integers(200, 600)
    mixing = np.linalg.qr(random.normal(size=(width, width)))[0] * np.geomspace(1, 1e-3, width)
    gaussian = Gaussian.of(np.linalg.inv(mixing), mixing, np.ones((width, 1), "f4"))
    table = (mixing @ random.normal(size=(width, length))).astype("f4")
    gaps = random.random(table.shape) < np.where(random.random(length) < 0.1, 0.8, 0.05)
    table[gaps] = 0
    monkeypatch.setattr("lrcore.normal.gaussian.MOST_STEPS", 40)
    Conditional(gaussian, gaps).fill(table)
    for values, own in zip(table.T, gaps.T, strict=True):
        covariance = np.linalg.inv(gaussian.row_precision[np.ix_(own, own)])
        mean = -covariance @ gaussian.row_precision[np.ix_(own, ~own)] @ values[~own]
        assert (np.abs(values[own] - mean) < 0.3 * np.sqrt(np.diag(covariance))).all()


def test_a_spectrum_keeps_a_true_peak_and_invents_few():
    power = np.random.default_rng(0).normal(size=(20, 4000)).astype("f4") ** 2
    power[:, 700] = 500
    found = spectrum(power)
    assert (found[:, 700] > 100).all()
    assert np.mean(found > 3) < 0.002


@pytest.mark.parametrize("samples", [60, 200])
def test_the_eigenvalues_of_white_noise_come_out_level(samples):
    table = np.random.default_rng(0).normal(size=(100, samples))
    seen = np.maximum(np.linalg.eigvalsh(table @ table.T / samples), 1e-12)
    assert np.abs(np.log(unbiased(seen, samples))).mean() < 0.25


@pytest.mark.parametrize(
    ("shape", "memory", "form"),
    [
        ((20_000, 6), 0.9, "joint"),
        ((20_000, 6), 0, "joint"),
        ((20, 5000), 0, "turned"),
        ((700, 520), 0.9, "own_series"),
    ],
)
def test_neither_the_cut_nor_storing_changes_the_answer(shape, memory, form):
    random = np.random.default_rng(0)
    (height, width), rank = shape, min(*shape, 20)
    factors = lfilter([1], [1, -memory], random.normal(size=(height, rank)), axis=0)
    data = factors * 0.6 ** np.arange(rank) @ random.normal(size=(rank, width))
    data += 0.01 * random.normal(size=shape) + 50 * (random.random(shape) < 0.01)
    data[random.random(shape) < 0.1] = np.nan
    if memory:
        data[250:262] = np.nan
    result = lrcore.decompose(data, rank=2)
    normal = Normal.from_arrays(result._normal.to_arrays())
    assert getattr(normal, form)
    cleaned, bars = result.cleaned(data, max_gap=height), result.uncertainty(data)
    coverage = 1 - np.isnan(data).mean(axis=1)
    for rows in cut(height, height // 3 + 1):
        for columns in cut(width, width // 2 + 1):
            i, j = normal.reach(rows, columns, height)
            first = FirstStage.of(result, result._layout, i, j, coverage[i])
            with serial_blas():
                tile = mend_window(data[i, j], first, normal, rows, columns, height, bars=True)
            changed = np.isnan(data[rows, columns]) | tile.outliers
            assert np.array_equal(changed, bars[rows, columns] > 0)
            for own, whole in (tile.values, cleaned), (tile.deviations, bars):
                assert np.allclose(own[changed], whole[rows, columns][changed], 1e-9, 1e-12)
