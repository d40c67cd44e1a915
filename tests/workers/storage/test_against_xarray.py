"""Whatever xarray reads from a store, a job reads too, and hands on to its result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import lrcore
import workers
from benchmarks.problems import exact
from tests.workers.jobs.running import run_here
from workers.storage.inputs import Selection, layout_of, open_input

pytestmark = pytest.mark.filterwarnings("ignore")
COUNT = 12


def read(location, **options):
    source = open_input(str(location), None, Selection(**options))
    return source.read(*(slice(0, side) for side in source.shape))


@pytest.mark.parametrize("seed", range(60))
def test_values_are_decoded_alike(seed, tmp_path):
    random = np.random.default_rng(seed)
    version, dtype = (
        2 + seed % 2,
        np.dtype(random.choice(["i1", "u1", "i2", "u2", "i4", "i8", "f4", "f8"])),
    )
    stored = random.integers(-4, 5, (COUNT, 5)).astype(dtype)
    choices = {
        "_FillValue": stored[0, 0],
        "missing_value": [stored[1, 1].item(), stored[2, 2].item()][: random.integers(1, 3)],
        "scale_factor": random.choice([0.01, -2.0, 1e-4]).item(),
        "add_offset": random.choice([273.15, -5.0]).item(),
        "_Unsigned": "true" if dtype.kind == "i" else "false",
    }
    attrs = {name: value for name, value in choices.items() if random.random() < 0.5}
    if dtype.kind == "f" or dtype.itemsize == 8:
        attrs.pop("_Unsigned", None)
    if "_Unsigned" in attrs and "missing_value" in attrs:
        attrs["missing_value"] = 3  # xarray overlooks one that is given as stored; lrcore does not.
    xr.Dataset({"a": (("t", "x"), stored, attrs)}).to_zarr(tmp_path / "a.zarr", zarr_format=version)
    wanted = xr.open_zarr(tmp_path / "a.zarr").a.values
    np.testing.assert_allclose(read(tmp_path / "a.zarr"), wanted, rtol=1e-6, atol=1e-6)


HOURS = pd.date_range("2001-02-03", periods=COUNT, freq="7h")
GAPPY = np.where(np.arange(COUNT) % 5 == 1, np.nan, np.linspace(-3, 3, COUNT))
LABELS = {
    "integers": (np.arange(COUNT, dtype="u1"), {}),
    "floats": (GAPPY.astype("f4"), {}),
    "marked": (GAPPY, {"_FillValue": -999.0}),
    "missing value": (GAPPY, {"missing_value": -9.0, "_FillValue": None}),
    "packed": (GAPPY, {"dtype": "i2", "scale_factor": 0.01, "add_offset": 1, "_FillValue": -32768}),
    "flags": (np.arange(COUNT) % 2 == 0, {}),
    "text": (np.array([f"Zürich {k}" for k in range(COUNT)]), {}),
    "objects": (np.array([f"東京{k}" for k in range(COUNT)], object), {}),
    "dates": (HOURS.values, {}),
    "dates as floats": (HOURS.values, {"units": "days since 1990-01-01", "dtype": "f8"}),
    "dates with gaps": (HOURS.where(HOURS.hour != 7).values, {}),
    "durations": ((HOURS - HOURS[0]).values, {}),
    "model calendar": (
        xr.date_range("0001", periods=COUNT, calendar="360_day", use_cftime=True).values,
        {},
    ),
}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_reach_the_result(kind, version, tmp_path):
    values, encoding = LABELS[kind]
    coords = {
        "t": ("t", values, {"long_name": "first", "bounds": "t_edges"}),
        "t_edges": (("t", "side"), np.ones((COUNT, 2))),
        "plane": (("y", "x"), values.reshape(3, 4)),
        "scalar": values[0],
        "crs": ((), 0, {"crs_wkt": "EPSG:32633"}),
    }
    attrs = {"units": "K", "grid_mapping": "crs", "long_name": "heat"}
    data = exact((COUNT, COUNT), 1, 0).data.reshape(COUNT, 3, 4)
    dataset = xr.Dataset({"a": (("t", "y", "x"), data, attrs)}, coords, {"title": "trial"})
    encodings = {name: dict(encoding) for name in ("t", "plane", "scalar")}
    dataset.to_zarr(tmp_path / "in.zarr", zarr_format=version, encoding=encodings)
    given = xr.open_zarr(tmp_path / "in.zarr")

    run_here(
        tmp_path / "in.zarr/a" if version == 2 else tmp_path / "in.zarr", tmp_path / "out.zarr"
    )
    stored = xr.open_zarr(tmp_path / "out.zarr")
    xr.testing.assert_identical(stored.low_rank.copy(data=data).rename("a"), given.a)
    xr.testing.assert_identical(stored.t_edges, given.t_edges)
    assert stored.title == "trial" and stored.sparse.units == "K"
    labels = layout_of(open_input(str(tmp_path / "in.zarr"), None, Selection("a"))).labels(0)["t"]
    assert pd.Index(labels.tolist() if labels.dtype.kind == "T" else labels).equals(
        given.indexes["t"]
    )


@pytest.mark.parametrize("kind", LABELS)
def test_a_lazy_data_array_gives_what_memory_does(kind, client, tmp_path):
    data = exact((COUNT, 40), 1, 0.03).data.reshape(COUNT, 5, 8)
    coords = {"t": LABELS[kind][0], "x": np.arange(8.0), "height": 2.0}
    array = xr.DataArray(data, coords, ("t", "y", "x"), "a", {"units": "K"}).transpose(
        "y", "t", "x"
    )
    workers.decompose(array.chunk(t=5), tmp_path / "out.zarr", client=client, sample_axis="t")
    stored = xr.open_zarr(tmp_path / "out.zarr").load()
    wanted = lrcore.decompose(array, sample_axis="t").to_xarray(array)
    xr.testing.assert_allclose(stored, wanted, atol=1e-9)
    assert stored.low_rank.attrs == wanted.low_rank.attrs == {"units": "K"}


@pytest.mark.parametrize("path", ["", "0"])
def test_an_ome_images_black_is_not_missing(tmp_path, path):
    scales = [{"version": "0.3", "axes": list("tyx"), "datasets": [{"path": "0"}]}]
    root = zarr.create_group(
        tmp_path / "in.zarr", zarr_format=2, attributes={"multiscales": scales}
    )
    photons = np.random.default_rng(0).poisson(1.0, (6, 4, 4)).astype("u2")
    root.create_array(
        "0", data=photons, fill_value=0, attributes={"_ARRAY_DIMENSIONS": list("tyx")}
    )
    np.testing.assert_array_equal(read(tmp_path / "in.zarr" / path), photons.reshape(6, 16))
