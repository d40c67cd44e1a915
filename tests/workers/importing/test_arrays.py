"""Files of arrays: their gaps, axes and lengths, as each format marks them."""

import gzip
import io
import zipfile
from pathlib import Path

import h5netcdf
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

from lrcore import InputError
from lrcore.errors import TooLargeError
from tests.workers.importing.reading import cut_short, read
from tests.workers.jobs.running import run_here
from workers.exporting.export import export
from workers.importing.conversion import convert_for_job
from workers.importing.loaded import Options
from workers.storage.inputs import open_input

RANDOM = np.random.default_rng(0)
VALUES = RANDOM.uniform(1, 2, (40, 2)) @ RANDOM.uniform(1, 2, (2, 12))
GAPS = RANDOM.random(VALUES.shape) < 0.1
VERSIONS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def save_netcdf(name, values, version="NETCDF4", records=False, **attrs):
    with netCDF4.Dataset(name, "w", format=version) as file:
        file.createDimension("time", None if records else len(values))
        file.createDimension("site", values.shape[1])
        fill = attrs.pop("_FillValue", None)
        level = file.createVariable("level", values.dtype, ("time", "site"), fill_value=fill)
        level.set_auto_maskandscale(False)
        level[:] = values
        level.setncatts(attrs)
    return name


def save_mat73(name, fill):
    with h5py.File(name, "w", userblock_size=512) as file:
        fill(file)
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def values_in(container, stored, attrs):
    if container == "nc":
        return read(save_netcdf("in.nc", stored, **attrs)).values
    if container == "h5":
        with h5py.File("in.h5", "w") as file:
            file.create_dataset("level", data=stored).attrs.update(attrs)
        return read("in.h5").values
    plain = {key: np.asarray(value).tolist() for key, value in attrs.items()}
    zarr.create_array("in.zarr", data=stored, attributes=plain)
    return open_input("in.zarr").read(slice(0, 40), slice(0, 12))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(40))
def test_gaps_are_those_of_the_netcdf_library(seed):
    random, version = np.random.default_rng(seed), VERSIONS[seed % 4]
    kinds = ["i2", "i4", "f4", "f8", *["u2", "u4", "i8"] * (seed % 4 > 1)]
    dtype = np.dtype(random.choice(kinds))
    stored = random.integers(0, 20, VALUES.shape).astype(dtype)
    stored[GAPS] = netCDF4.default_fillvals[dtype.str[1:]]
    choices = {
        "_FillValue": dtype.type(7),
        "missing_value": dtype.type(9),
        "scale_factor": -0.25,
        "add_offset": 100.0,
        "valid_range": np.array([2, 17], dtype),
        "valid_min": dtype.type(3),
        "valid_max": dtype.type(15),
    }
    attrs = {name: value for name, value in choices.items() if random.random() < 0.4}
    with netCDF4.Dataset(save_netcdf("in.nc", stored, version, seed % 3 == 0, **attrs)) as file:
        wanted = file["level"][:].astype(float).filled(np.nan)
    np.testing.assert_allclose(read("in.nc").values, wanted, rtol=1e-6)


@pytest.mark.parametrize("container", ["nc", "h5", "zarr"])
@pytest.mark.parametrize(
    "limits",
    [np.array([0, 1000], "i2"), np.array([0.0, 1000.0]), np.array([270, 280], "f4")],
    ids=["packed", "packed as floats", "unpacked"],
)
def test_the_valid_range_of_packed_values(container, limits):
    stored = np.where(GAPS, 1001, 100 * VALUES).astype("i2")
    stored[0, :3] = -1, 0, 1000
    attrs = {"scale_factor": 0.01, "add_offset": 270.0, "valid_range": limits}
    wanted = np.where((stored < 0) | (stored > 1000), np.nan, 270 + 0.01 * stored)
    np.testing.assert_allclose(values_in(container, stored, attrs), wanted, rtol=1e-6)


@pytest.mark.parametrize("container", ["nc", "h5", "zarr"])
def test_the_valid_range_of_unsigned_bytes(container):
    levels = np.where(GAPS, 255, 30 * VALUES).astype("u1")
    attrs = {"_Unsigned": "true", "valid_range": np.array([0, 250], "u1").view("i1")}
    found = values_in(container, levels.view("i1"), attrs)
    np.testing.assert_array_equal(found, np.where(GAPS, np.nan, levels))


