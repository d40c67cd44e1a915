import numpy as np
import pytest

import lrcore
from benchmarks import problems
from benchmarks.problems import exact, heavy, mean_error, oracle, relative_error, rmse, spoiled
from benchmarks.rank_grid import draw
from tests.lrcore.checks import warned


def over_oracle(draws):
    ours = [rmse(lrcore.decompose(p.data).low_rank(), p.truth) for p in draws]
    return np.mean(ours) / np.mean([rmse(oracle(p), p.truth) for p in draws])


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("share", [0.3, 0.4, 0.5])
def test_near_the_oracle_under_heavy_outliers(share, missing):
    assert over_oracle([heavy(share, seed, missing=missing) for seed in range(10)]) <= 1.10


def test_faint_components_do_not_end_the_search_while_outliers_pass_for_noise():
    random = np.random.default_rng(0)
    for seed in range(40):
        shape, rank = tuple(random.integers(120, 350, 2)), random.integers(2, 6)
        share, missing = random.uniform(0.47, 0.5), random.uniform(0, 0.3)
        problem = heavy(share, seed, missing=missing, shape=shape, rank=rank)
        assert relative_error(lrcore.decompose(problem.data).low_rank(), problem.truth) < 0.05, seed


@pytest.mark.parametrize("missing", [0, 0.2])
def test_near_the_oracle_on_the_arg_problem(missing):
    assert over_oracle([problems.arg(500, missing=missing)]) <= 1.10


def test_near_the_oracle_after_filtering():
    assert over_oracle([exact(1000, 20, 0.01, noise=0.1)]) <= 1.10


def test_sixty_percent_outliers_with_the_rank_given():
    draws = [heavy(0.6, seed) for seed in range(10)]
    errors = [rmse(lrcore.decompose(p.data, rank=4).low_rank(), p.truth) for p in draws]
    assert np.mean(errors) <= 0.1092


@pytest.mark.slow
def test_finds_the_true_rank_across_the_grid():
    draws = (draw(seed, side=300) for seed in range(24))
    assert np.mean([lrcore.decompose(p.data).rank == p.rank for p in draws]) >= 0.95


def test_takes_the_filtered_answer_when_it_is_exact():
    problem = exact(1500, 10, 0.05)
    result = lrcore.decompose(problem.data)
    assert relative_error(result.low_rank(), problem.truth) < 1e-10
    assert "refine" not in result.timings
    assert "exact on the entries it had not seen" in result.notes[0]


def test_a_rank_too_high_for_a_small_seed_is_fitted_whole():
    problem = exact(1000, 100, 0.01)
    result = lrcore.decompose(problem.data)
    assert [stage for stage in result.timings if "seed" in stage] == ["seed of 512"]
    assert "too high a rank" in result.notes[0]
    assert (result.rank, result.warnings) == (100, [])
    assert relative_error(result.low_rank(), problem.truth) < 1e-10


def test_reports_the_noise_and_the_shares():
    result = lrcore.decompose(exact((400, 300), 5, 0.15, noise=0.2, missing=0.25).data)
    assert result.noise_scale == pytest.approx(0.2, rel=0.03)
    assert result.outlier_share == pytest.approx(0.15, abs=0.005)
    assert result.missing_share == pytest.approx(0.25, abs=0.005)
    assert result.warnings == []


@pytest.mark.parametrize(("name", "least"), [("highway", 0.816), ("ibmtest2", 0.88)])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_video_background(public, name, least, seed):
    video = public(f"video/{name}.npz")
    result = lrcore.decompose(video["frames"], seed=seed)
    assert problems.best_f_measure(video["frames"], result.low_rank(), video["gt"]) >= least


@pytest.mark.parametrize("seed", range(3))
def test_fills_a_hidden_fifth_of_birmingham(public, seed):
    table = public("tables/birmingham.npz")["M"]
    hidden = np.random.default_rng(seed).random(table.shape) < 0.2
    result = lrcore.decompose(table, mask=~hidden)
    assert mean_error(result.low_rank()[hidden], table[hidden]) <= 25


