"""A cleaned file is the input file, but for the cells that were changed."""

import bz2
import decimal
import gzip
import re
import shutil
import zipfile
from functools import partial
from pathlib import Path

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xlsxwriter

from tests.workers.importing.reading import read
from tests.workers.importing.test_long_tables import SIZES, peak_of
from tests.workers.jobs.running import run_here
from workers.exporting.export import export
from workers.exporting.mending.digits import Digits, rounded
from workers.exporting.mending.spelling import Spelling
from workers.storage.stored_result import StoredResult

TIMES = pd.date_range("2025-05-01", periods=90, freq="h").strftime("%Y-%m-%dT%H:%M")
SPIKE, GAP = (40, 2), (60, 4)
slowly = partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture(autouse=True)
def in_small_pieces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("workers.exporting.frames.FRAME_ENTRIES", 100)
    monkeypatch.setattr("workers.exporting.mending.text.RUN_CHARACTERS", 300)
    monkeypatch.setattr("workers.exporting.mending.workbook.RUN_BYTES", 1000)
    monkeypatch.setattr("workers.importing.tables.text.RUN_CHARACTERS", 3000)
    monkeypatch.setattr("workers.importing.tables.parquet.BATCH_ENTRIES", 200)


def sound(seed=0):
    """The noise is bounded, so none of it is an outlier."""
    random = np.random.default_rng(seed)
    values = 50 + np.outer(random.uniform(-4, 4, 90), random.uniform(1, 2, 6))
    return values + random.uniform(-0.3, 0.3, values.shape)


def spoiled(values):
    values = values.copy()
    values[SPIKE], values[GAP] = 950, np.nan
    return values


def odd_text(random, values):
    """Returns the text with `{}` for each number, the numbers' text, and the file's name."""

    def any_of(*choices):
        return choices[random.integers(len(choices))]

    separator, end = any_of(",", ";", "\t", " ", "|", ", "), any_of("\n", "\r\n", "\r")
    point = any_of(".", ",") if separator in ";\t" else "."
    quote = '"' * (random.random() < 0.3)
    forms = [any_of(".2f", ".3f", ".4e", "+.2f", "09.2f") for _ in values.T]
    gap = any_of("NA", "-", "#N/A") if separator == " " else any_of("", "NA", "#N/A")
    cells = [
        [
            format(x, form).replace(".", point) if x == x else gap
            for x, form in zip(row, forms, strict=True)
        ]
        for row in values
    ]
    remarks = ["é", f'"a{separator}b"', f'"two{end}lines"', '"say ""so"""', '5"']
    at, slots = random.integers(1, 7), [f"{quote}{{}}{quote}"] * 6
    names = [f"{name}°" for name in "abcdef"]
    rows = [["time", *names[:at], "remark", *names[at:]]]
    rows += [[time, *slots[:at], any_of(*remarks), *slots[at:]] for time in TIMES]
    lines = list(map(separator.join, rows))
    for line in any_of([], [""], ["# checked"], ["", lines[0]]):
        lines.insert(random.integers(20, 80), line)
    lines = [*any_of([], ["Greenhouse", ""]), *lines, *any_of([], ["# end"])]
    return end.join(lines) + any_of("", end, 2 * end), cells, any_of("csv", "csv.gz", "txt.bz2")


@pytest.mark.parametrize("seed", [0, 1, 2, *(slowly(k) for k in range(3, 12))])
def test_text_differs_only_in_the_cells_that_were_changed(seed):
    random, values = np.random.default_rng(seed), sound(seed)
    template, cells, suffix = odd_text(random, spoiled(values) if seed % 3 else values)
    encoding = ["utf-8", "utf-8-sig", "cp1252", "utf-16-be"][seed % 4]
    template = "\ufeff" * (encoding == "utf-16-be") + template
    opened = {"gz": gzip.open, "bz2": bz2.open}.get(suffix[4:], open)
    with opened(f"in.{suffix}", "wb") as file:
        file.write(template.format(*np.ravel(cells)).encode(encoding))
    assert export(run_here(f"in.{suffix}", "out.zarr"), f"out.{suffix}") == ([], [])
    with opened(f"out.{suffix}", "rb") as file:
        found = file.read()
    changed = (SPIKE, GAP) if seed % 3 else ()
    for row, column in changed:
        cells[row][column] = "NEW"
    pattern = re.escape(template.format(*np.ravel(cells))).replace("NEW", r"([-+\d.,e]+)")
    fills = re.fullmatch(pattern, text := found.decode(encoding)).groups()
    assert text.encode(encoding) == found
    for (row, column), fill in zip(changed, fills, strict=True):
        assert float(fill.replace(",", ".")) == pytest.approx(values[row, column], abs=0.8)
        assert re.sub(r"\d", "0", fill) == re.sub(r"\d", "0", cells[0][column])


