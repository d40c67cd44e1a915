import numpy as np
import pytest
from scipy import sparse

import lrcore
from benchmarks.problems import exact, mean_error, spoiled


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


def test_most_bands_of_entries_are_fitted_along_their_whole_length():
    """Some settle in a poor optimum still. Without the joint steps, nearly all do."""
    errors = []
    for seed in range(8):
        truth, data = (one.T if seed % 2 else one for one in tracks(seed))
        if seed % 4 > 1:
            known = np.nonzero(data == data)
            data = sparse.coo_array((data[known], known), data.shape)
        errors.append(mean_error(lrcore.decompose(data, rank=4).low_rank(), truth))
    assert np.median(errors) < 0.3 and max(errors) < 3


@pytest.mark.parametrize("offset", [0, 1e7])
def test_empty_lines_wild_entries_and_any_units(offset):
    problem, units = exact((90, 50), 2, 0, noise=0.01, missing=0.6), np.logspace(-6, 6, 50)
    data = (problem.data + offset) * units
    data[0], data[1, 1:], data[:, -1], data[5, 5] = np.nan, np.nan, np.nan, 1e300
    result = lrcore.decompose(data)
    assert any("jointly" in stage for stage in result.timings)
    errors = result.low_rank() / units - offset - problem.truth
    assert np.median(np.abs(errors)) < 0.02
