import base64
import shutil

import numpy as np
import pandas as pd
import pytest

from service.page.views import Views
from tests.lrcore.containers.test_answers import grid
from tests.workers.jobs.running import run_here
from workers.storage.stored_result import StoredResult

UNITS = np.array([1000, 1, 1, 0.01, 1, 1, 3, 1])
SPIKES = np.array([5, 777, 1301, 1999]), np.array([3, 0, 7, 3])


def values(packed):
    return np.frombuffer(base64.b64decode(packed["bytes"]), f"<f{packed['size']}")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A table in mixed units with four spikes, and its result."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("mixed")
    turns = np.arange(8) * np.pi / 8
    data = random.normal(size=(2000, 2)) @ [2 * np.cos(turns), np.sin(turns)]
    data += 0.2 * random.normal(size=data.shape)
    data[SPIKES] += [30, -30, 30, -30]
    pd.DataFrame(data * UNITS, columns=list("abcdefgh")).to_csv(folder / "in.csv", index=False)
    return data * UNITS, run_here(folder / "in.csv", folder / "out.zarr")


@pytest.mark.parametrize("whole", [True, False])
def test_the_heat_map_hides_no_outlier(mixed, monkeypatch, whole):
    data, result = mixed
    monkeypatch.setattr("service.page.heat.MOST_CELLS", (37, 3))
    monkeypatch.setattr("service.page.heat.PIECE_ENTRIES", 2500)
    monkeypatch.setattr("service.page.heat.STRIP", 3)
    monkeypatch.setattr("service.page.heat.WHOLE_ENTRIES", data.size - (not whole))
    heat, spikes = Views(result).get("heat"), np.ravel_multi_index(SPIKES, data.shape)
    places, scaled = values(heat["data"]["places"]).astype(int), values(heat["data"]["scaled"])
    assert heat["whole"] == whole and len(places) == 37 * 3
    assert set(spikes) <= set(places[np.abs(scaled) > 8]) & set(values(heat["sparse"]["places"]))
    np.testing.assert_allclose(values(heat["data"]["values"]), data.flat[places], 1e-6)


def test_components_of_mixed_units_show_every_column(mixed):
    views, everything = Views(mixed[1]), (slice(0, 2000), slice(0, 8))
    cleaned, fit = (mixed[1].read(part, *everything) for part in ("cleaned", "low_rank"))
    found = views.get("shares")
    for within, unit in enumerate([1, cleaned.std(axis=0)]):
        left, s, vt = np.linalg.svd((fit - fit.mean(axis=0)) / unit, full_matrices=False)
        shares = s**2 / len(fit) / (cleaned / unit).var(axis=0).sum()
        np.testing.assert_allclose(found["shares"][within][:2], shares[:2], 1e-4)
        shown = views.get("component", 1, within)
        product = np.outer(values(shown["scores"]["values"]), values(shown["weights"]["values"]))
        np.testing.assert_allclose(product, s[1] * np.outer(left[:, 1], vt[1]), atol=1e-4)
    assert found["mixed"] and found["shares"][0][0] > 0.95 > 0.8 > found["shares"][1][0]
    np.testing.assert_allclose(views.overview["noise"], [0.002, 200], rtol=0.3)


def test_maps_show_the_cleaned_values_and_a_result_outlives_its_input(tmp_path):
    grid().sortby("lat").to_dataset().to_zarr(tmp_path / "in.zarr")
    result = run_here(tmp_path / "in.zarr", tmp_path / "out.zarr", outputs=["sparse"])
    first = Views(result).get("anomalies")["found"][0]
    row, column, (given, expected, _) = first["row"], first["column"], first["numbers"]
    shown = Views(result).get("map", row) | Views(result).get("cleaned", row)
    data, cleaned, taken = (values(shown[name]) for name in ("data", "cleaned", "sparse"))
    assert np.isnan(data).any() and np.isfinite(cleaned).all()
    np.testing.assert_allclose([cleaned[column], taken[column]], [expected, given - expected], 1e-4)
    shutil.rmtree(tmp_path / "in.zarr")
    series = Views(StoredResult(result.location)).get("series", column)
    assert row in values(series["outliers"]["at"]) and not {"data", "fills"} & set(series)


@pytest.mark.parametrize("step", [1, -1])
def test_north_is_up(step, tmp_path):
    data = grid().isel(lat=slice(None, None, step)).transpose("time", "lon", "lat")
    data.to_netcdf(tmp_path / "in.nc")
    views = Views(run_here(tmp_path / "in.nc", tmp_path / "out.zarr"))
    rows_from_the_bottom = values(views.get("map", 3)["data"])
    wanted = data.sortby("lat")[3].T.values.astype("f4")
    np.testing.assert_array_equal(rows_from_the_bottom.reshape(6, 8), wanted)
