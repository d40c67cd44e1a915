"""Sound values survive cleaning, gross errors do not, and the result says what became of which."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import lrcore
from lrcore.solver.cleaning import Cleaner
from tests.lrcore.normal import amounts


def assert_unharmed(cleaned, data):
    assert np.mean(cleaned != data) < 0.001
    np.testing.assert_allclose(cleaned.sum(axis=0), data.sum(axis=0), 0.01)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
@pytest.mark.parametrize("kind", amounts.KINDS)
def test_sound_values_stay_and_a_gross_error_goes(kind, seed):
    random = np.random.default_rng([seed, amounts.KINDS.index(kind)])
    shape = int(random.integers(120, 500)), int(random.integers(8, 24))
    data = kind(random, shape)
    assert_unharmed(lrcore.decompose(data).cleaned(data), data)
    spoiled, at = data.copy(), (int(random.integers(50, 90)), int(random.integers(3, shape[1])))
    spoiled[at] = 300 * data[:, at[1]].max()
    cleaned = lrcore.decompose(spoiled).cleaned(spoiled)
    assert cleaned[at] <= 1.1 * data[:, at[1]].max()
    cleaned[at] = data[at]
    assert_unharmed(cleaned, data)


def test_new_rows_are_spared_even_one_at_a_time():
    data = amounts.undetected(np.random.default_rng(0), (500, 12))
    result, new = lrcore.decompose(data[:400]), data[400:]
    assert result.project(new).sparse(new).any()
    assert_unharmed(result.project(new).cleaned(new), new)
    highest = new[[new[:, 0].argmax()]]
    assert not result.project(highest).changes(highest).any()


def test_a_wide_sparse_table_is_spared_however_it_is_cut(monkeypatch):
    data = amounts.rain(np.random.default_rng(0), (700, 520))
    data[650, 515] = 1e5
    stored = sparse.csr_array(data)
    result = lrcore.decompose(stored, rank=1, unstored="zero", max_iter=5)
    assert result.outlier_share > 0.01 and result.changed["replaced"] == 1
    cleaned = result.cleaned(stored).toarray()
    assert np.argwhere(cleaned != data).tolist() == [[650, 515]]
    monkeypatch.setattr(f"{Cleaner.__module__}.TILE_ENTRIES", 20_000)
    np.testing.assert_array_equal(result.cleaned(stored).toarray(), cleaned)


@pytest.fixture(scope="module", params=[amounts.sensors, amounts.growth])
def spoiled(request):
    """Cleaned by the first stage alone, and by the second."""
    random = np.random.default_rng(5)
    table = pd.DataFrame(request.param(random, (300, 9))).add_prefix("x")
    table.iloc[[20, 70, 150], 2] *= [2, 6, 30]
    table.iloc[100:104, 5] = table.iloc[200] = np.nan
    return table, lrcore.decompose(table)


def test_the_account_is_that_of_changes(spoiled):
    table, result = spoiled
    assert result.changes(table).stack().value_counts().to_dict() == {0: 2693, 1: 4, 2: 3}
    assert result.changed["exact"] and result.changed["columns"] == [
        {"position": 5, "name": "'x5'", "filled": 4, "replaced": 0},
        {"position": 2, "name": "'x2'", "filled": 0, "replaced": 3},
    ]
    said = "Cleaning changes 7 cells (3 replaced, 4 filled), in columns 'x5' (4), 'x2' (3)."
    assert said in result.notes and not result.warnings


def test_min_score(spoiled):
    table, result = spoiled
    every = result.anomalies(table)
    for count, least in enumerate([math.inf, *every.score]):
        assert result.anomalies(table, least).equals(every[:count])
        for max_gap in 0, 1:
            differs = (result.cleaned(table, max_gap, least) != table) & table.notna()
            assert sorted(np.nonzero(differs)[0]) == sorted(every.row[:count])
            assert differs.equals(result.changes(table, max_gap, least) == 2)
    assert result.cleaned(table, min_score=math.inf).x5[:200].notna().all()
    with pytest.raises(lrcore.InputError, match="`min_score` is nan"):
        result.cleaned(table, min_score=math.nan)


def test_a_large_table_has_its_account_estimated(monkeypatch):
    monkeypatch.setattr("lrcore.solver.account.WHOLE_ENTRIES", 4000)
    monkeypatch.setattr("lrcore.solver.account.TILE_ENTRIES", 4000)
    random = np.random.default_rng(0)
    data = amounts.unrelated(random, (5000, 9))
    data[random.random(5000) < 0.02, 4] = 1e7
    data[random.random(data.shape) < 0.01] = np.nan
    result = lrcore.decompose(data, ordered=False)
    counts = np.bincount(result.changes(data).ravel())
    assert not result.changed["exact"] and "about" in result.notes[-2]
    assert result.changed["filled"] == counts[1]
    assert result.changed["replaced"] == pytest.approx(counts[2], rel=0.4)


def test_columns_that_are_much_changed_are_warned_of_by_name():
    table = pd.DataFrame(amounts.sensors(np.random.default_rng(0), (200, 8)), columns=[*"abcdefgh"])
    table.loc[60:, "c"], table.loc[5, "f"] = np.nan, 4000
    filled, emptied = lrcore.decompose(table).warnings
    assert "column 'c' is missing" in filled and "50% of the total out of column 'f'" in emptied


@pytest.mark.parametrize("shape", [(120, 40), (40, 120)])
@pytest.mark.parametrize("dense", [True, False])
def test_a_new_user_and_a_new_item_are_predicted_as_average(shape, dense):
    random = np.random.default_rng(0)
    stars = (3.5 + 0.6 * amounts.factors(random, shape) + random.normal(0, 0.3, shape)).round()
    rated = random.random(shape) < 0.4
    rated[7] = rated[:, 9] = False
    given = np.where(rated, stars, np.nan) if dense else sparse.coo_array(stars * rated)
    result = lrcore.decompose(given)
    fit = result.u * result.s @ result.vt
    np.testing.assert_allclose(fit[7], fit.mean(axis=0))
    np.testing.assert_allclose(fit[:, 9], fit.mean(axis=1))
    assert fit[7, 9] == pytest.approx(stars[rated].mean(), abs=0.1)


def test_the_share_of_all_variance_is_that_of_pca_on_the_cleaned_data():
    random = np.random.default_rng(0)
    table = pd.DataFrame(9 + amounts.factors(random, (400, 40)) + random.normal(0, 1.2, (400, 40)))
    squares = np.linalg.svd(table - table.mean(), compute_uv=False) ** 2
    table.iloc[::40, 3] += 500
    table.iloc[11], table["id"] = np.nan, 1000.0 * np.arange(400)
    result = lrcore.decompose(table, keep="id")
    found = result.pca(table)
    assert result.pca().total_variance_ratio is None
    np.testing.assert_allclose(found.total_variance_ratio[:2], squares[:2] / squares.sum(), 0.02)
    assert found.to_xarray().total_variance_ratio.sum() < 0.5
