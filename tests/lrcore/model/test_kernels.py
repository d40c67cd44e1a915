import numpy as np
import pytest
from scipy import stats

import lrcore
from benchmarks.problems import exact, oracle, rmse
from lrcore.engine.blocks import Block
from lrcore.model import kernels, tiles
from lrcore.model.estimate import Noise
from lrcore.model.kernels import BREADTH, MASS, OBSERVED, PER_LEVEL, SCORE, SOUND, STEP, TRAITS


def residuals_and_scale(random, shape):
    """Every line has unit noise, and no say in the fit, which is 0."""
    z = random.standard_t(2, shape)
    z[random.random(shape) < 0.3] = np.nan
    traits = np.ones((TRAITS, shape[1]))
    traits[BREADTH], traits[[PER_LEVEL, STEP]] = random.uniform(1, 9, shape[1]), 0
    law = tiles.law_of(Noise(None, None, 0, 1, chance=0.1, tails=9))
    return z, tiles.Scale(np.zeros((1, shape[1])), traits, law)


@pytest.mark.parametrize("width", [1, 2, 7, 8, 9, 15, 16, 17, 21, 32, 700])
@pytest.mark.parametrize("as_entries", [False, True])
def test_entries_are_weighed_by_the_two_laws(width, as_entries):
    z, scale = residuals_and_scale(np.random.default_rng(width), (13, width))
    known = ~np.isnan(z)
    tile = tiles.Dense(z)
    if as_entries:
        tile = tiles.Entries(*tiles.compressed_rows(z), width)
    found = scale.weigh(tile, np.zeros((13, 1)), np.ones((13, TRAITS)))

    as_noise = 0.9 * stats.t.pdf(z, 9)
    breadth = kernels.OUTLIER_BREADTH * (scale.traits[BREADTH] + 1)
    density = as_noise + 0.1 * stats.cauchy.pdf(z, scale=breadth)
    sound = as_noise / density
    weights = sound * 10 / (9 + z**2)
    for ours, wanted in (found.weights, weights), (found.pulls, weights * z):
        wanted = wanted[known][None] if as_entries else np.nan_to_num(wanted)
        np.testing.assert_allclose(ours, wanted, atol=3e-4)
    for k, terms in (OBSERVED, known), (SOUND, sound), (MASS, weights):
        np.testing.assert_allclose(found.rows[:, k], np.nansum(terms, 1), 1e-3, 1e-4)
        np.testing.assert_allclose(found.columns[k], np.nansum(terms, 0), 1e-3, 1e-4)
    np.testing.assert_allclose(found.rows[:, SCORE], np.nansum(np.log2(density), 1), 1e-3)


@pytest.mark.parametrize("shape", [(1500, 1500), (9000, 250)])
def test_a_dense_matrix_of_mostly_gaps_is_swept_as_its_entries(shape):
    problem = exact(shape, 3, 0.03, noise=0.1, missing=0.9)
    block = Block(slice(0, shape[0]), lambda: problem.data, {})
    held = sum(tile.values.size for _, tile in tiles.tiles_of(block, 3))
    assert held == np.count_nonzero(~np.isnan(problem.data))
    found = lrcore.decompose(problem.data).low_rank()
    assert rmse(found, problem.truth) < 1.1 * rmse(oracle(problem), problem.truth)
