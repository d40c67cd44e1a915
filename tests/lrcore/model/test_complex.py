import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import lrcore
from benchmarks.problems import complex_problem, oracle, relative_error, rmse

METHODS = ["auto", "l1_filter", "pcp"]
pytestmark = [
    pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning"),
    pytest.mark.xdist_group("complex"),  # So that the kernels are compiled once.
]


def phases(random, *shape):
    return np.exp(2j * np.pi * random.random(shape))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "rank"), [((200, 150), 4), ((60, 700), 2)])
def test_exact_problems(method, shape, rank):
    problem = complex_problem(shape, rank, 0.03)
    result = lrcore.decompose(problem.data, method)
    assert relative_error(result.low_rank(), problem.truth) < 1e-10
    assert (result.rank, result.warnings, result.s.dtype) == (rank, [], np.float64)
    np.testing.assert_allclose(result.u.conj().T @ result.u, np.eye(rank), atol=1e-10)
    np.testing.assert_allclose(result.vt @ result.vt.conj().T, np.eye(rank), atol=1e-10)
    np.testing.assert_array_equal(result.sparse(problem.data) != 0, ~problem.clean)


@pytest.mark.parametrize("method", ["auto", "l1_filter"])
@pytest.mark.slow
def test_a_large_exact_problem_is_filtered(method):
    problem = complex_problem((1100, 900), 8, 0.05, missing=0.1)
    result = lrcore.decompose(problem.data, method)
    assert relative_error(result.low_rank(), problem.truth) < 1e-10
    assert "strips" in result.timings and not {"refine", "repair"} & set(result.timings)


@pytest.mark.parametrize("seed", range(6))
def test_noisy_problems_come_near_the_oracle(seed):
    random = np.random.default_rng(seed)
    shape, rank = tuple(np.exp(random.uniform(4.2, 6.6, 2)).astype(int)), random.integers(1, 7)
    problem = complex_problem(shape, rank, 0.1, seed, noise=0.1, missing=0.1)
    result = lrcore.decompose(problem.data)
    assert (result.rank, result.warnings) == (rank, [])
    assert rmse(result.low_rank(), problem.truth) < 1.1 * rmse(oracle(problem), problem.truth)
    assert result.noise_scale == pytest.approx(0.1, rel=0.05)
    assert result.outlier_share == pytest.approx(0.1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "rank", "dtype"),
    [
        ((3000, 2900), 5, "c8"),
        ((500, 400), 30, "c16"),
        ((70_000, 20), 2, "c16"),
        ((20, 70_000), 2, "c8"),
    ],
)
def test_large_high_and_long_ones_do_too(shape, rank, dtype):
    problem = complex_problem(shape, rank, 0.1, noise=0.1, missing=0.1)
    result = lrcore.decompose(problem.data.astype(dtype))
    assert (result.rank, result.low_rank().dtype) == (rank, dtype)
    errors = (np.abs(fit - problem.truth).mean() for fit in (result.low_rank(), oracle(problem)))
    assert next(errors) < 1.1 * next(errors)
    np.testing.assert_allclose(result.u.conj().T @ result.u, np.eye(rank), atol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (120, 1), (1, 90), (120, 90)])
def test_phases_turn_the_answer_alike(shape):
    problem = complex_problem((120, 90), 3, 0.1, noise=0.1, missing=0.1)
    data = problem.data + 3 + 1j  # An offset, which only some of the turns leave in common.
    turns = phases(np.random.default_rng(1), shape[0], 1) * phases(
        np.random.default_rng(2), shape[1]
    )
    plain, turned = lrcore.decompose(data), lrcore.decompose(data * turns)
    assert rmse(turned.low_rank(), plain.low_rank() * turns) < 0.02  # A fifth of the noise.
    assert np.mean((turned.sparse(data * turns) != 0) != (plain.sparse(data) != 0)) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_real_data_typed_as_complex_gives_the_real_answer(method):
    data = complex_problem((150, 100), 2, 0.05, noise=0.1, missing=0.1).data.real
    real, typed = (lrcore.decompose(one, method) for one in (data, data.astype(complex)))
    assert (typed.rank, typed.low_rank().dtype) == (real.rank, complex)
    np.testing.assert_allclose(typed.low_rank(), real.low_rank(), atol=1e-3)
    np.testing.assert_array_equal(typed.sparse(data + 0j) != 0, real.sparse(data) != 0)


