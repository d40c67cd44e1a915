"""Each row of a long matrix is fitted as well as its own entries allow, however unlike the rest."""

import numpy as np
import pytest

from benchmarks.problems import complex_problem, exact
from lrcore.filtering.rows import RowModel
from tests.lrcore.checks import decomposed


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr("lrcore.engine.sampling.LEAST_SAMPLE", 1500)


def parts(data, wide):
    """The low-rank part and the outliers' places, with the long side first."""
    result, *found = decomposed(data, wide)
    assert "rows" in result.timings
    return found


@pytest.mark.parametrize("noise", [0, 1e-5, 0.2])
@pytest.mark.parametrize("seed", range(4))
def test_a_row_with_few_readings_keeps_them(seed, noise):
    random = np.random.default_rng(seed)
    rank = int(random.integers(13, 16) if seed < 2 else random.integers(3, 8))
    width = int(random.integers(8 * rank, 9 * rank))
    problem = exact((max(100 * width, 6500), width), rank, 0.02, seed, noise=noise, reach=50)
    data, thin = problem.data.copy(), np.arange(0, len(problem.data), 40)
    counts = random.integers(1, 2 * rank, (len(thin), 1))
    seen = random.random((len(thin), width)).argsort(axis=1) < counts
    sound = problem.truth[thin] + noise * random.normal(size=seen.shape)
    data[thin] = np.where(seen, sound, np.nan)
    fit, flagged = parts(data, wide=seed % 2)
    assert flagged[thin][seen].mean() < 0.01
    assert np.quantile(np.abs(fit[thin] - sound)[seen], 0.9) < 2 * noise + 1e-9


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_outliers_on_a_constant_feature_leave_it_constant(seed, noise):
    random = np.random.default_rng(seed)
    rank, width = int(random.integers(2, 6)), int(random.integers(60, 90))
    u, v = random.normal(size=(9000, rank)), random.normal(size=(rank, width))
    u[::50], v[0] = seed * np.eye(rank)[0], 1
    truth, spoiled = u @ v, random.random((9000, width)) < 0.03
    errors = noise * random.normal(size=truth.shape)
    errors[::50] = 0
    fit, flagged = parts(truth + errors + spoiled * random.uniform(-50, 50, truth.shape), wide=True)
    assert np.abs(fit - truth)[::50].max() < 5 * noise + 1e-9
    assert (flagged & ~spoiled)[::50].mean() < 1e-3


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("seed", range(2))
def test_exact_rows_of_high_rank_are_trimmed_and_the_doubtful_left_to_the_model(
    seed, dtype, monkeypatch
):
    random = np.random.default_rng(seed)
    rank = int(random.integers(13, 17))
    width = int(random.integers(8 * rank, 9 * rank))
    problem = (complex_problem if dtype == "c16" else exact)((100 * width, width), rank, 0.02, seed)
    data, spoiled = problem.data.astype(dtype), ~problem.clean
    spoiled[::100] = random.random(spoiled[::100].shape) < 0.25
    data[::100] = problem.truth[::100] + spoiled[::100] * random.uniform(5, 50, width)
    data[1::100, : width // 2], spoiled[1::100, : width // 2] = np.nan, False
    left, fit_rows = [], RowModel.fit
    monkeypatch.setattr(
        RowModel, "fit", lambda model, rows: left.append(len(rows)) or fit_rows(model, rows)
    )
    fit, flagged = parts(data, wide=seed % 2)
    assert 0.02 * len(data) <= sum(left) < 0.1 * len(data)
    assert np.abs(fit - problem.truth).max() < (1e-3 if dtype == "f4" else 1e-9)
    assert not (flagged & ~spoiled).any() and flagged[spoiled].mean() > 0.999
