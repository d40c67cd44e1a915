"""The test problems and their scores, shared by the benchmarks and the tests."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from lrcore.engine.blocks import Array

DATA = Path(os.environ.get("LRCORE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Problem(NamedTuple):
    data: Array
    truth: Array
    clean: Array  # Observed and not an outlier.
    rank: int


def _finish(
    data: Array, truth: Array, bad: Array, rank: int, missing: float, random: np.random.Generator
) -> Problem:
    if missing:
        data[random.random(data.shape) < missing] = np.nan
    return Problem(data, truth, ~bad & ~np.isnan(data), rank)


def exact(
    size: int | tuple[int, int],
    rank: int,
    share: float,
    seed: int = 0,
    *,
    noise: float = 0.0,
    missing: float = 0.0,
    reach: float = 500.0,
    condition: float = 1.0,
) -> Problem:
    """Normal factors; `share` of the entries get U[-reach, reach] added."""
    random = np.random.default_rng(seed)
    height, width = (size, size) if isinstance(size, int) else size
    strengths = np.geomspace(1, 1 / condition, rank)
    truth = random.normal(size=(height, rank)) * strengths @ random.normal(size=(rank, width))
    data = truth + noise * random.normal(size=truth.shape) if noise else truth.copy()
    bad = random.random(truth.shape) < share
    data[bad] += random.uniform(-reach, reach, bad.sum())
    return _finish(data, truth, bad, rank, missing, random)


def complex_problem(
    shape: tuple[int, int],
    rank: int,
    share: float,
    seed: int = 0,
    *,
    noise: float = 0.0,
    missing: float = 0.0,
) -> Problem:
    """As `exact`, with circular normal factors and noise, and outliers of any phase up to 50."""
    random = np.random.default_rng(seed)

    def normal(*sides: int) -> Array:
        return np.asarray(random.normal(0, 0.5**0.5, (*sides, 2)).view(complex)[..., 0])

    truth = normal(shape[0], rank) @ normal(rank, shape[1])
    data, bad = truth + noise * normal(*shape), random.random(shape) < share
    data[bad] += random.uniform(0, 50, bad.sum()) * np.sign(normal(bad.sum()))
    return _finish(data, truth, bad, rank, missing, random)


def arg(size: int, seed: int = 0, *, missing: float = 0.0) -> Problem:
    """Rank 0.08 size; in a quarter of the columns, a quarter of the entries are replaced."""
    random = np.random.default_rng(seed)
    rank = round(0.08 * size)
    truth = random.uniform(-1, 1, (size, rank)) @ random.uniform(-1, 1, (rank, size))
    data = truth + 0.01 * random.normal(size=truth.shape)
    bad = np.zeros(truth.shape, bool)
    for column in random.choice(size, size // 4, replace=False):
        bad[random.choice(size, size // 4, replace=False), column] = True
    data[bad] = random.uniform(-10, 10, bad.sum())
    return _finish(data, truth, bad, rank, missing, random)


def heavy(
    share: float,
    seed: int = 0,
    *,
    missing: float = 0.0,
    shape: tuple[int, int] = (100, 100),
    rank: int = 4,
) -> Problem:
    """Gaussian factors with noise 0.1; `share` of the entries are replaced by U[-20, 20]."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    data = truth + 0.1 * random.normal(size=truth.shape)
    bad = random.random(truth.shape) < share
    data[bad] = random.uniform(-20, 20, bad.sum())
    return _finish(data, truth, bad, rank, missing, random)


def tiny(seed: int = 0) -> Problem:
    return exact((7, 12), 3, 0.1, seed, missing=0.1, reach=5)


def spoiled(matrix: Array, seed: int = 0) -> Array:
    """A tenth of the observed entries replaced, from two ranges below to two above the data."""
    random = np.random.default_rng(seed)
    low, high = np.nanmin(matrix), np.nanmax(matrix)
    bad = (random.random(matrix.shape) < 0.1) & ~np.isnan(matrix)
    data = matrix.copy()
    data[bad] = random.uniform(3 * low - 2 * high, 3 * high - 2 * low, bad.sum())
    return data


def subspaces(count: int, noise: float = 0.0, seed: int = 0) -> tuple[Array, Array]:
    """Points from 5 subspaces of dimension 4 in 100; 5% of the entries get U[-10, 10] added."""
    random = np.random.default_rng(seed)
    parts = [random.normal(size=(count // 5, 4)) @ random.normal(size=(4, 100)) for _ in range(5)]
    points = np.vstack(parts)
    points += random.normal(0, noise, points.shape)
    bad = random.random(points.shape) < 0.05
    points[bad] += random.uniform(-10, 10, bad.sum())
    return points, np.repeat(np.arange(5), count // 5)


def oracle(problem: Problem) -> Array:
    """Least squares at the true rank on the clean entries: the floor for any method."""
    values, weights = np.where(problem.clean, problem.data, 0), problem.clean.astype(float)
    rank = problem.rank

    def solve(values: Array, weights: Array, basis: Array) -> Array:
        outer = (basis.conj()[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        grams = (weights @ outer).reshape(-1, rank, rank)
        return np.linalg.solve(grams, (values @ basis.conj())[..., None])[..., 0]

    v = np.linalg.qr(problem.truth[: 2 * rank].T @ np.eye(2 * rank, rank))[0]
    for _ in range(6):
        u = solve(values, weights, v)
        v = solve(values.T, weights.T, u)
    return np.asarray(u @ v.T)


def relative_error(found: Array, truth: Array) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def rmse(found: Array, truth: Array) -> float:
    return float(np.sqrt(np.nanmean(np.abs(found - truth) ** 2)))


def mean_error(found: Array, truth: Array) -> float:
    return float(np.nanmean(np.abs(found - truth)))


def e1(found: Array, truth: Array) -> float:
    return float(np.abs(found - truth).sum() / truth.shape[1])


def f_measure(found: Array, labels: Array) -> float:
    """Against change-detection labels: 255 is foreground, and 170 is not scored."""
    truth = labels == 255
    return float(2 * (found & truth).sum() / ((found & (labels != 170)).sum() + truth.sum()))


def best_f_measure(frames: Array, background: Array, labels: Array) -> float:
    difference = np.abs(frames - background)
    return max(f_measure(difference > level, labels) for level in (10, 15, 20, 25, 30, 40, 50))


def mislabelled(found: Array, truth: Array) -> float:
    """Under the best matching of the labels."""
    counts = np.zeros((found.max() + 1, int(truth.max()) + 1))
    np.add.at(counts, (found, truth.ravel().astype(int)), 1)
    return float(1 - counts[linear_sum_assignment(-counts)].sum() / len(found))


def overlaps(found: Array, truth: Array) -> Array:
    """Intersection over union, for each pair of boxes."""
    ends = np.minimum(found[:, :2] + found[:, 2:], truth[:, :2] + truth[:, 2:])
    shared = np.maximum(ends - np.maximum(found[:, :2], truth[:, :2]), 0).prod(axis=1)
    return shared / (found[:, 2:].prod(axis=1) + truth[:, 2:].prod(axis=1) - shared)


def centre_error(found: Array, truth: Array) -> float:
    apart = found - truth
    return float(np.linalg.norm(apart[:, :2] + apart[:, 2:] / 2, axis=1).mean())
