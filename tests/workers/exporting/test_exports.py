import shutil
import tracemalloc
from functools import partial

import av
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr

import lrcore
import workers
from benchmarks.problems import exact
from lrcore import InputError
from lrcore.containers.answers import Anomalies, anomaly_table
from lrcore.vision.scenes import moving_scene
from tests.lrcore.containers.test_answers import NOISY, counts, grid, table
from tests.workers.jobs.running import run_here
from workers.exporting.export import export
from workers.storage.stored_result import StoredResult


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("workers.storage.stored_result.SLAB_ENTRIES", 700)
    monkeypatch.setattr("workers.exporting.frames.FRAME_ENTRIES", 2000)


def exported(source, file, part="cleaned", **fields):
    export(run_here(source, f"{file}.zarr", **fields), file, part)
    return file


def cleaned(data, **options):
    return lrcore.decompose(data, **options).cleaned(data)


@pytest.mark.parametrize(
    "form",
    [
        {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": ",", "encoding": "utf-8-sig"},
    ],
)
def test_a_plain_table_keeps_the_inputs_dialect(form, tmp_path):
    random = np.random.default_rng(0)
    values = np.outer(random.random(60) + 1, np.arange(1, 7)) + 0.02 * random.uniform(
        -1, 1, (60, 6)
    )
    frame = pd.DataFrame(values.round(3), columns=["T °C", "b, c", "b, c", "d", "e", "f"])
    frame = frame.map(lambda value: f"{value:g}".replace(".", form.get("decimal", ".")))
    frame.insert(0, "Date", pd.date_range("2024-01-01", periods=60).strftime("%d/%m/%Y"))
    frame.insert(3, "site", ["north; upper", "Côte"] * 30)
    frame.insert(5, "remarks", "")
    frame.to_csv("in.csv", index=False, **form)
    export(run_here("in.csv", "out.zarr"), "out.csv", plain=True)
    assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "in.csv").read_bytes()


