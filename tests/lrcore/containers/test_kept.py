"""Columns that are no measurements come back as they went in, in a frame of any library."""

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import lrcore
from benchmarks.problems import exact, rmse
from lrcore import InputError

ROWS = 240


@pytest.fixture
def table():
    """With a spike at row 30 of `b`, and a gap at row 60 of `d`."""
    random = np.random.default_rng(3)
    values = 50 + random.normal(size=(ROWS, 2)) @ random.normal(0, 2, (2, 7))
    table = pd.DataFrame(values + random.normal(0, 0.1, values.shape), columns=list("abcdefg"))
    table.loc[30, "b"] += 40
    table.loc[60, "d"] = np.nan
    return table


def changed(result, table):
    codes = result.changes(table).select_dtypes("number").stack()
    return codes[codes > 0].to_dict()


def test_ids_codes_years_and_flags_are_recognised(table):
    random = np.random.default_rng(0)
    others = {
        "customerID": random.integers(2**60, 2**61, ROWS),
        "p1": random.choice([110, 220, 950], ROWS, p=[0.9, 0.05, 0.05]),
        "p2": np.arange(ROWS) % 50 == 0,
        "p3": 2019 + np.arange(ROWS) // 100,
        "p4": 7000 + np.arange(ROWS),
        "Fiscal year": pd.array([None, *random.integers(1990, 2020, ROWS - 1)], "Int64"),
        "status": random.integers(0, 4, ROWS),
    }
    measured = {
        "visits_per_day": random.poisson(9, ROWS),
        "station_4": random.poisson(2, ROWS),
        "NO": random.poisson(30, ROWS),
        "rpm": random.integers(1950, 2050, ROWS),
    }
    table = table.assign(**others, **measured)
    result = lrcore.decompose(table)
    assert list(table.columns[list(result.kept)]) == list(others)
    assert all(name in result.notes[0] for name in others) and not result.warnings
    assert not any(name in " ".join(result.notes[1:]) for name in others)
    pd.testing.assert_frame_equal(result.cleaned(table)[list(others)], table[list(others)])
    assert changed(result, table) == {(30, "b"): 2, (60, "d"): 1}
    assert result.missing_share == pytest.approx(1 / ROWS / 11)
    assert lrcore.decompose(table.drop(columns="customerID"), auto_keep=False).kept == ()


def test_a_table_of_ratings_or_flags_is_all_measurements():
    random = np.random.default_rng(0)
    for most in 1, 5:
        table = pd.DataFrame(random.binomial(most, np.linspace(0.01, 0.6, 9), (90, 9)))
        assert lrcore.decompose(table.add_prefix("item_")).kept == ()


@pytest.mark.parametrize("keep", ["b", [1], ("b", -6)])
def test_a_kept_column_takes_no_part(table, keep):
    result = lrcore.decompose(table, keep=keep)
    cleaned, other = result.cleaned(table), table.assign(b=-table.b * 1e9)
    assert cleaned.b.equals(table.b) and not result.uncertainty(table).b.any()
    assert not len(result.anomalies(table)) and not result.sparse(table).any()
    assert lrcore.decompose(other, keep=keep).cleaned(other).d.equals(cleaned.d)
    new = table[20:70]
    assert result.project(new).cleaned(new).b.equals(new.b)
    assert not changed(result.project(new, keep="d"), new)


def test_keep_in_arrays_and_datasets(table):
    values = table.to_numpy()
    assert (lrcore.decompose(values, keep=[1]).cleaned(values)[:, 1] == values[:, 1]).all()
    dataset = xr.Dataset({"x": (("t", "k"), values[:, :3]), "y": (("t", "k"), values[:, 3:6])})
    cleaned = lrcore.decompose(dataset, keep="x").cleaned(dataset)
    assert cleaned.x.equals(dataset.x) and cleaned.y.notnull().all()


