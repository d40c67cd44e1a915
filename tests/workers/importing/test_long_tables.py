"""Long tables are read and written in pieces. Here the pieces are made small."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import workers
from lrcore.errors import InputError, TooLargeError
from tests.workers.importing.reading import read
from tests.workers.jobs.running import run_here
from tests.workers.storage.test_long_results import readings
from workers.clusters.connecting import local_client
from workers.exporting.export import export
from workers.exporting.part import write_box
from workers.importing.conversion import convert, opening
from workers.importing.loaded import Options
from workers.importing.tables.plain_lines import PlainLines
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec
from workers.jobs.validation import inspect
from workers.storage.long_arrays import LongArray
from workers.storage.spool import in_order
from workers.storage.stored_result import StoredResult

SIZES = {
    "workers.storage.long_arrays.PIECE_ENTRIES": 1,
    "workers.storage.stored_result.SLAB_ENTRIES": 4,
    "workers.storage.stored_result.LARGEST_SLAB": 8,
    "workers.storage.spool.SORTED_ROWS": 2,
    "workers.exporting.frames.FRAME_ENTRIES": 4,
    "workers.importing.tables.text.RUN_CHARACTERS": 30,
    "workers.importing.tables.rows.BATCH_CELLS": 1,
    "workers.importing.tables.parquet.BATCH_ENTRIES": 2,
    "workers.importing.tables.pivot.SLAB_ENTRIES": 2,
    "workers.importing.tables.long_form.SAMPLED_ROWS": 4,
}


@pytest.fixture
def pieces_of(monkeypatch):
    def shrink(unit):
        for name, size in SIZES.items():
            monkeypatch.setattr(name, unit * size)

    return shrink


def outcome(file):
    try:
        with opening(file, Options(), None) as loaded:
            values = np.concatenate(list(loaded.slabs))
            labels = {name: list(one.values[:]) for name, one in loaded.coordinates.items()}
            return values.astype(str).tolist(), labels, loaded.notes, loaded.origin
    except InputError as error:
        return str(error)


def odd_table(random):
    separator, decimal = [(",", "."), (";", ","), ("\t", "."), (" ", ".")][random.integers(4)]
    label = [None, 0, 0, 2][random.integers(4)]
    header = ["a", "b", "c", "d"] if random.random() < 0.8 else ["0", "1", "2", "3"]
    rows = [[f"{x:.3f}".replace(".", decimal) for x in random.normal(size=4)] for _ in range(150)]
    if label is not None:
        for k, row in enumerate(rows):
            row[label] = f"2020-01-01T00:{k // 60:02}:{k % 60:02}"
    if random.random() < 0.3:
        header.append("late")
        rows = [[*row, ""] for row in rows]
    cells = ["", "NA", "nan", "#N/A", "-", "1e5", "+4", "(3)", " 7 ", '"8"', "0x1", "1_0", "inf"]
    cells += ["word", '"two\nlines"', '" a,b"', "'=x", "e\u0301\u200b", '"open', "total", "#x", ";"]
    for at in random.integers(30, 150, random.integers(4)):
        rows[at][random.integers(len(header))] = cells[random.integers(len(cells))]
    lines = [[], header, [""] * 4, ["NaN"] * 4, ["# note"], ["unit", "", "", ""], ["1", "2"]]
    lines += [["Total", "1", "2", "3"], ["9:00", "", "", ""], ["1", "2", "3", "4", "5", "6"]]
    for at in random.integers(30, 151, random.integers(3)):
        rows.insert(at, lines[random.integers(len(lines))])
    end = ["\n", "\r\n", "\r"][random.integers(3)]
    return end.join(map(separator.join, [header, *rows])) + end * random.integers(3)


@pytest.mark.slow
def test_lines_read_at_once_give_what_they_give_singly(monkeypatch):
    random, taken, batch = np.random.default_rng(0), [], PlainLines.batch
    monkeypatch.setattr("workers.importing.tables.rows.SAMPLE_ROWS", 25)
    monkeypatch.setattr(
        PlainLines, "batch", lambda *given: taken.append(batch(*given)) or taken[-1]
    )
    for _ in range(200):
        Path("in.csv").write_text(text := odd_table(random), newline="")
        found = []
        for fewest, run in ((10**9, 10**9), (2, int(random.integers(60, 2000)))):
            monkeypatch.setattr("workers.importing.tables.text.FEWEST_LINES", fewest)
            monkeypatch.setattr("workers.importing.tables.text.RUN_CHARACTERS", run)
            found.append(outcome("in.csv"))
        assert found[0] == found[1], text
    assert sum(len(one.numbers) for one in taken if one) > 200 * 150 / 3  # Many end in an error.


@pytest.mark.parametrize("distinct", [1, 7, 5000])
def test_a_sort_on_disk_is_pandas_own(pieces_of, distinct):
    pieces_of(100)
    random = np.random.default_rng(distinct)
    table = pd.DataFrame({key: random.integers(distinct, size=2000) for key in "ab"}).reset_index()
    table["b"] = table["b"].astype(str)
    frames = list(in_order((table[k : k + 90] for k in range(0, 2000, 90)), ["a", "b"]))
    assert max(map(len, frames)) <= 200
    assert (
        pd.concat(frames)["index"].tolist() == table.sort_values(["a", "b", "index"]).index.tolist()
    )


KEYS = {
    "dates": pd.date_range("2020-01-01", periods=300, freq="h").astype(str),
    "numbers": pd.Index(np.arange(-100, 200) * 2.5).astype(str),
    "nanoseconds": pd.Index(10**18 + np.arange(300)).astype(str),
    "words": pd.Index([f"day {k}" for k in range(300)]),
}


@pytest.mark.parametrize("kind", KEYS)
def test_a_long_pivot(pieces_of, kind):
    pieces_of(64)
    random = np.random.default_rng(0)
    wide = pd.DataFrame(random.normal(size=(300, 4)), KEYS[kind].rename("time"), list("abcd"))
    long = wide.reset_index().melt("time", var_name="sensor").sample(frac=0.9, random_state=0)
    long.to_csv("in.csv", index=False)
    values, layout, _ = read("in.csv", pivot=["time", "sensor", "value"])
    order = long.time.unique() if kind == "words" else wide.index[wide.index.isin(long.time)]
    wanted = long.pivot(index="time", columns="sensor", values="value")
    np.testing.assert_array_equal(values, wanted.loc[order, long.sensor.unique()])
    assert layout.labels(0)["time"][:].tolist() == list(order)
    pd.concat([long, long[:3]]).to_csv("in.csv", index=False)
    with pytest.raises(InputError, match="3 rows repeat"):
        read("in.csv", pivot=["time", "sensor", "value"])


@pytest.mark.parametrize("order", ["time", "sensor"])
def test_a_pivot_is_suggested_from_a_sample_however_it_is_sorted(pieces_of, order):
    pieces_of(64)
    long = readings(700, 5).to_dataframe().reset_index()
    long.sort_values(order).to_csv("in.csv", index=False)
    assert "--pivot time,sensor,reading" in read("in.csv")[2]
    long["time"] += pd.to_timedelta(np.arange(len(long)), "ms")
    long.to_csv("in.csv", index=False)
    assert not read("in.csv")[2]


@pytest.mark.parametrize("kind", ["days", "milliseconds", "zoned", "durations", "integers"])
def test_parquet_labels_do_not_depend_on_the_batches(pieces_of, kind):
    pieces_of(8)
    days = pd.Series(pd.date_range("2020-03-01", periods=60))
    late = days + pd.to_timedelta(250 * (days.index == 58), "ms")
    labels = {
        "days": days,
        "milliseconds": late,
        "zoned": late.dt.tz_localize("Europe/Paris"),
        "durations": late - days[0],
        "integers": pd.Series(range(60), dtype="Int64"),
    }[kind].where(days.index != 50)
    table = readings(60, 5).to_pandas().reset_index().assign(time=labels).fillna({"s00": 0})
    table.to_parquet("in.parquet", index=False)
    wanted = labels.astype(str).where(labels.notna(), "").tolist()
    assert read("in.parquet")[1].labels(0)["time"][:].tolist() == wanted
    export(run_here("in.parquet", "out.zarr"), "out.parquet")
    pd.testing.assert_series_equal(pd.read_parquet("out.parquet").time, table.time)


def peak_of(function, *arguments):
    """Of NumPy's and Python's memory, and of Arrow's."""
    usual = pa.default_memory_pool()
    pa.set_memory_pool(counted := pa.proxy_memory_pool(usual))
    peak_of.pools = [*getattr(peak_of, "pools", ()), counted]  # It must outlive its buffers.
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1] + counted.max_memory()
    finally:
        tracemalloc.stop()
        pa.set_memory_pool(usual)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "parquet", "pivot"])