@pytest.mark.parametrize("source", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("target", ["csv", "parquet", "xlsx"])
def test_tables_go_from_any_format_to_any(source, target):
    data = table().rename_axis(columns=None)
    {"csv": data.to_csv, "parquet": data.to_parquet, "xlsx": data.to_excel}[source](f"in.{source}")
    read_excel = partial(pd.read_excel, engine="openpyxl")
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": read_excel}[target]
    found = read(exported(f"in.{source}", f"out.{target}"))
    assert (found.index.name == "day") == (source == target == "parquet")
    found = found if found.index.name else found.set_index("day")
    assert target == "csv" or found.index.dtype.kind == "M"
    assert pd.to_datetime(found.index).tolist() == data.index.tolist() and list(found) == list(data)
    np.testing.assert_allclose(found, cleaned(data), atol=1e-9)


def test_an_unnamed_index_stays_unnamed():
    data = table().rename_axis(index=None, columns=None)
    data.to_parquet("in.parquet")
    found = pd.read_parquet(exported("in.parquet", "out.parquet"))
    assert found.index.name is None and found.index.tolist() == data.index.tolist()


def test_labels_stay_text():
    names = ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", "http://a.b", "-4.5"]
    data = pd.DataFrame(NOISY.data[:, :6], [f"=A{k}" for k in range(120)], names)
    data.to_csv("in.csv")
    result = run_here("in.csv", "out.zarr")
    export(result, "out.xlsx")
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert [cell.value for cell in sheet[1]][1:] == names and sheet["A2"].value == "=A0"
    assert "f" not in {cell.data_type for row in sheet for cell in row}
    for plain in (True, False):
        export(result, "out.csv", overwrite=True, plain=plain)
        found = pd.read_csv("out.csv", index_col=0)
        assert list(found) == [f"'{name}" for name in names[:4]] + names[4:]
        assert found.index[0] == "'=A0"
    assert run_here("out.csv", "again.zarr").layout.labels(1)["column"].tolist() == names


def test_a_pivoted_table_comes_back_long():
    readings = table().stack().dropna().rename("level").reset_index().sample(frac=1, random_state=0)
    readings.to_csv("in.csv", index=False)
    assert "--pivot day,sensor,level" in run_here("in.csv", "flat.zarr").summary["warnings"][0]
    result = run_here("in.csv", "out.zarr", pivot=["day", "sensor", "level"])
    assert "--plain" in export(result, "same.csv").notes[0]
    assert pd.read_csv("same.csv").iloc[:, :2].equals(pd.read_csv("in.csv").iloc[:, :2])
    export(result, "out.csv", plain=True)
    found = pd.read_csv("out.csv")
    wide = found.pivot(index="day", columns="sensor", values="level")[table().columns]
    assert np.abs(wide.to_numpy() - NOISY.truth).max() < 0.08


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lat", "lon", "time")])
@pytest.mark.parametrize("outputs", [None, ["cleaned", "sparse"]])
def test_a_grid_in_every_array_format(order, outputs):
    data = grid().where(lambda one: (one.lat > 36) | (one.lon > 0)).transpose(*order)
    data.to_dataset().assign_attrs(title="trial").to_netcdf("in.nc")
    wanted = cleaned(data, sample_axis="time")
    result = run_here("in.nc", "out.zarr", sample_axis="time", outputs=outputs)
    for file in ("out.nc", "out.npy", "out.tif", "out.parquet"):
        export(result, file)
    with xr.open_dataset("out.nc") as found:
        xr.testing.assert_allclose(found.t, wanted)
        assert (found.t.units, found.title, int(found.t.isnull().sum())) == ("K", "trial", 120)
    long = pd.read_parquet("out.parquet").set_index(list(order)).t
    for values in (np.load("out.npy"), tifffile.imread("out.tif"), long.values.reshape(data.shape)):
        np.testing.assert_allclose(values, wanted, atol=1e-9)


@pytest.mark.parametrize("source", ["in.nc", "in.zarr", "dataset"])
@pytest.mark.parametrize("ragged", [False, True])
def test_several_variables_come_back_apart(source, ragged, client):
    second = grid().isel(lat=0, drop=True) if ragged else 3 * grid()
    data = xr.Dataset({"a": grid().isel(lat=slice(1, None)) if ragged else grid(), "b": second})
    data.b.attrs = {"units": "mm"}
    data.to_netcdf("in.nc")
    data.to_zarr("in.zarr")
    given = data.chunk(time=50) if source == "dataset" else source
    workers.decompose(given, "out.zarr", variable=["a", "b"], client=client)
    export(StoredResult("out.zarr"), "out.nc")
    with xr.open_dataset("out.nc") as found:
        xr.testing.assert_allclose(found, cleaned(data), atol=1e-6)
        assert (found.a.units, found.b.units) == ("K", "mm")


@pytest.mark.parametrize(("suffix", "error"), [("mkv", 0.5), ("avi", 0.5), ("mp4", 4)])
@pytest.mark.parametrize("colour", [False, True])
def test_video(suffix, error, colour):
    frames = moving_scene(20, 33, 40)[0]
    frames = np.stack([frames, frames // 2, frames], axis=3) if colour else frames
    np.save("in.npy", frames)
    result, wanted = run_here("in.npy", "out.zarr"), lrcore.decompose(frames)
    for part, values in (
        ("cleaned", wanted.cleaned(frames)),
        ("foreground", 255 * wanted.foreground(frames)),
    ):
        export(result, f"{part}.{suffix}", part)
        with av.open(f"{part}.{suffix}") as video:
            form = "rgb24" if values.ndim == 4 else "gray"
            found = np.stack([frame.to_ndarray(format=form) for frame in video.decode(video=0)])
        assert found.shape == values.shape and np.abs(found - values.astype(float)).mean() < error


@pytest.mark.parametrize("outputs", [None, ["factors"], ["sparse"]])
@pytest.mark.parametrize("listed", [20, 10_000])
def test_anomalies_are_those_of_memory(outputs, listed, monkeypatch, store):
    monkeypatch.setattr("workers.output.tiles.LISTED", listed)
    monkeypatch.setattr("workers.storage.stored_result.PAGE", 50)
    wanted = lrcore.decompose(NOISY.data).anomalies(NOISY.data)
    result = run_here(store(NOISY.data, chunks=(9, 11)), "out.zarr", outputs=outputs)
    export(result, "out.parquet", "anomalies")
    assert len(wanted) > 100
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), wanted)
    first = Anomalies.joined(list(result.anomalies(10))).part(slice(10))
    pd.testing.assert_frame_equal(anomaly_table(first, result.layout), wanted[:10])


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.slow
def test_a_count_matrix_on_the_cluster(client, axis):
    data = counts((900, 400))
    scipy.io.mmwrite("in.mtx", data)
    options = {"unstored": "zero", "sample_axis": axis}
    assert not workers.decompose("in.mtx", "out.zarr", client=client, **options).warnings
    export(StoredResult("out.zarr"), "out.npy")
    np.testing.assert_allclose(np.load("out.npy"), cleaned(data, **options).toarray(), atol=1e-3)


def test_several_sample_axes_on_the_cluster(client, store):
    data = exact((30 * 28, 20 * 16), 3, 0.03, noise=0.01, missing=0.05).data
    data = data.reshape(30, 28, 20, 16).transpose(2, 0, 3, 1)
    source = store(data, chunks=(7, 9, 16, 10))
    workers.decompose(source, "out.zarr", client=client, sample_axis=(1, 3), outputs=["cleaned"])
    np.testing.assert_allclose(
        xr.open_zarr("out.zarr").cleaned, cleaned(data, sample_axis=(1, 3)), atol=1e-3
    )


def test_an_input_that_changed_is_never_used(store, monkeypatch, tmp_path):
    source = store(NOISY.data)
    small = run_here(source, "small.zarr")
    monkeypatch.setattr("workers.jobs.computation.SMALL_INPUT", 0)
    run_here(source, "large.zarr")
    export(StoredResult("large.zarr"), "before.npy")
    zarr.open_array(source)[0, 0] = 5
    with pytest.raises(InputError, match="changed or gone"):
        export(StoredResult("large.zarr"), "after.npy")
    shutil.rmtree(source)
    export(small, "kept.npy")
    np.testing.assert_allclose(np.load("kept.npy"), np.load("before.npy"))
    with pytest.raises(InputError, match="--overwrite"):
        export(small, "kept.npy")
    assert {path.name for path in tmp_path.glob("*.npy")} == {"before.npy", "kept.npy"}


@pytest.mark.parametrize("suffix", ["npy", "nc"])
@pytest.mark.slow
def test_ten_times_the_rows_take_no_more_memory(client, store, suffix, monkeypatch):
    monkeypatch.setattr("workers.storage.stored_result.SLAB_ENTRIES", 50_000)
    monkeypatch.setattr("workers.exporting.frames.FRAME_ENTRIES", 50_000)
    peaks = []
    for rows in (500, 500, 5000):  # The first pays for the imports.
        source = store(
            exact((rows, 400), 1, 0.01).data, f"{rows}.zarr", chunks=(100, 400), overwrite=True
        )
        workers.decompose(source, "out.zarr", client=client, outputs=["factors"], overwrite=True)
        tracemalloc.start()
        export(StoredResult("out.zarr"), f"out.{suffix}", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
