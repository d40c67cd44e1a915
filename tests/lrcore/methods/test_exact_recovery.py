import numpy as np
import pytest

import lrcore
from benchmarks.problems import best_f_measure, exact, relative_error, rmse
from lrcore.containers.layout import Layout
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import survey
from lrcore.filtering.seed import LEAST_SIDE, recover_seed
from lrcore.filtering.trimming import Expected, regress
from lrcore.search.settings import Settings
from lrcore.solver.request import make_request
from lrcore.solver.solve import solve


@pytest.mark.parametrize(
    ("rank", "share", "reach"),
    [(20, 0.01, 500), (20, 0.01, 50), (1, 0.1, 500), (2, 0.1, 500), (4, 0.1, 500), (20, 0.2, 500)],
)
def test_l1_filter_is_exact_with_and_without_the_rank(rank, share, reach):
    seed = rank % 3
    problem = exact(2000, rank, share, seed, reach=reach)
    for given in (rank, None):
        result = lrcore.decompose(problem.data, "l1_filter", given, seed=seed)
        assert (result.rank, result.method, result.warnings) == (rank, "l1_filter", [])
        assert relative_error(result.low_rank(), problem.truth) <= 1e-8
    np.testing.assert_array_equal(result.sparse(problem.data) != 0, ~problem.clean)


@pytest.mark.parametrize(("rank", "noise"), [(90, 0), (130, 0.1)])
def test_a_seed_that_is_too_small_is_given_up_early(rank, noise):
    data = exact(LEAST_SIDE, rank, 0.02, noise=noise).data
    found = survey(MemoryMatrix.of(data), np.random.default_rng(0))
    fit, history, _ = recover_seed(data, 0, found, Settings(), LEAST_SIDE)
    assert 7 * fit.rank > LEAST_SIDE and len(history) <= 12


def test_the_seed_grows_with_the_rank():
    problem = exact(2200, 90, 0.01)
    result = lrcore.decompose(problem.data, "l1_filter")
    assert len([stage for stage in result.timings if stage.startswith("seed")]) > 1
    assert relative_error(result.low_rank(), problem.truth) <= 1e-8


@pytest.mark.parametrize("method", ["l1_filter", "pcp"])
@pytest.mark.parametrize("shape", [(900, 600), (150, 3000)])
def test_gaps_and_float32(method, shape):
    problem = exact(shape, 4, 0.05, missing=0.3)
    result = lrcore.decompose(problem.data.astype(np.float32), method)
    assert result.low_rank().dtype == result.u.dtype == np.float32
    assert result.rank == 4
    assert relative_error(result.low_rank(), problem.truth) <= 1e-5


def test_l1_filter_finds_the_rank_of_noisy_data():
    problem = exact(1500, 20, 0.05, noise=0.1)
    result = lrcore.decompose(problem.data, "l1_filter")
    assert result.rank == 20
    assert rmse(result.low_rank(), problem.truth) < 0.04


@pytest.mark.parametrize("rank", [None, 30])
def test_a_large_rank_falls_back_to_pcp(rank):
    problem = exact(200, 30, 0.03)
    result = lrcore.decompose(problem.data, "l1_filter", rank)
    assert result.method == "pcp"
    assert relative_error(result.low_rank(), problem.truth) <= 1e-8


def test_a_fall_back_that_cannot_fit_is_refused():
    data = exact(200, 60, 0.01).data
    request = make_request(data.shape, None, "l1_filter", 60, 0, {})
    with pytest.raises(lrcore.TooLargeError, match="give a lower rank, or add memory"):
        solve(MemoryMatrix.of(data), Layout(data.shape), request, Run(), memory=1e6)


def test_pcp_reaches_the_convex_optimum():
    problem = exact(60, 3, 0.1, noise=0.3, reach=20)

    def objective(low_rank):
        return np.linalg.norm(low_rank, "nuc") + np.abs(problem.data - low_rank).sum() / 60**0.5

    low_rank, multiplier = np.zeros((60, 60)), np.zeros((60, 60))
    for _ in range(1500):  # ADMM with a fixed penalty converges to the optimum.
        target = low_rank + np.clip(problem.data - low_rank + multiplier, -(60**-0.5), 60**-0.5)
        u, s, vt = np.linalg.svd(target)
        low_rank = u * np.maximum(s - 1, 0) @ vt
        multiplier = target - low_rank
    found = lrcore.decompose(problem.data, "pcp", truncate=False).low_rank()
    assert objective(found) == pytest.approx(objective(low_rank), rel=1e-3)


@pytest.mark.slow
def test_l1_filter_on_video(public):
    video = public("video/highway.npz")
    result = lrcore.decompose(video["frames"], "l1_filter")
    assert best_f_measure(video["frames"], result.low_rank(), video["gt"]) >= 0.80


def test_rows_that_trimming_cannot_settle_get_the_l1_solve():
    random = np.random.default_rng(0)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, 300), 4))[0]
    truth = random.normal(size=(20, 4)) * 20
    values = truth @ basis.T
    values[:, 100:] = np.nan  # A smooth basis is nearly singular on a band.
    values[:, 10:100:9] += 50
    found = regress(values, basis, Expected(1e-12, 1e-12)).coefficients
    np.testing.assert_allclose(found, truth, atol=1e-5)