def test_a_longer_table_is_read_in_the_same_memory_and_with_progress(pieces_of, monkeypatch, form):
    pieces_of(2000)
    monkeypatch.setattr("workers.importing.conversion.CHUNK_ENTRIES", 10_000)
    peaks, options = [], Options(pivot=["time", "sensor", "reading"] if form == "pivot" else None)
    for rows in (20_000, 20_000, 120_000):  # The first pays for the imports.
        data = readings(rows, 2)
        table = data.to_dataframe() if form == "pivot" else data.to_pandas()
        if form == "parquet":
            table.to_parquet(file := "in.parquet", data_page_size=1 << 14, use_dictionary=False)
        else:
            table.to_csv(file := "in.csv")
        told = []
        peaks.append(peak_of(convert, file, "in.zarr", options, True, told.append))
    shares = [one.fraction for one in told]
    assert shares == sorted(shares) and np.diff([0, *shares, 1]).max() < 0.1
    assert peaks[2] < 1.4 * peaks[1]


@pytest.mark.parametrize("turned", [False, True])
def test_exports_are_the_same_in_pieces(pieces_of, turned):
    data = readings(150, 6)
    (data.T if turned else data).to_dataset().to_zarr(
        "in.zarr", encoding={"reading": {"chunks": (6, 20) if turned else (150, 2)}}
    )
    run_here("in.zarr", "out.zarr", outputs=["factors"])
    readers = {
        "cleaned.csv": lambda file: Path(file).read_text(),
        "cleaned.npy": lambda file: Path(file).read_bytes(),
        "cleaned.tif": lambda file: Path(file).read_bytes(),
        "cleaned.nc": lambda file: repr(xr.load_dataset(file).to_dict()),
        "anomalies.csv": lambda file: Path(file).read_text(),
    } | ({} if turned else {"cleaned.parquet": lambda file: pd.read_parquet(file).to_csv()})
    found = []
    for unit in (1 << 16, 8):
        pieces_of(unit)
        for file in readers:
            export(StoredResult("out.zarr"), file, file.partition(".")[0], overwrite=True)
        found.append({file: reader(file) for file, reader in readers.items()})
    assert found[0] == found[1]
    if turned:
        with pytest.raises(TooLargeError, match="151 columns"):
            export(StoredResult("out.zarr"), "wide.parquet")