@pytest.mark.parametrize(
    ("name", "most"),
    [("tracks/giraffe", 0.30), ("tracks/dino_trimmed", 0.5), ("faces/static_face", 0.017)],
)
@pytest.mark.slow
def test_restores_spoiled_real_data(public, name, most):
    real = public(f"{name}.npz")
    results = [lrcore.decompose(spoiled(real["M"], s), rank=int(real["rank"])) for s in range(5)]
    assert np.median([mean_error(result.low_rank(), real["M"]) for result in results]) <= most


@pytest.mark.parametrize("seed", [0, 7])
@pytest.mark.slow
def test_a_high_rank_for_the_size_is_reached(public, seed):
    walk, random = public("matrices/mocap_walk.npz")["M"], np.random.default_rng(seed)
    hidden, spiked = (random.random(walk.shape) < share for share in (0.1, 0.05))
    spikes = random.choice([-1, 1], walk.shape) * random.uniform(3, 10, walk.shape) * walk.std(0)
    result = lrcore.decompose(walk + spiked * spikes, mask=~hidden)
    assert mean_error(result.low_rank()[hidden], walk[hidden]) < 0.45


def test_stays_close_to_least_squares_on_unspoiled_giraffe(public):
    tracks = public("tracks/giraffe.npz")["M"]
    assert rmse(lrcore.decompose(tracks, rank=6).low_rank(), tracks) <= 0.40


@pytest.mark.parametrize("shape", [(100, 100), (2000, 30), (1200, 1000)])
@pytest.mark.parametrize("rank", [None, 3])
def test_pure_noise_is_warned_of(shape, rank):
    result = lrcore.decompose(np.random.default_rng(0).normal(size=shape), rank=rank)
    assert warned(result, "pure noise")
    assert result.rank == (rank or 0)
    assert np.isfinite(result.low_rank()).all()


@pytest.mark.parametrize("method", ["auto", "l1_filter", "pcp", "facten"])
@pytest.mark.parametrize(("size", "noise"), [(200, 0), (200, 0.1), (1000, 0)])
def test_too_low_a_rank_is_warned_of(method, size, noise):
    result = lrcore.decompose(exact(size, 6, 0.05, noise=noise).data, method, 3)
    assert result.rank == 3
    assert warned(result, "too low")


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("size", "rank", "given", "most"), [(200, 3, 6, 0.3), (700, 22, 30, 0.35)])
def test_too_high_a_rank_is_warned_of_and_does_no_harm(size, rank, given, most, noise):
    problem = exact(size, rank, 0.05, noise=noise)
    result = lrcore.decompose(problem.data, rank=given)
    assert rmse(result.low_rank(), problem.truth) < max(most * noise, 1e-9)
    np.testing.assert_allclose(result.u.T @ result.u, np.eye(given), atol=1e-9)
    assert warned(result, f"Only {rank} of the {given}")


@pytest.mark.parametrize("rank", [None, 4])
@pytest.mark.parametrize("share", [0.7, 0.8, 0.9])
def test_unbearable_outliers_are_never_silent(share, rank):
    for seed in range(4):
        assert lrcore.decompose(heavy(share, seed).data, rank=rank).warnings


@pytest.mark.parametrize("scale_columns", [False, True])
@pytest.mark.parametrize("shape", [(600, 24), (40, 120)])
def test_columns_with_different_units(shape, scale_columns):
    problem = exact(shape, 3, 0.03, noise=0.02, reach=30)
    units = np.random.default_rng(0).permutation(np.logspace(-3, 4, shape[1]))
    data = problem.data * units
    result = lrcore.decompose(data, scale_columns=scale_columns)
    assert (result.rank, result.warnings) == (3, [])
    assert rmse(result.low_rank() / units, problem.truth) < 0.012
    assert np.mean((result.sparse(data) != 0) != ~problem.clean) < 0.002


@pytest.mark.slow
def test_outliers_do_not_hide_in_what_the_seed_missed():
    """The seed shows under half of this rank, and the outliers crowd in some columns."""
    problem = problems.arg(2000)
    result = lrcore.decompose(problem.data)
    assert result.rank == problem.rank and result.outlier_share == pytest.approx(1 / 16, rel=0.02)
    assert relative_error(result.low_rank(), problem.truth) < 0.002
