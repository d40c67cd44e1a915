"""Tables keep their labels, and say when they are not whole."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
import s3fs

from lrcore import InputError
from lrcore.errors import TooLargeError
from tests.workers.importing.reading import read
from tests.workers.jobs.running import run_here
from workers.exporting.export import export

RANDOM = np.random.default_rng(0)
VALUES = (RANDOM.uniform(1, 2, (24, 2)) @ RANDOM.uniform(1, 2, (2, 6))).round(6)
TABLE = pd.DataFrame(VALUES, columns=list("abcdef"))
SITES = ["north"] * 12 + ["south"] * 12


def save(frame, name, **options):
    suffix = name.rpartition(".")[2]
    {"csv": frame.to_csv, "parquet": frame.to_parquet}.get(suffix, frame.to_excel)(name, **options)
    return name


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
@pytest.mark.parametrize("margin", [0, 2])
def test_merged_labels_hold_for_all_their_rows(suffix, margin):
    days = [f"day{k % 12}" for k in range(24)]
    frame = TABLE.set_axis(pd.MultiIndex.from_arrays([SITES, days], names=["site", "day"]))
    found = read(save(frame, f"in.{suffix}", startrow=margin, startcol=margin))
    assert found.labels(0) == {"site": SITES, "day": days}
    np.testing.assert_array_equal(found.values, VALUES)


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "csv"])
@pytest.mark.parametrize("lower", [["t", "p", "h"] * 2, list("abcdef"), [2020, 2021, 2022] * 2])
@pytest.mark.parametrize("days", [[f"day{k}" for k in range(24)], range(1990, 2014)])
def test_a_header_of_two_rows(suffix, lower, days):
    upper = ["north"] * 3 + ["south"] * 3
    frame = pd.DataFrame(VALUES, pd.Index(days, name="date"), [upper, lower])
    found = read(save(frame, f"in.{suffix}"))
    assert found.labels(1) == {"column": [f"{a} {b}" for a, b in zip(upper, lower, strict=True)]}
    assert found.labels(0) == {"date": list(map(str, days))}
    np.testing.assert_array_equal(found.values, VALUES)


def test_merged_names_that_were_saved_as_text():
    rows = TABLE.set_axis([f"day{k}" for k in range(24)]).to_csv(header=False)
    Path("in.csv").write_text(f"Survey,,,,,,\n,north,,,south,,\nday,t,p,h,t,p,h\n{rows}")
    assert read("in.csv").labels(1)["column"][2:4] == ["north h", "south t"]


def test_a_workbook_as_a_report():
    book = openpyxl.Workbook()
    sheet = book.active
    for row in (["Readings in 2024"], ["Day", "north", None, None, "south"], [None, *"tphtph"]):
        sheet.append(row)
    for k, row in enumerate(-VALUES):
        sheet.append([f"day{k}", *row[:5], str(row[5]).replace("-", "\u2212")])
    sheet.append(["Source: our own survey"])
    for cells in ("A1:G1", "A2:A3", "B2:D2", "E2:G2", "A28:G28"):
        sheet.merge_cells(cells)
    lookup = book.create_sheet("lookup")
    lookup.sheet_state = "hidden"
    for row in (["x", "y"], [1, 2], [3, 4]):
        lookup.append(row)
    book.create_sheet("Read me", 0).append(["Daily means"])
    book["Read me"].append(["In degrees"])
    book.save("in.xls")  # As some programs name it.
    found = read("in.xls")
    np.testing.assert_array_equal(found.values, -VALUES)
    assert found.labels(1)["column"][2:4] == ["north h", "south t"]
    assert list(found.labels(0)) == ["Day"] and not found.warnings
    assert read("in.xls", variable="lookup").values.tolist() == [[1, 2], [3, 4]]


def test_a_decimal_comma_is_for_a_workbooks_text_alone():
    pd.DataFrame({"a": [1.234, 2.5, 3.125], "b": ["1,5", "2,25", "3"]}).to_excel("in.xlsx")
    assert read("in.xlsx", decimal=",").values.tolist() == [[1.234, 1.5], [2.5, 2.25], [3.125, 3]]


def test_formulas_that_were_never_calculated():
    save(TABLE.assign(g="=A2+B2"), "in.xlsx", index=False, engine="openpyxl")
    assert "24 formulas have no stored value" in read("in.xlsx").warnings


def test_a_stray_cell_at_the_end_of_a_sheet():
    book = openpyxl.load_workbook(save(TABLE, "in.xlsx"))
    book.active["XFD1048576"].number_format = "0.0"
    book.save("in.xlsx")
    np.testing.assert_array_equal(read("in.xlsx").values, VALUES)
    book.active["XFD1048576"] = 1
    book.save("in.xlsx")
    with pytest.raises(TooLargeError, match="1,048,576 x 16,384"):
        read("in.xlsx")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_text_that_is_cut_short(encoding, separator):
    text = TABLE.to_csv(index=False, sep=separator)
    for kept, is_cut in ((text, False), (text[:-1], False), (text[:-25], True)):
        Path("in.csv").write_text(kept, encoding)
        assert ("cut short" in read("in.csv").warnings) == is_cut


def test_a_quote_that_is_never_closed():
    Path("in.csv").write_text('day,a,b\nd1,1,2\nd2,3,4\n"d3,5,6\nd4,7,8\n')
    with pytest.raises(InputError, match="quote in line 4"):
        read("in.csv")


@pytest.mark.parametrize("source", ["csv", "parquet"])
@pytest.mark.parametrize(("first", "kind"), [(-(2**62) - 99, "Int64"), (2**64 - 99, "UInt64")])
@pytest.mark.parametrize("gap", [False, True])
def test_long_ids_keep_every_digit(source, first, kind, gap):
    ids = [None if gap and k == 5 else first + k for k in range(24)]
    frame = TABLE.copy()
    frame.insert(2, "serial", pd.array(ids, kind))
    result = run_here(save(frame, f"in.{source}", index=False), "out.zarr")
    for suffix in ("csv", "parquet", "xlsx"):
        export(result, f"out.{suffix}")
    text = ["" if one is None else str(one) for one in ids]
    assert pq.read_table("out.parquet")["serial"].to_pylist() == ids
    assert list(pd.read_csv("out.csv", dtype=str, keep_default_na=False).serial) == text
    assert [cell.value or "" for cell in openpyxl.load_workbook("out.xlsx").active["C"][1:]] == text
    assert read("out.xlsx").labels(0) == {"serial": text}


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1900, 1948, 2, name="year"),
        pd.RangeIndex(24, 0, -1),
        pd.period_range("2020-01", periods=24, freq="M", name="month"),
        pd.date_range("2024-10-27", periods=24, freq="h", tz="Europe/Paris", name="time"),
        pd.date_range("2024", periods=24, freq="1001ns"),
        pd.Index([None, *SITES[1:]], name="site"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_comes_back(index):
    result = run_here(save(TABLE.set_axis(index), "in.parquet"), "out.zarr")
    export(result, "out.parquet")
    back = pd.read_parquet("out.parquet").index
    assert back.name == index.name and list(back.dropna()) == list(index.dropna())
    export(result, "out.xlsx")
    assert len(set(read("out.xlsx").layout.labels(0).popitem()[1])) == len(set(index))


def test_a_folder_of_parts_is_read_in_order():
    (folder := Path("parts")).mkdir()
    frame = TABLE.set_axis(pd.RangeIndex(100, 124, name="step"))
    for k in range(12):
        frame[2 * k : 2 * k + 2].to_parquet(folder / f"part.{k}.parquet")
    (folder / "_SUCCESS").touch()
    found = read("parts", label_columns=0)
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.labels(0) == {"step": list(map(str, frame.index))}
    TABLE[["a", "b"]].to_parquet(folder / "other.parquet")
    with pytest.raises(InputError, match="different columns"):
        read("parts")
    (folder / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        read("parts")


def test_a_range_index_over_several_files():
    table = pa.Table.from_pandas(TABLE.set_axis(pd.RangeIndex(100, 124, name="step")))
    limits = {"max_rows_per_file": 10, "max_rows_per_group": 10}
    pyarrow.dataset.write_dataset(table, "in.parquet", format="parquet", **limits)
    assert read("in.parquet").labels(0) == {"step": list(map(str, range(100, 124)))}


def test_the_keys_of_folders_are_labels():
    sites, months = ["a/b"] * 12 + ["c d"] * 12, [2] * 6 + [10] * 6
    frame = TABLE.assign(site=sites, month=months * 2)
    found = read(save(frame, "in.parquet", partition_cols=["site", "month"]))
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.labels(0) == {"site": sites, "month": list(map(str, months * 2))}
    frame.index = pd.RangeIndex(5, 29)
    assert "index is lost" in read(save(frame, "b.parquet", partition_cols=["month"])).warnings


def test_a_parquet_folder_in_a_bucket(s3):
    folder = Path(save(TABLE.assign(site=SITES), "in.parquet", partition_cols=["site"]))
    for file in folder.rglob("*.parquet"):
        s3fs.S3FileSystem().pipe_file(f"{s3.root}/{file}", file.read_bytes())
    found = read(f"{s3.root}/in.parquet")
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.labels(0) == {"site": SITES}


def test_a_pivot_that_would_be_nearly_empty():
    Path("in.csv").write_text("t,s,v\n" + "".join(f"t{k},s{k},1.5\n" for k in range(20_000)))
    with pytest.raises(TooLargeError, match="20,000 x 20,000, but only 20,000"):
        read("in.csv", pivot=["t", "s", "v"])