@pytest.mark.parametrize("alike", [False, True])
def test_variables_are_parted_again_from_any_window(client, pieces_of, alike):
    data = readings(30, 24)
    grid = xr.DataArray(data.values.reshape(30, 4, 6), dims=("time", "y", "x"))
    both = xr.Dataset({"a": grid, "b": -grid if alike else grid[:, 0].T})
    workers.decompose(both, "out.zarr", client=client, sample_axis="time")
    export(StoredResult("out.zarr"), "whole.nc")
    pieces_of(5)
    export(StoredResult("out.zarr"), "pieces.nc")
    xr.testing.assert_identical(xr.load_dataset("pieces.nc"), xr.load_dataset("whole.nc"))


def test_long_dates_from_memory_are_kept(client, pieces_of):
    pieces_of(64)
    data = readings(200, 5)
    data["time"] = data.time.where(np.arange(200) != 7) + (np.arange(200) == 190).astype("m8[ms]")
    workers.decompose(data.chunk(), "out.zarr", client=client)
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").time, data.time)


@pytest.mark.parametrize("short", [1, 512])
def test_boxes_are_written_in_any_order(monkeypatch, short):
    monkeypatch.setattr("workers.exporting.part.SHORT_LINE", short)
    values, halves = np.arange(120.0).reshape(4, 5, 6), (slice(3, 6), slice(0, 3))
    with open("out", "w+b") as file:
        for box in ((a, b, c) for a in halves for b in halves for c in halves):
            write_box(file, 8, values.shape, box, values[box])
    np.testing.assert_array_equal(np.fromfile("out", offset=8), values.ravel())


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_long_netcdf_axis_is_copied_in_pieces(pieces_of, monkeypatch, form):
    pieces_of(16)
    monkeypatch.setattr("workers.importing.netcdf.LARGEST_MAPPED", 0)
    (data := readings(200, 5)).to_netcdf("in.nc", format=form)
    with opening("in.nc", Options(), None) as loaded:
        assert isinstance(loaded.coordinates["time"].values, LongArray)
    values, layout, _ = read("in.nc")
    np.testing.assert_array_equal(values, data)
    np.testing.assert_array_equal(layout.labels(0)["time"][:], data.time)
    Path("cut.nc").write_bytes(Path("in.nc").read_bytes()[:-16])
    with pytest.raises(InputError):
        read("cut.nc")


def test_the_fit_carries_progress_on_from_the_reading():
    readings(200, 5).to_pandas().to_csv("in.csv")
    told = []
    execute(inspect(Spec(input="in.csv", output="out.zarr")), local_client, progress=told.append)
    read_until = max(one.fraction for one in told if one.stage == "convert")
    later = {one.fraction for one in told if one.fraction > read_until}
    assert read_until == pytest.approx(0.3) and min(later) < 0.4 and len(later) > 2
