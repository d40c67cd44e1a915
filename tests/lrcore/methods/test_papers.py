import numpy as np
import pytest
from scipy import sparse

import lrcore
from benchmarks import problems, transcriptions
from benchmarks.problems import e1, exact, heavy, mean_error, relative_error, rmse, spoiled, tiny
from lrcore.engine.memory_backend import MemoryMatrix
from lrcore.engine.run import Run
from lrcore.engine.sampling import survey
from lrcore.methods.shared.weighted_median import best_step

PAPERS = ["arg_a", "arg_d", "arg_ad", "facten", "cwm", "route"]


def with_random_start(width, missing=0):
    """A small problem, and the random factors that `start="random"` begins it with."""
    data = exact((60, width), 3, 0.1, noise=0.1, reach=10, missing=missing).data
    random = Run().random(4)
    size = np.sqrt(1e-3 * survey(MemoryMatrix.of(data), Run().random(0)).magnitude)
    return data, size * random.normal(size=(60, 3)), size * random.normal(size=(width, 3)).T


@pytest.fixture(params=[0, 0.2], ids=["whole", "gaps"])
def started(request):
    return with_random_start(45, request.param)


def steps_of(data, method, steps, **params):
    result = lrcore.decompose(data, method, 3, start="random", max_iter=steps, tol=0, **params)
    return result.low_rank()


def test_arg_a_follows_its_paper(started):
    data, p, x = started
    expected = transcriptions.arg(data, 0 * p, x, 4, gamma=1e-5)
    assert relative_error(steps_of(data, "arg_a", 4, gamma=1e-5, inner_steps=1), expected) < 1e-9


@pytest.mark.parametrize("beta", [1e-4, 0.8])
def test_arg_d_follows_its_paper(started, beta):
    data, p, x = started
    expected = transcriptions.arg(data, 0 * p, x, 4, gamma=None, beta=beta)
    assert relative_error(steps_of(data, "arg_d", 4, beta=beta), expected) < 1e-9


@pytest.mark.parametrize("inner_steps", [1, 3])
def test_facten_follows_its_paper(started, inner_steps):
    params = dict(lambda1=1e-3, lambda2=1e-3, beta=0.5, rho=1.2, inner_steps=inner_steps)
    expected = transcriptions.facten(*started, 6, **params)
    assert relative_error(steps_of(started[0], "facten", 6, **params), expected) < 1e-9


@pytest.mark.parametrize("mode", [{}, {"weights": "hard"}, {"inner_steps": 3}])
def test_route_follows_its_paper(started, mode):
    params = dict(alpha=50, beta=1, gamma=0.01, mu=1, rho=1.1, inner_steps=1) | mode
    expected = transcriptions.route(*started, 6, **params)
    assert relative_error(steps_of(started[0], "route", 6, **params), expected) < 1e-9


def test_nuclear_route_follows_its_paper():
    data, u, v = with_random_start(11)  # Narrow, so the SVD is a full one.
    params = dict(alpha=50, beta=1, gamma=0.01, mu=1, rho=1.1, inner_steps=2, mode="nuclear")
    expected = transcriptions.route(data, u, v, 5, **params)
    assert relative_error(steps_of(data, "route", 5, **params), expected) < 1e-9


def test_cwm_follows_its_paper(started):
    assert relative_error(steps_of(started[0], "cwm", 3), transcriptions.cwm(*started, 3)) < 1e-9


def test_selection_finds_the_least_absolute_cost():
    random = np.random.default_rng(0)
    for size in [*range(1, 40), 1000]:
        residuals, slopes = random.integers(-4, 5, (2, size)).astype(float)  # Ties and zeros.
        candidates = np.append(residuals[slopes != 0] / slopes[slopes != 0], 0)
        least = np.abs(residuals - candidates[:, None] * slopes).sum(axis=1).min()
        assert np.abs(residuals - best_step(residuals, slopes) * slopes).sum() <= least + 1e-9


@pytest.mark.parametrize(
    ("method", "missing", "most"),
    [
        ("arg_a", 0, 5.202),
        ("arg_d", 0, 2.583),
        ("arg_a", 0.2, 3.966),
        ("arg_d", 0.2, 1.05 * 2.384),
        ("facten", 0, 2.3),
    ],
)
def test_published_error_on_the_arg_problem(method, missing, most):
    problem = problems.arg(500, missing=missing)
    assert e1(lrcore.decompose(problem.data, method, 40).low_rank(), problem.truth) <= most


@pytest.mark.parametrize(
    ("method", "share", "published"),
    [
        *[("facten", *row) for row in [(0.3, 0.2121), (0.4, 0.3731), (0.5, 0.5181)]],
        *[("route", *row) for row in [(0.3, 0.0523), (0.4, 0.0624), (0.5, 0.0676)]],
        *[("route", *row) for row in [(0.6, 0.1092), (0.7, 0.3294)]],
    ],
)
def test_published_error_under_heavy_outliers(method, share, published):
    draws = [heavy(share, seed) for seed in range(10)]
    errors = [rmse(lrcore.decompose(p.data, method, 4).low_rank(), p.truth) for p in draws]
    assert np.mean(errors) <= published