def test_bad_requests_name_the_remedy(table):
    for data, options, message in [
        (table, {"keep": "z"}, "no column.*labels such as 'a'"),
        (table, {"keep": [7]}, "from 0 to 6"),
        (table, {"keep": list(table)}, "nothing is left"),
        (sparse.eye_array(9), {"keep": [0]}, "dense"),
        (table, {"missing_value": "-200"}, "Give the number"),
        (table.assign(a=["n/a", *table.a[1:].astype(str)]), {}, "not numbers: a"),
    ]:
        with pytest.raises(InputError, match=message):
            lrcore.decompose(data, **options)


FRAMES = {
    "pandas": (lambda table: table, lambda frame: frame),
    "polars": (pl.from_pandas, pl.DataFrame.to_pandas),
    "lazy": (lambda table: pl.from_pandas(table).lazy(), lambda frame: frame.collect().to_pandas()),
    "arrow": (pa.Table.from_pandas, pa.Table.to_pandas),
    "dask": (lambda table: dask.dataframe.from_pandas(table, 3), lambda frame: frame.compute()),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_any_frame_comes_back_as_it_came(table, kind):
    there, back = FRAMES[kind]
    table = table.astype({"g": "float32"}).assign(lot=np.arange(ROWS) // 9)
    table.loc[100, list("abcdefg")] = np.nan
    expected = lrcore.decompose(table, keep="e").cleaned(table)
    table.insert(0, "when", pd.date_range("2030-01-01", periods=ROWS, freq="h", tz="Asia/Tokyo"))
    table.insert(3, "device", ["00456", "00123"] * (ROWS // 2))
    data = there(table)
    result = lrcore.decompose(data, keep=[6, "device"], ordered=False)
    cleaned = result.cleaned(data)
    assert type(cleaned) is type(result.project(data).changes(data)) is type(data)
    assert back(cleaned).dtypes.equals(back(data).dtypes) and "'device'" in result.notes[0]
    pd.testing.assert_frame_equal(back(cleaned)[list(expected)], expected)
    assert back(cleaned)[["when", "device"]].equals(back(data)[["when", "device"]])
    (worst,) = result.anomalies(data).itertuples()
    assert (worst.when, worst.device, worst.column) == (table.when[30], "00456", "b")
    if kind == "polars":
        assert cleaned["a"].null_count() == 1


@pytest.mark.parametrize("shape", [(5000, 16), (16, 5000), (70_000, 16), (16, 70_000)])
@pytest.mark.parametrize("marker", [1e20, 9.969209968386869e36, float(np.finfo("f4").min)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.filterwarnings("ignore:(overflow|invalid value) encountered")
def test_whole_lines_of_a_huge_fill_value_get_the_remedy(shape, marker, dtype):
    problem = exact(shape, 2, 0, noise=0.01)
    data, gaps = problem.data.astype(dtype), np.arange(max(shape)) % 31 == 0
    gaps = np.broadcast_to(gaps[:, None] if shape[0] > shape[1] else gaps, shape)
    data[gaps] = marker
    try:
        said = " ".join(lrcore.decompose(data).warnings)
    except InputError as error:
        said = str(error)
    assert "`missing_value`" in said
    fit = lrcore.decompose(data, missing_value=marker).low_rank()
    assert rmse(fit[~gaps], problem.truth[~gaps]) < 0.01


@pytest.mark.parametrize(("marker", "dtype"), [(-200, "f8"), (-999.9, "f4"), (-9999, "i4")])
def test_a_marker_of_gaps(table, marker, dtype):
    gaps = table.isna() | (np.random.default_rng(0).random(table.shape) < 0.04)
    marked = (10 * table).mask(gaps, marker).to_numpy().astype(dtype)
    assert f"`missing_value` to {marker}." in " ".join(lrcore.decompose(marked).warnings)
    result, gappy = lrcore.decompose(marked, missing_value=marker), np.where(gaps, np.nan, marked)
    assert not result.warnings and result.missing_share == pytest.approx(gaps.to_numpy().mean())
    np.testing.assert_allclose(result.cleaned(marked), lrcore.decompose(gappy).cleaned(gappy), 1e-4)
    assert ((result.project(marked).changes(marked) == 1) == gaps.to_numpy()).all()
