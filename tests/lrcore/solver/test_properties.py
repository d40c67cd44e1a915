"""What holds at any shape, on both sides of the sizes at which the fit changes its ways."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lrcore
from benchmarks.problems import exact, relative_error, rmse

pytestmark = pytest.mark.timeout(200)
quick = settings(
    derandomize=True, database=None, deadline=None, max_examples=15,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
seeds = st.integers(0, 2**31)
sides = st.integers(30, 300)
# Small; past the sample of a line and the survey; long and narrow; and large enough for a seed.
shapes = st.one_of(
    st.tuples(sides, sides),
    st.tuples(sides, sides),
    st.tuples(st.integers(2000, 6000), st.integers(25, 60)).flatmap(st.permutations),
    st.tuples(st.integers(850, 950), st.integers(850, 950)),
).map(tuple)


@quick
@given(shapes, st.integers(1, 5), st.integers(1, 5), st.floats(1, 30), st.booleans(), seeds)
def test_spikes_of_any_size_leave_the_low_rank_part_alone(shape, rank, count, decades, noisy, seed):
    problem, random = exact(shape, rank, 0, seed, noise=0.05 * noisy), np.random.default_rng(seed)
    spikes = random.choice(problem.data.size, count, replace=False)
    problem.data.flat[spikes] += 10**decades
    result = lrcore.decompose(problem.data)
    assert (result.rank, result.warnings) == (rank, [])
    assert rmse(result.low_rank(), problem.truth) < (0.035 if noisy else 1e-9)
    assert set(spikes) <= set(np.flatnonzero(result.sparse(problem.data)))


@quick
@given(shapes, st.floats(-6, 6), st.sampled_from([-1, 1.01, 2, 1e9]), seeds)
def test_one_odd_entry_in_a_constant_matrix(shape, decades, factor, seed):
    data, at = np.full(shape, 10**decades), np.random.default_rng(seed).integers(np.prod(shape))
    data.flat[at] *= factor
    result = lrcore.decompose(data)
    np.testing.assert_allclose(result.low_rank(), 10**decades, rtol=1e-8)
    assert np.flatnonzero(result.sparse(data)).tolist() == [at]
    assert (result.rank, result.warnings) == (1, [])


@pytest.mark.parametrize("change", ["transpose", "permute", "shift", "rescale"])
@settings(quick, max_examples=8)
@given(shapes, st.integers(1, 4), seeds)
@pytest.mark.slow
def test_the_answer_does_not_depend_on_how_the_data_is_laid_out(change, shape, rank, seed):
    data = exact(shape, rank, 0.05, seed, noise=0.1, missing=0.1, reach=30).data
    random = np.random.default_rng(seed)
    order = np.ix_(*(random.permutation(side) for side in shape))
    offsets, units = random.normal(0, 1e3, shape[1]), 10 ** random.uniform(-4, 4, shape[1])
    plain = lrcore.decompose(data).low_rank()
    changed, expected = {
        "transpose": (data.T, plain.T),
        "permute": (data[order], plain[order]),
        "shift": (data + offsets, plain + offsets),
        "rescale": (data * units, plain * units),
    }[change]
    error = lrcore.decompose(changed).low_rank() - expected
    assert rmse(error / (units if change == "rescale" else 1), 0) < 0.05


@settings(quick, max_examples=120)
@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.sampled_from(["normal", "cauchy", "counts", "binary", "decades", "repeated"]),
    st.sampled_from([0, 0.3, 0.8]),
    st.sampled_from(["f4", "f8"]),
    st.one_of(st.none(), st.integers(1, 8)),
    seeds,
)
@pytest.mark.slow
def test_any_numbers_get_a_finite_answer(shape, kind, missing, dtype, rank, seed):
    random = np.random.default_rng(seed)
    data = {
        "normal": random.normal(size=shape),
        "cauchy": random.standard_cauchy(shape) ** 3,
        "counts": random.poisson(0.3, shape),
        "binary": random.random(shape) < 0.5,
        "decades": random.normal(size=shape) * 10 ** random.uniform(-8, 8, shape[1]),
        "repeated": np.tile(random.normal(size=shape[1]), (shape[0], 1)),
    }[kind].astype(dtype)
    data[random.random(shape) < missing * (np.arange(data.size).reshape(shape) > 0)] = np.nan
    result = lrcore.decompose(data, rank=rank and min(rank, *shape))
    assert np.isfinite(result.low_rank()).all() and np.isfinite(result.sparse(data)).all()


@settings(quick, max_examples=6)
@given(st.tuples(st.integers(150, 400), st.integers(150, 400)), st.floats(-1, 2), seeds)
def test_counts_are_noisy_however_many_are_tied(shape, level, seed):
    random = np.random.default_rng(seed)
    truth = np.exp(random.normal(level, 0.5, (3, shape[1])))[random.integers(3, size=shape[0])]
    counts = random.poisson(truth)
    result = lrcore.decompose(counts)
    assert result.outlier_share < 0.005 and not result.warnings
    assert rmse(result.low_rank(), truth) < 0.3 * rmse(counts, truth)


@settings(quick, max_examples=6)
@given(st.tuples(st.integers(100, 300), st.integers(100, 300)), st.floats(0.3, 0.8), seeds)
def test_constant_columns_do_not_pass_for_a_noise_level(shape, share, seed):
    problem = exact(shape, 3, 0.02, seed, noise=0.1, reach=30)
    filled = np.arange(shape[1]) < share * shape[1]
    problem.data[:, filled] = problem.truth[:, filled] = 273.15
    result = lrcore.decompose(problem.data)
    assert (result.rank, result.warnings) == (4, [])
    assert rmse(result.low_rank(), problem.truth) < 0.04


@settings(quick, max_examples=8)
@given(shapes, st.integers(1, 5), st.sampled_from(["f4", "f8"]), seeds)
def test_clean_data_is_its_own_low_rank_part(shape, rank, dtype, seed):
    data = exact(shape, rank, 0, seed).data.astype(dtype)
    result = lrcore.decompose(data)
    assert relative_error(result.low_rank(), data) < (1e-6 if dtype == "f4" else 1e-10)
    assert (result.rank, result.warnings, result.outlier_share) == (rank, [], 0)