@pytest.mark.slow
def test_cwm_on_tiny_matrices():
    draws = map(tiny, range(100))
    errors = [relative_error(lrcore.decompose(p.data, "cwm", 3).low_rank(), p.truth) for p in draws]
    assert np.mean(errors) <= 0.51


@pytest.mark.parametrize("method", ["arg_ad", "facten"])
def test_spoiled_giraffe(public, method):
    tracks = public("tracks/giraffe.npz")["M"]
    assert mean_error(lrcore.decompose(spoiled(tracks), method, 6).low_rank(), tracks) <= 2.85


@pytest.mark.parametrize("start", ["robust", "random"])
@pytest.mark.parametrize("method", ["arg_a", "arg_d", "arg_ad", "cwm"])
def test_the_history_is_the_cost_and_never_rises(method, start):
    data = exact((150, 200), 4, 0.1, noise=0.1, missing=0.1).data
    sampled = {} if method == "cwm" else {"samples": 500}
    result = lrcore.decompose(data, method, 4, start=start, max_iter=30, **sampled)
    assert result.iterations > 1
    assert (np.diff(result.history) <= 0).all()
    assert result.history[-1] == pytest.approx(np.nansum(np.abs(data - result.low_rank())))


@pytest.mark.parametrize("start", ["robust", "random"])
def test_arg_ad_is_never_worse_than_arg_a(start):
    data = heavy(0.2, missing=0.1).data
    first, both = (lrcore.decompose(data, m, 4, start=start) for m in ("arg_a", "arg_ad"))
    assert both.history[: first.iterations] == first.history
    assert both.history[-1] <= first.history[-1]


@pytest.mark.parametrize("method", PAPERS)
def test_the_papers_own_start_also_recovers(method):
    problem = exact(150, 3, 0.05, noise=0.01, reach=10)
    result = lrcore.decompose(problem.data, method, 3, start="random")
    assert rmse(result.low_rank(), problem.truth) < 0.01


@pytest.mark.parametrize("params", [{}, {"weights": "hard"}, {"mode": "nuclear"}])
def test_route_weights_mark_the_outliers(params):
    problem = heavy(0.3, missing=0.1)
    result = lrcore.decompose(problem.data, "route", 4, **params)
    weights = result.weights(problem.data)
    assert rmse(result.low_rank(), problem.truth) < 0.0523
    assert np.mean((weights > 0.5) == problem.clean) > 0.985
    assert not weights[np.isnan(problem.data)].any()
    assert np.isin(weights, [0, 1]).all() == ("weights" in params)


def test_the_median_filter_keeps_patches_and_drops_specks():
    frames = exact((30, 400), 2, 0, noise=0.01).data.reshape(30, 20, 20)
    frames[4, 5:12, 5:12] += 30
    frames[9, 3, 3] += 0.1
    plain, filtered = (
        lrcore.decompose(frames, "route", 2, median_filter=size).weights(frames) for size in (0, 3)
    )
    assert plain[9, 3, 3] < 0.01 < 0.99 < filtered[9, 3, 3]
    assert filtered[4, 6:11, 6:11].max() < 0.01


@pytest.mark.parametrize("method", ["cwm", "auto"])
@pytest.mark.slow
def test_observed_entries_alone_are_enough(method):
    random = np.random.default_rng(0)
    u, v = random.normal(size=(8_000, 3)), random.normal(size=(12_000, 3))
    row, col = np.divmod(np.unique(random.integers(8_000 * 12_000, size=600_000)), 12_000)
    bad = random.random(len(row)) < 0.05
    values = (u[row] * v[col]).sum(axis=1) + bad * random.uniform(5, 50, len(row))
    data = sparse.coo_array((values, (row, col)), shape=(8_000, 12_000))
    result = lrcore.decompose(data, method, 3, max_iter=5 if method == "cwm" else None)
    assert relative_error(result.u[:300] * result.s @ result.vt, u[:300] @ v.T) < 1e-3
    assert abs(result.sparse(data).data).round(0).astype(bool).sum() == bad.sum()
    assert result.method == method


def test_a_stored_zero_is_observed_and_the_rank_is_estimated():
    problem = exact((300, 200), 2, 0.02, missing=0.5)
    problem.data[:, 0] = problem.truth[:, 0] = 0
    row, col = np.nonzero(~np.isnan(problem.data))
    result = lrcore.decompose(sparse.coo_array((problem.data[row, col], (row, col))), "cwm")
    assert (result.rank, result.missing_share) == (2, pytest.approx(np.isnan(problem.data).mean()))
    assert relative_error(result.low_rank(), problem.truth) < 1e-4