@pytest.mark.parametrize(
    ("cells", "value", "wanted"),
    [
        ("20.10 20.25 19.00", 21.4971, "21.50"),
        ("20.1 20.25 19.0", 21.0004, "21.0"),
        ("20.1 20.25 19", 21.4971, "21.5"),
        ("20.00 21.00 19.00", 21.4971, "21.00"),
        ("1200 1310 977 1024", 1234.56, "1235"),
        ("0 0 0 0 0.125 0.5", -0.0001, "0"),
        ("0.00123 12.4 0.567 123", 0.0456789, "0.0457"),
        ("1,234.50 12,001.25 17.75", 2345.678, "2,345.68"),
        ("$12.50 $7.25", -3.456, "-$3.46"),
        ("1.25E-07 3.50E-08 7.71E-06 2.02E-05", 4.567e-8, "4.57E-08"),
        ("0.000012 0.000345", 0.0000456, "0.000046"),
        ("0.12345678901234568 1.7320508075688772", 2 / 3, "0.6666666666666666"),
    ],
)
def test_a_fill_is_written_as_its_column_is(cells, value, wanted):
    digits, column, values = Digits(1), np.zeros(1, int), np.array([value])
    readings = np.array([float(re.sub("[$,]", "", cell)) for cell in cells.split()])
    digits.count(np.zeros(len(readings), int), readings)
    places = digits.places(column, values)
    (fill,) = rounded(values, places, column, values).tolist()
    assert Spelling.of(cells.split(), ".", mixed=False).text(fill, places[0]) == wanted


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.slow
def test_a_long_table_keeps_its_rows_and_its_other_columns(suffix, monkeypatch):
    monkeypatch.setattr("workers.storage.spool.SORTED_ROWS", 100)
    keys = TIMES if suffix == "parquet" else "at " + TIMES
    wide = pd.DataFrame(spoiled(sound()), keys.rename("time"), list("abcdef"))
    wide = wide.round(dict(zip("abcdef", [3, 3, 1, 3, 2, 3], strict=True)))
    long = wide.reset_index().melt("time", var_name="sensor").assign(by="me").drop([3, 200])
    long = long.sample(frac=1, random_state=0)[["sensor", "value", "by", "time"]]
    getattr(long, f"to_{suffix}")(f"in.{suffix}", index=False)
    result = run_here(f"in.{suffix}", "out.zarr", pivot=["time", "sensor", "value"])
    assert "no row for 2 pairs" in export(result, f"out.{suffix}").notes[0]
    found = getattr(pd, f"read_{suffix}")(f"out.{suffix}").set_axis(long.index)
    assert found.drop(columns="value").equals(long.drop(columns="value"))
    fills = found.value[found.value != long.value].sort_index().tolist()
    assert fills == pytest.approx([sound()[SPIKE], sound()[GAP]], abs=0.8)
    assert fills == [round(fills[0], 1), round(fills[1], 2)]


def test_parquet_keeps_its_schema():
    values = spoiled(sound()).round(2)
    values[[10, 20, 30], [0, 1, 3]] = np.nan
    kinds = [pa.int16(), pa.decimal128(6, 2), pa.float32(), pa.uint8(), pa.float64(), pa.float64()]
    own = [
        column.round() if pa.types.is_integer(kind) else column
        for column, kind in zip(values.T, kinds, strict=True)
    ]
    columns = {
        name: pa.array(column, from_pandas=True).cast(kind)
        for name, column, kind in zip("abcdef", own, kinds, strict=True)
    }
    columns |= {"site": pa.array(["x", "y"] * 45).dictionary_encode()}
    columns |= {"time": pa.array(pd.to_datetime(TIMES, utc=True), pa.timestamp("ms", "Asia/Tokyo"))}
    table = pa.table(columns, metadata={"owner": "lab"})
    pq.write_table(table, "in.parquet", row_group_size=50, compression="zstd")
    export(run_here("in.parquet", "out.zarr"), "out.parquet")
    given, found = pq.ParquetFile("in.parquet"), pq.ParquetFile("out.parquet")
    assert found.schema_arrow.equals(given.schema_arrow, check_metadata=True)
    last = found.metadata.row_group(1)
    assert (last.num_rows, last.column(0).compression) == (40, "ZSTD")
    old, new = (
        np.array([list(row.values()) for row in one.read().to_pylist()]) for one in (given, found)
    )
    assert np.argwhere(old != new).tolist() == [[10, 0], [20, 1], [30, 3], [*SPIKE], [*GAP]]
    np.testing.assert_allclose(new[:, :6].astype(float), sound(), atol=1)
    assert isinstance(new[20, 1], decimal.Decimal)