def test_an_export_has_no_stale_limits():
    stored = np.where(GAPS, -1, 1000 * VALUES).astype("i2")
    save_netcdf("in.nc", stored, scale_factor=0.001, valid_range=np.array([1000, 9000], "i2"))
    export(run_here("in.nc", "out.zarr"), "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        np.testing.assert_allclose(file["level"][:].filled(np.nan), VALUES, atol=0.01)


def test_a_variable_in_a_group_has_the_coordinates_above_it():
    with h5netcdf.File("in.nc", "w") as file:
        file.dimensions = {"time": 40, "site": 12}
        file.create_variable("time", ("time",), data=np.arange(40.0) + 5)
        file.create_variable("where/height", ("site",), data=np.arange(12.0))
        level = file.create_variable("a/b/level", ("time", "site"), data=VALUES)
        level.attrs["coordinates"] = "../../where/height"
    found = read("in.nc")
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.labels(0)["time"][0] == 5 and "height" in found.layout.coordinates
    with h5netcdf.File("in.nc", "a") as file:
        file.create_variable("flags", ("time", "site"), data=GAPS.astype("i1"))
    assert "set --variable: a/b/level" in read("in.nc").warnings
    np.testing.assert_array_equal(read("in.nc", variable="/a/b/level").values, VALUES)


@pytest.mark.parametrize("rows", [40, 70_000])
def test_long_ids_beside_a_fill_value(rows):
    ids = 2**60 + np.arange(rows)
    data = xr.DataArray(np.ones((rows, 2)), {"id": ids}, ("id", "site"), "level")
    data.to_netcdf("in.nc", engine="h5netcdf", encoding={"id": {"_FillValue": ids[1]}})
    assert list(read("in.nc").layout.labels(0)["id"][:3]) == [str(ids[0]), "", str(ids[2])]


def test_hdf5_scales_and_fill_values():
    with h5py.File("in.h5", "w") as file:
        level = file.create_dataset("level", VALUES.shape, "f8", fillvalue=-9)
        level[:30] = VALUES[:30]
        file["site"] = [f"s{k}" for k in range(12)]
        file["site"].make_scale()
        level.dims[1].attach_scale(file["site"])
        level.dims[0].label = "time"
        file.create_dataset("zeros", VALUES.shape, "f8", chunks=(10, 12))[:30] = 1
    found = read("in.h5", variable="level")
    assert np.isnan(found.values).sum() == 120 and "120 entries hold the fill" in found.warnings
    assert found.layout.names == ("time", "site") and found.labels(1)["site"][3] == "s3"
    assert "25% of `zeros` was never written" in read("in.h5", variable="zeros").warnings
    assert "never written" in read("in.h5", variable=["level", "zeros"]).warnings


def test_matlab_cells_and_objects():
    frames = RANDOM.integers(0, 255, (5, 6, 8, 3), np.uint8)

    def movie(file):
        cells = [file.create_dataset(f"#refs#/{k}", data=f.T).ref for k, f in enumerate(frames)]
        file["video/frames/cdata"] = np.array(cells, h5py.ref_dtype)[:, None]

    def table(file):
        file["readings"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
        file["readings"].attrs["MATLAB_object_decode"] = 3

    save_mat73("a.mat", movie)
    np.testing.assert_array_equal(read("a.mat", variable="video.frames.cdata").values, frames)
    save_mat73("b.mat", table)
    with pytest.raises(InputError, match="No numeric array"):
        read("b.mat")


SPARSE = scipy.sparse.csr_array(VALUES * GAPS)
WRITERS = {
    "a.npy": lambda name: np.save(name, VALUES),
    "a.npz": lambda name: np.savez(name, VALUES),
    "sparse.npz": lambda name: scipy.sparse.save_npz(name, SPARSE),
    "a.mtx": lambda name: scipy.io.mmwrite(name, VALUES),
    "triangle.mtx": lambda name: scipy.io.mmwrite(name, VALUES @ VALUES.T, symmetry="symmetric"),
    "sparse.mtx": lambda name: scipy.io.mmwrite(name, SPARSE),
    "a.mat": lambda name: scipy.io.savemat(name, {"a": VALUES}),
    "packed.mat": lambda name: scipy.io.savemat(name, {"a": VALUES}, do_compression=True),
    "hdf5.mat": lambda name: save_mat73(name, lambda file: file.update(a=VALUES)),
    "a.h5": lambda name: save_netcdf(name, VALUES),
    "a.parquet": lambda name: pd.DataFrame(VALUES).to_parquet(name),
    "a.xlsx": lambda name: pd.DataFrame(VALUES).add_prefix("s").to_excel(name),
} | {
    f"{version}{records}.nc": lambda name, v=version, r=records: save_netcdf(name, VALUES, v, r)
    for version in VERSIONS
    for records in (False, True)
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.5, 0.98])
def test_a_file_that_is_cut_short_is_refused(name, share):
    WRITERS[name](name)
    read(name)
    cut_short(Path(name), share)
    with pytest.raises(InputError, match=r"cut short|whole"):
        read(name)


@pytest.mark.parametrize("end", ["2.5", "2.5e"])
def test_matrix_market_that_is_cut_in_its_last_number(end):
    Path("in.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n2 2 1\n2 2 {end}")
    assert "cut short" in read("in.mtx").warnings


def test_arrays_that_were_appended():
    with open("in.npy", "wb") as file:
        np.save(file, VALUES)
        np.save(file, VALUES)
    assert "Only the first array" in read("in.npy").warnings


def test_headers_that_claim_too_much():
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": True, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, claim)
    Path("a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    text = b"%%MatrixMarket matrix array real general\n10000000 10000000\n1\n"
    Path("a.mtx").write_bytes(text)
    Path("a.mtx.gz").write_bytes(gzip.compress(text))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", claim["shape"], "f4", chunks=(100, 100))[0, 0] = 1
    with h5netcdf.File("a.nc", "w") as file:
        file.dimensions = {"t": 10**7, "x": 10**7}
        file.create_variable("a", ("t", "x"), "f4", chunks=(100, 100))
    save_mat73("a.mat", lambda file: file.create_dataset("a", claim["shape"], "f4"))
    for name in ("a.npy", "a.npz", "a.mtx", "a.mtx.gz", "a.h5", "a.nc", "a.mat"):
        with pytest.raises(InputError, match="10,000,000 x 10,000,000"):
            read(name)


def test_the_limit_on_entries_is_held_against_the_header(monkeypatch):
    monkeypatch.setattr("workers.importing.loaded.SLAB_ENTRIES", 12)
    np.save("in.npy", VALUES)
    with pytest.raises(TooLargeError, match="40 x 12 entries, over the limit of 100"):
        convert_for_job("in.npy", Options(), None, 100, str(Path.cwd() / "out.zarr"), print)
