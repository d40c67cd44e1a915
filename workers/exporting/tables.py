"""Writers for CSV, Parquet and Excel. A label never becomes a formula."""

import csv
import math
import os
import re
from typing import Any

import numpy as np
import pandas as pd

from lrcore.containers.layout import free_name
from lrcore.errors import TooLargeError
from workers.errors import extra
from workers.exporting.frames import table_of
from workers.exporting.part import Part

SHEET_ROWS, SHEET_COLUMNS = 1 << 20, 1 << 14
_FORMULA = re.compile(r"(?![+-]?[\d.,]*(?:\d[eE][+-]?\d+)?$)\s*[=+\-@]|[\t\r]")


def write_text(part: Part, path: str) -> None:
    table, form = table_of(part, typed=False), part.origin.get("table") or {}
    separator = "\t" if path.endswith(".tsv") else form.get("separator", ",")
    decimal = form.get("decimal", ".") if "separator" in form else "."
    # With spaces for separators, an empty cell would not show.
    gap = "NaN" if separator == " " else ""
    encoding = form.get("encoding", "utf-8")
    with open(path, "w", encoding=encoding, errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator=form.get("newline", "\n"))
        if table.has_header:
            writer.writerow(map(_as_text, table.header))
        for frame in table.frames:
            cells = np.empty(frame.shape, object)
            for kind, columns in frame.columns.groupby(frame.dtypes.astype(str)).items():
                if kind.startswith("float"):
                    cells[:, columns] = _numbers(frame[columns].to_numpy(), decimal, gap)
                else:
                    for column in columns:
                        cells[:, column] = list(map(_as_text, _words(frame[column])))
            writer.writerows(cells.tolist())


def _numbers(values: Any, decimal: str, gap: str) -> Any:
    text = values.astype(np.dtypes.StringDType())
    whole = np.strings.endswith(text, ".0")
    text[whole] = np.strings.replace(text[whole], ".0", "")
    text[np.isnan(values)] = gap
    return text if decimal == "." else np.strings.replace(text, ".", decimal)


def _words(column: pd.Series) -> Any:
    if column.dtype.kind == "b":
        return column.astype(int).astype(str)
    if column.dtype.kind == "M":  # pandas would choose a format for each frame by itself.
        return column.astype(object).map(str).where(column.notna(), "")
    return column.astype(str).fillna("")


def _as_text(label: str) -> str:
    return f"'{label}" if _FORMULA.match(label) else label


def write_parquet(part: Part, path: str) -> None:
    arrow, parquet = extra("pyarrow"), extra("pyarrow.parquet")
    table = table_of(part, typed=True)
    names: list[str] = []
    for name in table.header:
        names.append(free_name(name or "row", names))
    form = {} if part.name == "anomalies" else part.origin.get("table") or {}
    own = [name for name in form.get("index", ()) if name in table.header]
    index = [names[table.header.index(name)] for name in own]
    writer = None
    for frame in table.frames:
        frame = _portable(frame).set_axis(names, axis=1)
        if index:
            frame = frame.set_index(index).rename_axis([name or None for name in own])
        batch = arrow.Table.from_pandas(frame, preserve_index=bool(index))
        writer = writer or parquet.ParquetWriter(path, batch.schema)
        writer.write_table(batch)
    if writer:
        writer.close()


def _portable(frame: pd.DataFrame) -> pd.DataFrame:
    """Labels such as the dates of a model's calendar become text."""
    others = [
        column
        for column, kind in frame.dtypes.items()
        if kind.kind == "O" and not isinstance(kind, pd.PeriodDtype)
    ]
    return frame.astype(dict.fromkeys(others, "string")) if others else frame


def write_workbook(part: Part, path: str) -> None:
    table = table_of(part, typed=True)
    _check_fits((table.length or 0) + 1, len(table.header))
    options = {
        "constant_memory": True, "strings_to_formulas": False, "strings_to_urls": False,
        "use_zip64": True, "tmpdir": os.path.dirname(path) or ".",
    }  # fmt: skip
    with extra("xlsxwriter").Workbook(path, options) as book:
        sheet, line = book.add_worksheet(part.name), int(table.has_header)
        bold = book.add_format({"bold": True})
        day, moment, instant = (
            book.add_format({"num_format": f"yyyy-mm-dd{time}"})
            for time in ("", " hh:mm:ss", " hh:mm:ss.000")
        )
        sheet.set_column(0, len(table.header) - 1, 19)
        sheet.freeze_panes(line, 0)
        for column, name in enumerate(table.header if table.has_header else ()):
            sheet.write_string(0, column, name, bold)
        for frame in table.frames:
            _check_fits(line + len(frame), 0)
            narrow = [column for column, kind in frame.dtypes.items() if kind == np.float32]
            if narrow:  # So that 2.6 does not show as 2.5999999.
                frame[narrow] = frame[narrow].to_numpy().astype(str).astype(float)
            for row in _portable(frame).to_numpy(object):
                for column, value in enumerate(row):
                    if isinstance(value, str):
                        sheet.write_string(line, column, value)
                    elif isinstance(value, pd.Timestamp) and _fits_a_date_cell(value):
                        shown = instant if value.microsecond else moment
                        sheet.write_datetime(
                            line, column, value, day if value == value.normalize() else shown
                        )
                    elif _fits_a_number_cell(value):
                        sheet.write_number(line, column, value)
                    elif not pd.isna(value):
                        sheet.write_string(line, column, str(value))
                line += 1


def _fits_a_date_cell(moment: pd.Timestamp) -> bool:
    """It has no zone, counts milliseconds, and is a day out before March 1900."""
    is_plain = not (moment.tz or moment.microsecond % 1000 or moment.nanosecond)
    return is_plain and (moment.year, moment.month) >= (1900, 3)


def _fits_a_number_cell(value: object) -> bool:
    """Excel keeps 15 digits."""
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and abs(value) < 10**15


def _check_fits(rows: int, columns: int) -> None:
    if rows > SHEET_ROWS or columns > SHEET_COLUMNS:
        raise TooLargeError(
            f"An Excel sheet holds {SHEET_ROWS:,} rows of {SHEET_COLUMNS:,} columns, "
            f"and this table "
            "is larger. Export it as .parquet or .csv."
        )