def report(name, values):
    """With a title, a margin, formats, a chart, a column of formulas and a sheet of notes."""
    with xlsxwriter.Workbook(name) as book:
        notes, sheet = book.add_worksheet("About"), book.add_worksheet("Readings")
        for row, cells in enumerate([["Survey"], ["Year", 2025], ["Version", 2], ["By", "us"]]):
            notes.write_row(row, 0, cells)
        celsius = book.add_format({"num_format": '0.00" C"', "bold": True})
        sheet.write("C2", "Greenhouse")
        sheet.write_row("C4", ["time", *"abcdef"])
        for row, (time, own) in enumerate(zip(TIMES, values, strict=True), 4):
            sheet.write(row, 2, time)
            for column in np.flatnonzero(own[:5] == own[:5]):
                sheet.write(row, 3 + column, own[column], celsius)
            sheet.write_formula(row, 8, f"={own[5]}+0", None, own[5])
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=Readings!$D$5:$D$94"})
        sheet.insert_chart("L2", chart)


def members(name):
    with zipfile.ZipFile(name) as archive:
        return {one: archive.read(one) for one in archive.namelist()}


@pytest.mark.parametrize("terse", [False, True])
def test_a_workbook_keeps_everything_and_marks_the_changes(terse):
    values = spoiled(sound()).round(2)
    values[70, 5] = 900
    report("in.xlsx", values)
    if terse:  # As some libraries write it: with a prefix, and no address where it is implied.
        parts, name = members("in.xlsx"), "xl/worksheets/sheet2.xml"
        text = re.sub(rb'<c r="[DEFG]\d+"', b"<c", parts[name]).replace(b"xmlns=", b"xmlns:x=")
        with zipfile.ZipFile("in.xlsx", "w") as archive:
            for one, content in (parts | {name: re.sub(rb"<(/?)(?=\w)", rb"<\1x:", text)}).items():
                archive.writestr(one, content)
    result = run_here("in.xlsx", "out.zarr")
    assert any("took About for notes" in note for note in result.summary["notes"])
    assert "left as they are: I75." in export(result, "out.xlsx").warnings[0]
    given, found = members("in.xlsx"), members("out.xlsx")
    changed = {Path(name).name for name in given if given[name] != found[name]}
    assert changed - {"workbook.xml"} == {"sheet2.xml", "styles.xml"} and len(found) == len(given)
    old, new = (openpyxl.load_workbook(name)["Readings"] for name in ("in.xlsx", "out.xlsx"))
    cells = [cell for row in new for cell in row]
    changed = [cell for cell in cells if cell.value != old[cell.coordinate].value]
    assert [cell.coordinate for cell in changed] == ["F45", "H65"]
    assert [cell for cell in cells if cell.fill.fill_type] == changed
    assert len({cell.fill.fgColor.rgb for cell in changed}) == 2
    for cell, at in zip(changed, (SPIKE, GAP), strict=True):
        assert cell.value == round(cell.value, 2) == pytest.approx(sound()[at], abs=0.8)
        assert (cell.number_format, cell.font.b) == ('0.00" C"', True)
    np.testing.assert_array_equal(read("out.xlsx").values[:, 5], values[:, 5])


def test_a_workbook_of_text_with_decimal_commas_stays_so():
    table = pd.DataFrame(spoiled(sound()), TIMES, list("abcdef"))
    table.map(lambda x: f"{x:.2f}".replace(".", ","), "ignore").to_excel("in.xlsx")
    export(run_here("in.xlsx", "out.zarr"), "out.xlsx")
    np.testing.assert_allclose(read("out.xlsx").values, sound(), atol=0.8)


