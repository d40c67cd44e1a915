"""A few columns that stand far higher above their noise than the rest mislead no row's fit."""

import numpy as np
import pytest

import lrcore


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


def decomposed(data, wide):
    given = data.T if wide else data
    result = lrcore.decompose(given)
    parts = result.low_rank(), result.sparse(given) != 0
    return result, *(part.T if wide else part for part in parts)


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
