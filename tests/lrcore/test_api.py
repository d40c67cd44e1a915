import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import lrcore
from benchmarks.problems import exact, relative_error
from tests.lrcore.checks import MATRIX_METHODS

every_method = pytest.mark.parametrize("method", MATRIX_METHODS)
PROBLEM = exact((120, 160), 3, 0.05, noise=0.05)


@every_method
def test_the_final_form(method):
    before = PROBLEM.data.copy()
    result, again = lrcore.decompose(PROBLEM.data, method), lrcore.decompose(PROBLEM.data, method)
    assert (result.rank, result.method, result.stop_reason) == (3, method, "converged")
    np.testing.assert_allclose(result.u.T @ result.u, np.eye(3), atol=1e-10)
    np.testing.assert_allclose(result.vt @ result.vt.T, np.eye(3), atol=1e-10)
    assert (np.diff(result.s) <= 0).all()
    assert (result.vt.max(axis=1) >= -0.999 * result.vt.min(axis=1)).all()
    np.testing.assert_array_equal(again.u, result.u)
    np.testing.assert_array_equal(PROBLEM.data, before)


@every_method
def test_float32_stays_float32_and_agrees(method):
    narrow = lrcore.decompose(PROBLEM.data.astype("f4"), method)
    assert narrow.low_rank().dtype == narrow.sparse(PROBLEM.data.astype("f4")).dtype == "f4"
    wide = lrcore.decompose(PROBLEM.data, method)
    assert relative_error(narrow.low_rank(), wide.low_rank()) < 2e-3


@every_method
def test_a_mask_is_the_same_as_nan(method):
    observed = np.random.default_rng(0).random(PROBLEM.data.shape) > 0.2
    junk = np.where(observed, PROBLEM.data, np.inf)
    masked = lrcore.decompose(junk, method, mask=observed)
    gappy = lrcore.decompose(np.where(observed, PROBLEM.data, np.nan), method)
    np.testing.assert_array_equal(masked.low_rank(), gappy.low_rank())
    assert not masked.sparse(junk)[~observed].any()


@every_method
def test_stopping_at_max_iter_says_so(method):
    result = lrcore.decompose(PROBLEM.data, method, 3, max_iter=2, tol=1e-14)
    assert (result.converged, result.stop_reason) == (False, "max_iter")
    assert any("max_iter" in warning for warning in result.warnings)


def test_further_axes_are_unfolded_and_given_back():
    stack = PROBLEM.data.reshape(120, 10, 4, 4)
    result = lrcore.decompose(stack)
    assert result.sparse(stack).shape == stack.shape
    flat = lrcore.decompose(PROBLEM.data).low_rank()
    np.testing.assert_array_equal(result.low_rank(), flat.reshape(stack.shape))


@pytest.mark.parametrize(
    "wrap",
    [
        pd.DataFrame,
        lambda data: pd.DataFrame(data).astype("Float64"),
        xr.DataArray,
        lambda data: np.ma.array(np.nan_to_num(data, nan=1e9), mask=np.isnan(data)),
        np.asfortranarray,
        lambda data: data.astype(">f8"),
        np.ndarray.tolist,
    ],
)
def test_other_containers(wrap):
    data = exact((60, 40), 2, 0.05, missing=0.1).data
    result, plain = lrcore.decompose(wrap(data)), lrcore.decompose(data)
    np.testing.assert_allclose(result.low_rank(), plain.low_rank(), atol=1e-9)
    np.testing.assert_allclose(result.sparse(wrap(data)), plain.sparse(data), atol=1e-9)


def test_progress_rises_to_one_and_can_cancel():
    seen = []
    lrcore.decompose(PROBLEM.data, "facten", progress=seen.append)
    fractions = [step.fraction for step in seen]
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert "facten" in {step.stage for step in seen}
    with pytest.raises(ZeroDivisionError):
        lrcore.decompose(PROBLEM.data, progress=lambda step: 1 / (3 - step.iteration))


def with_infinity():
    data = np.ones((3000, 20, 30))
    data[1777, 13, 5] = -np.inf
    return data


@pytest.mark.parametrize(
    ("data", "arguments", "words"),
    [
        (np.ones(5), {}, "two or more dimensions"),
        (np.ones((0, 5)), {}, "empty"),
        (np.array([["a", "b"]]), {}, "real numbers"),
        ([[1, 2], [3]], {}, "differ in length"),
        (np.full((3, 3), np.nan), {}, "Every entry is missing"),
        (with_infinity(), {}, r"infinite value at index \(1777, 13, 5\)"),
        (pd.DataFrame({"a": [1], "when": ["x"]}), {}, "not numbers: when"),
        (xr.Dataset({"a": ("x", ["p", "q"])}), {}, "no numeric arrays"),
        (np.eye(4), {"rank": 5}, "from 1 to 4"),
        (np.eye(4), {"rank": 0}, "at least 1"),
        (np.eye(4), {"rank": 1.5}, "whole number"),
        (np.eye(4), {"seed": -1}, "`seed`"),
        (np.eye(4), {"method": "svd"}, "Choose from: auto"),
        (np.eye(4), {"lamda": 1}, "no parameter 'lamda'"),
        (np.eye(4), {"max_iter": 0}, "'max_iter' is 0"),
        (np.eye(4), {"method": "facten", "rho": np.nan}, "'rho'"),
        (np.eye(4), {"method": "route", "median_filter": 3}, "stack of images"),
        (np.eye(4), {"mask": np.ones((4, 3), bool)}, "data's shape"),
        (np.eye(4), {"mask": np.full((4, 4), 0.5)}, "other than 0 and 1"),
        (sparse.eye_array(4), {"method": "pcp"}, "use `cwm`"),
        (sparse.coo_array(([1, 2], ([0, 0], [1, 1]))), {"method": "cwm"}, "repeat a position"),
    ],
)
def test_bad_input_names_the_cause(data, arguments, words):
    with pytest.raises(ValueError, match=words):
        lrcore.decompose(data, **arguments)
