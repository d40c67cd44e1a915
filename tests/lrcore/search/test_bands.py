import numpy as np
import pytest
from scipy import sparse, stats

import lrcore
from benchmarks.problems import exact, mean_error, spoiled
from tests.lrcore.checks import warned


def tracks(seed):
    """Points on a turntable, each seen for a few frames in a row. Two rows to a frame."""
    random = np.random.default_rng(seed)
    frames, count, shortest = random.integers((25, 200, 7), (50, 450, 14))
    points = np.c_[100 * random.normal(size=(count, 3)), np.ones(count)]
    turn, tilt = random.uniform(0.05, 0.2) * np.arange(frames), 0.3 * np.sin(np.arange(frames) / 9)
    across = np.c_[np.cos(turn), 0 * turn, np.sin(turn), 300 + 3 * turn]
    down = np.c_[
        np.sin(tilt) * np.sin(turn), np.cos(tilt), -np.sin(tilt) * np.cos(turn), 200 + tilt
    ]
    truth = np.stack([across, down], axis=1).reshape(-1, 4) @ points.T
    first = random.integers(-3, frames - 4, count).clip(0, frames - shortest)
    age = np.arange(2 * frames)[:, None] // 2 - first
    truth[(age < 0) | (age >= shortest + random.geometric(0.4, count))] = np.nan
    return truth, spoiled(truth + 0.3 * random.normal(size=truth.shape), seed)


@pytest.mark.parametrize("as_entries", [False, True])
@pytest.mark.slow
def test_a_band_of_entries_gains_from_the_second_start(as_entries, monkeypatch):
    """Not every one is fitted down to its noise: a twist can stay, and rounding decides where."""

    def error(seed):
        truth, data = (one.T if seed % 2 else one for one in tracks(seed))
        if as_entries:
            known = np.nonzero(data == data)
            data = sparse.coo_array((data[known], known), data.shape)
        return mean_error(lrcore.decompose(data, rank=4).low_rank(), truth)

    errors = list(map(error, range(7)))
    monkeypatch.setattr("lrcore.search.attempts.RESTARTS", 0)
    assert np.median(errors) < 0.15
    assert stats.gmean(errors) < stats.gmean(list(map(error, range(7)))) / 4


@pytest.mark.parametrize("offset", [0, 1e7])
def test_empty_lines_wild_entries_and_any_units(offset):
    problem, units = exact((90, 50), 2, 0, noise=0.01), np.logspace(-6, 6, 50)
    data, (i, j) = (problem.data + offset) * units, np.indices((90, 50))
    data[np.abs(i / 90 - j / 50) > 0.2] = np.nan
    data[0], data[1, 1:], data[:, -1], data[5, 5] = np.nan, np.nan, np.nan, 1e300
    result = lrcore.decompose(data)
    assert any("jointly" in stage for stage in result.timings)
    errors = result.low_rank() / units - offset - problem.truth
    assert np.median(np.abs(errors[data == data])) < 0.02


@pytest.mark.parametrize("seed", [2, 8, 11, 12])
@pytest.mark.slow
def test_a_band_is_warned_of_if_it_is_twisted_and_not_otherwise(seed):
    truth, data = tracks(seed)
    result = lrcore.decompose(data, rank=4)
    twisted = np.sum(np.abs(result.low_rank() - truth) > 3) > 10
    assert warned(result, "narrow band") == twisted


def test_a_twist_is_warned_of_where_there_is_no_second_start(monkeypatch):
    monkeypatch.setattr("lrcore.search.variable_projection.MOST_ENTRIES", 0)
    assert warned(lrcore.decompose(tracks(0)[1], rank=4), "narrow band")


def test_a_noisy_column_among_random_gaps_is_no_twist():
    data = exact((300, 150), 3, 0.05, noise=0.01, missing=0.7).data
    data[:, 5] += np.random.default_rng(0).normal(0, 0.2, 300)
    assert not lrcore.decompose(data).warnings


def test_random_gaps_need_no_second_start():
    result = lrcore.decompose(exact((200, 150), 3, 0.05, noise=0.1, missing=0.7).data)
    assert result.rank == 3 and not any("jointly" in stage for stage in result.timings)