def test_an_entry_is_an_outlier_as_a_whole():
    problem = complex_problem((100, 80), 2, 0, noise=0.01, missing=0.05)
    data, truth = problem.data, problem.truth
    data[7, 9] = truth[7, 9] + 0.02 + 5j
    result = pickle.loads(pickle.dumps(lrcore.decompose(data)))
    (found,) = result.anomalies(data).itertuples()
    assert (found.row, found.column, found.value) == (7, 9, data[7, 9])
    cleaned, changed = result.cleaned(data), result.changes(data) > 0
    assert np.abs(cleaned - truth)[changed].max() < 0.01
    np.testing.assert_array_equal(cleaned[~changed], data[~changed])
    assert (result.changed["replaced"], result.changed["filled"]) == (1, np.isnan(data).sum())
    assert result.anomaly_score.argmax() == 7 == result.events(data)["start"].iloc[0]


@pytest.mark.parametrize("update", [False, True])
def test_projection(update):
    problem = complex_problem((400, 120), 3, 0.05, noise=0.01, missing=0.1)
    result = lrcore.decompose(problem.data[:200])
    later = result.project(problem.data[200:], update=update)
    assert rmse(later.low_rank(), problem.truth[200:]) < 0.004
    assert later.outlier_share == pytest.approx(0.05, abs=0.01)
    assert rmse(result.scores(problem.data[200:]) @ result.vt, problem.truth[200:]) < 0.004


def test_containers_and_components():
    problem = complex_problem((90, 60), 2, 0.02, noise=0.01, missing=0.2)
    frame = pd.DataFrame(problem.data).add_prefix("coil_")
    result = lrcore.decompose(frame)
    assert rmse(result.cleaned(frame).to_numpy(), problem.truth) < 0.012
    pca = result.pca(frame)
    np.testing.assert_allclose(pca.mean + pca.scores @ pca.components, result.low_rank())
    assert pca.total_variance_ratio.sum() == pytest.approx(1, abs=1e-3)
    known = np.nonzero(problem.data == problem.data)
    entries = sparse.coo_array((problem.data[known], known), problem.data.shape)
    assert rmse(lrcore.decompose(entries).low_rank(), result.low_rank()) < 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: lrcore.decompose(x, "route"), "Use `auto`, `l1_filter` or `pcp`"),
        (lambda x: lrcore.decompose(x.reshape(20, 8, 8), video=True), "`scene` is for real"),
        (lambda x: lrcore.cluster(x, 2), "magnitude"),
        (lambda x: lrcore.track(x.reshape(20, 8, 8), (1, 1, 4, 4)), "magnitude"),
        (lambda x: lrcore.decompose(x).uncertainty(x), "`uncertainty` is for real"),
        (lambda x: lrcore.decompose(x).cleaned(x, max_gap=2), "`max_gap` is for real"),
        (lambda x: lrcore.decompose(x).project(x.real), "astype"),
    ],
)
def test_what_has_no_meaning_is_refused(call, words):
    with pytest.raises(lrcore.InputError, match=words):
        call(complex_problem((20, 64), 1, 0).data)


@pytest.mark.slow
def test_a_real_scan_is_filled_as_well_as_by_its_two_halves(public):
    (scan,), random = public("complex/dce_mri.npz").values(), np.random.default_rng(0)
    scan = scan.reshape(len(scan), -1)
    hidden, spiked = (random.random(scan.shape) < share for share in (0.1, 0.02))
    data = scan + spiked * 3 * np.abs(scan).max() * phases(random, *scan.shape)
    data[hidden] = np.nan * (1 + 1j)
    halves = np.hstack([data.real, data.imag])
    left, right = np.hsplit(lrcore.decompose(halves).cleaned(halves), 2)
    whole = lrcore.decompose(data).cleaned(data)
    assert rmse(whole[hidden], scan[hidden]) <= rmse((left + 1j * right)[hidden], scan[hidden])