def test_a_sound_workbook_is_the_same_in_every_part():
    report("in.xlsm", sound())
    export(run_here("in.xlsm", "out.zarr"), "out.xlsm")
    assert members("out.xlsm") == members("in.xlsm")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.slow
def test_anndata_keeps_its_annotations(form):
    counts = (10 * sound()).round().astype(np.float32)
    counts[SPIKE] = 9000
    obs = pd.DataFrame({"kind": pd.Categorical([1, 2] * 45)}, pd.Index(TIMES, dtype=object))
    var = pd.DataFrame(index=pd.Index(list("abcdef"), dtype=object))
    cells = anndata.AnnData(form(counts), obs, var, {"by": "us"}, layers={"raw": form(counts)})
    cells.obsm["umap"] = counts[:, :2]
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad("in.h5ad", compression="gzip")
    result = run_here("in.h5ad", "out.zarr")
    export(result, "out.h5ad")
    found = anndata.read_h5ad("out.h5ad")
    assert (found.uns["by"], found.obs.kind.tolist()) == ("us", [1, 2] * 45)
    assert (type(found.X), found.X.dtype, list(found.obsm)) == (type(cells.X), np.float32, ["umap"])
    new, raw = found.to_df().to_numpy(), found.to_df("raw").to_numpy()
    assert np.argwhere(new != raw).tolist() == [[*SPIKE]] and raw[SPIKE] == 9000
    assert new[SPIKE] == round(new[SPIKE]) == pytest.approx(10 * sound()[SPIKE], abs=8)
    export(result, "plain.h5ad", plain=True)
    plain = anndata.read_h5ad("plain.h5ad").to_df()
    pd.testing.assert_frame_equal(plain.round(), found.to_df())
    if form is np.asarray:
        shutil.copyfile("in.h5ad", "linked.h5ad")
        with h5py.File("linked.h5ad", "r+") as file:
            del file["X"]
            file["X"] = h5py.ExternalLink("in.h5ad", "X")
        assert "other files" in export(run_here("linked.h5ad", "b.zarr"), "b.h5ad").warnings[0]
        assert anndata.read_h5ad("in.h5ad").X[SPIKE] == 9000


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_longer_file_is_mended_in_the_same_memory(suffix, monkeypatch):
    for name, size in SIZES.items():
        monkeypatch.setattr(name, 500 * size)
    monkeypatch.setattr("workers.exporting.mending.parquet.GROUP_BYTES", 50_000)
    for module in "output.cleaning", "output.tiling", "importing.conversion":
        monkeypatch.setattr(f"workers.{module}.CHUNK_ENTRIES", 2000)
    monkeypatch.setattr("workers.importing.tables.text.TAIL_BYTES", 2000)
    peaks = []
    for copies in (72, 432):  # The shorter already fills every buffer.
        table = pd.DataFrame(np.vstack([spoiled(sound(k)) for k in range(copies)]).round(2))
        getattr(table.add_prefix("s"), f"to_{suffix}")(f"in.{suffix}")
        result = run_here(f"in.{suffix}", f"{copies}.zarr", outputs=["cleaned"])
        # Imports, uncollected garbage and other threads can only add to a peak.
        peaks.append(min(peak_of(export, result, f"{copies}-{k}.{suffix}") for k in range(2)))
    assert peaks[1] < 1.5 * peaks[0]


def test_only_the_very_file_is_mended():
    (folder := Path("before")).mkdir()
    table = pd.DataFrame(np.nan_to_num(spoiled(sound()), nan=-200), TIMES, list("abcdef"))
    (folder / "in.csv").write_text(text := "Title\n" + table.to_csv(float_format="%.2f"))
    run_here("before/in.csv", "before/out.zarr", missing_value=-200, outputs=["cleaned"])
    shutil.copytree(folder, "after", copy_function=shutil.copyfile)
    (folder / "in.csv").write_text(text.replace("Title", "Other"))
    assert not export(StoredResult("after/out.zarr"), "moved.csv").warnings
    found = Path("moved.csv").read_text()
    assert found.startswith("Title") and "-200" not in found and "950" not in found
    for _ in ("changed", "gone"):
        (warning,) = export(StoredResult("before/out.zarr"), "plain.csv", overwrite=True).warnings
        assert "in.csv has changed or gone" in warning
        np.testing.assert_allclose(pd.read_csv("plain.csv", index_col=0), sound(), atol=0.8)
        (folder / "in.csv").unlink(missing_ok=True)
