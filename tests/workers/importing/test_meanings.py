"""Cells that say more than a number: limits, ids, local times; and masks within a file."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import truncnorm

from lrcore import InputError
from tests.workers.importing.reading import read
from tests.workers.jobs.running import run_here
from workers.exporting.export import export
from workers.storage.bounds import within

RANDOM = np.random.default_rng(0)
LEVELS = np.outer(RANDOM.lognormal(0, 0.5, 80), RANDOM.uniform(0.6, 1.2, 6))
LEVELS = (LEVELS + RANDOM.uniform(-0.05, 0.05, LEVELS.shape)).round(2)
TABLE = pd.DataFrame(LEVELS, pd.Index([f"S{k}" for k in range(80)], name="sample"), list("abcdef"))


@pytest.mark.parametrize(
    ("low", "high", "point", "fields"),
    [
        ("<0.5", ">2", ".", {}),
        ("< 0,5", "\u2265 2,0", ",", {"sample_axis": 1}),
        ("<LOD", "> ULOQ", ".", {"pivot": ["sample", "metal", "value"]}),
        ("<LOQ (0.5)", ">=2", ".", {"outputs": ["cleaned", "changes", "uncertainty"]}),
    ],
)
def test_fills_respect_limits(low, high, point, fields, monkeypatch):
    monkeypatch.setattr("workers.storage.long_arrays.PIECE_ENTRIES", 100)
    monkeypatch.setattr("workers.importing.tables.rows.BATCH_CELLS", 70)
    below, above = LEVELS < 0.5, LEVELS > 2
    assert below.all(axis=1).any()  # Such a sample is not an empty one.
    text = TABLE.map(lambda x: f"{x:.2f}".replace(".", point)).mask(below, low).mask(above, high)
    if "pivot" in fields:
        text = text.rename_axis(columns="metal").stack().rename("value")
    text.to_csv("in.csv", sep=";")
    result = run_here("in.csv", "out.zarr", **fields)
    for part in ("cleaned", "changes", "uncertainty"):
        export(result, f"{part}.npy", part)
    export(result, "out.csv")
    readings = TABLE.mask(below | above)
    least, most = (readings.min().values, readings.max().values) if low == "<LOD" else (0.5, 2)
    if "sample_axis" in fields:  # It is then a feature that was never observed.
        unseen = (below | above).all(axis=1)
        assert np.isnan(np.load("cleaned.npy")[unseen]).all()
        below[unseen] = above[unseen] = False
    for fills in (np.load("cleaned.npy"), read("out.csv", pivot=fields.get("pivot")).values):
        assert ((fills >= 0) & (fills <= least))[below].all() and (fills >= most)[above].all()
        assert np.median(np.abs(fills - LEVELS)[below]) < 0.07
    assert (np.load("changes.npy")[below | above] == 1).all()
    assert np.load("uncertainty.npy")[below].max() < 0.25


def test_a_cut_off_normal_is_scipys():
    random = np.random.default_rng(0)
    mean, deviation = random.normal(0, 3, 300), random.uniform(0.5, 3, 300)
    low, high = np.repeat([[0, -np.inf, 1], [1, 2, np.inf]], 100, axis=1)
    wanted = truncnorm((low - mean) / deviation, (high - mean) / deviation, mean, deviation)
    found = within(mean, deviation, low, high)
    np.testing.assert_allclose(found, [wanted.mean(), wanted.std()], rtol=1e-6)
    far = within(*np.array([[9, -9, 0.3], [1e-3, 0, 0], [0, 0, 0], [1, 1, 1]]))
    assert far[0].tolist() == [1, 0, 0.3]


def test_what_only_looks_like_a_limit():
    table = TABLE.set_axis(["<2", "<5", "<10", "<20", "<50", ">50"], axis=1)
    table.assign(age=["<18", "18-65", ">65", ">65"] * 20, lead="<0.1").to_csv("in.csv")
    found = read("in.csv")
    np.testing.assert_array_equal(found.values, LEVELS)
    assert list(found.labels(0)) == ["sample", "age", "lead"]
    TABLE.assign(lead=["0.2", *["<0.1"] * 79]).to_csv("in.csv")
    assert read("in.csv").values.shape == (80, 7)
    Path("in.csv").write_text("site,a,b\nx,<1,ND\ny,2,3\nz,4,5\n")
    found = read("in.csv")
    assert found.labels(0) == {"site": list("xyz")} and "not detected in 1 cells" in found.warnings


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_zeros_in_front_mark_an_id(suffix):
    table = TABLE.assign(postcode=["00456", "12345", "", "07001"] * 20)
    getattr(table, "to_csv" if suffix == "csv" else "to_excel")(f"in.{suffix}")
    result = run_here(f"in.{suffix}", "out.zarr", label_columns=1, keep=["postcode"])
    assert any("postcode" in note for note in result.summary["notes"])
    export(result, "out.parquet")
    assert pd.read_parquet("out.parquet").postcode.fillna("").tolist() == table.postcode.tolist()
    TABLE.map(lambda x: f"{100 * x:05.0f}").to_csv("padded.csv")
    assert read("padded.csv").values.shape == TABLE.shape


@pytest.mark.parametrize(
    ("zone", "day", "step", "form"),
    [
        ("Europe/Berlin", "2024-10-27", "15min", "%Y-%m-%d %H:%M"),
        ("Europe/Berlin", "2024-10-27", "h", "%d.%m.%Y %H:%M"),
        ("America/Chicago", "2023-11-05", "30min", "%m/%d/%Y %I:%M %p"),
        ("Australia/Sydney", "2025-04-06", "h", "%Y-%m-%dT%H:%M:%S"),
    ],
)
def test_the_hour_that_comes_twice(zone, day, step, form):
    times = pd.date_range(day, periods=80, freq=step, tz=zone).strftime(form)
    long = TABLE.set_axis(times.rename("time")).reset_index().melt("time", var_name="meter")
    long.to_csv("in.csv", index=False)
    found = read("in.csv", pivot=["time", "meter", "value"])
    np.testing.assert_array_equal(found.values, LEVELS)
    assert found.labels(0) == {"time": list(times)}
    for repeated in (long[70:71], long[long.duplicated(["time", "meter"])]):
        pd.concat([long, repeated]).to_csv("in.csv", index=False)
        with pytest.raises(InputError, match="more than one value"):
            read("in.csv", pivot=["time", "meter", "value"])


@pytest.mark.parametrize("density", [0.3, 0.02])
@pytest.mark.parametrize(
    "names", ["user item rating timestamp", "userId movieId liking when", "user_id item_id ts y"]
)
def test_the_hint_for_ratings_names_the_ratings(names, density):
    random = np.random.default_rng(0)
    user, item = np.nonzero(random.random((500, 300)) < density)
    rest = [random.integers(1, 6, len(user)), random.integers(16e8, 17e8, len(user))]
    names, order = names.split(), -1 if " ts " in names else 1
    pd.DataFrame(np.c_[user, item, *rest[::order]], columns=names).to_csv("in.csv", index=False)
    assert f"--pivot {names[0]},{names[1]},{names[2:][::order][0]};" in read("in.csv").warnings


@pytest.mark.parametrize(
    ("file", "mask"),
    [
        ("in.nc", "good"),
        ("in.nc", "sea"),
        ("in.zarr", "good"),
        ("in.h5", "in.h5/good"),
        ("in.npz", "good"),
    ],
)
@pytest.mark.slow
def test_a_mask_within_the_file(file, mask):
    values, good, sea = LEVELS.reshape(80, 2, 3), RANDOM.random((80, 2, 3)) > 0.1, np.eye(3, 2) == 0
    own = {"good": (("time", "y", "x"), good)} if mask != "sea" else {"sea": (("x", "y"), sea)}
    data = xr.Dataset({"level": (("time", "y", "x"), values)} | own)
    if file == "in.npz":
        np.savez(file, level=values, good=good)
    elif file == "in.h5":
        with h5py.File(file, "w") as made:
            made.update(level=values, good=good)
    else:
        data.to_netcdf(file) if file == "in.nc" else data.to_zarr(file)
    found = run_here(file, "out.zarr", mask=mask).read("data", slice(0, 80), slice(0, 6))
    wanted = np.where(sea.T if mask == "sea" else good, values, np.nan)
    np.testing.assert_array_equal(found, wanted.reshape(80, 6))
    with pytest.raises(InputError, match="'bad' is neither"):
        run_here(file, "no.zarr", mask="bad", variable="level")
