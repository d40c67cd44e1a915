"""A few columns that stand far higher above their noise than the rest mislead no row's fit."""

import numpy as np
import pytest

import lrcore
from tests.lrcore.checks import decomposed, noted


def with_strong_columns(seed, height, noise):
    """The data, its low-rank part and the outliers' places."""
    random = np.random.default_rng(seed)
    rank = int(random.integers(13, 17))
    width = int(random.integers(8 * rank, 9 * rank))
    u, v = random.normal(size=(height, rank)), random.normal(size=(rank, width))
    v[:, random.choice(width, random.integers(5, 11), replace=False)] *= random.uniform(30, 100)
    truth, spoiled = u @ v, random.random((height, width)) < random.uniform(0.04, 0.08)
    errors = spoiled * random.uniform(-50, 50, truth.shape) + random.normal(0, noise, truth.shape)
    return truth + errors, truth, spoiled


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_sound_entries_are_not_flagged(seed, wide):
    data, _, spoiled = with_strong_columns(seed, 3000, 0.01)
    _, _, flagged = decomposed(data, wide)
    assert (flagged & ~spoiled).sum() <= 5 and flagged[spoiled].mean() > 0.98


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_outliers_capture_no_row_of_a_long_matrix(seed, wide, noise, monkeypatch):
    monkeypatch.setattr("lrcore.engine.sampling.LEAST_SAMPLE", 1500)
    data, truth, spoiled = with_strong_columns(seed, 14_000, noise)
    result, fit, flagged = decomposed(data, wide)
    assert "rows" in result.timings and result.rank == np.linalg.matrix_rank(truth[:200])
    assert ((flagged & ~spoiled).sum(axis=1) > 2).sum() <= 2
    assert noise or np.abs(fit - truth).max() < 1e-6


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_seed_extends_exactly_to_every_row(seed, wide):
    random = np.random.default_rng(seed)
    rank, width = int(random.integers(3, 9)), int(random.integers(55, 70))
    v = random.normal(size=(rank, width))
    v[:, : seed + 1] *= random.uniform(50, 100)
    truth = random.normal(size=(16_000, rank)) @ v
    errors = (random.random(truth.shape) < 0.04) * random.uniform(-8, 8, truth.shape)
    result, fit, _ = decomposed(truth + errors * truth.std(axis=0), wide)
    assert noted(result, "l1 filtering") and result.rank == rank
    assert np.abs(fit - truth).max() < 1e-6


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("seed", "dtype"), list(enumerate(["f8", "f4", "c16"])))
def test_new_samples_keep_their_sound_entries(seed, dtype, noise):
    data, truth, spoiled = with_strong_columns(seed, 2400, noise)
    turn = np.exp(1j * np.arange(data.shape[1])) if dtype == "c16" else 1
    old, new = np.split((data * turn).astype(dtype), 2)
    new[::7, ::9], new[5] = np.nan, np.nan
    result = lrcore.decompose(old).project(new)
    flagged, known = np.abs(result.sparse(new)) > 0, ~np.isnan(new)
    assert (flagged & ~spoiled[1200:]).sum() <= 10
    assert flagged[spoiled[1200:] & known].mean() > 0.97
    assert np.median(np.abs(result.low_rank() - truth[1200:] * turn)) < noise + 1e-4
