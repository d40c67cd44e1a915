"""Writers for Parquet and Excel. A label never becomes a formula."""

import itertools
import math
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from lrcore.containers.layout import free_name
from lrcore.errors import TooLargeError
from workers.errors import extra
from workers.exporting import frames
from workers.exporting.frames import Piece, table_of
from workers.exporting.part import LISTS, Part

SHEET_ROWS, SHEET_COLUMNS = 1 << 20, 1 << 14
ROW_GROUP_BYTES = 8 << 20  # The writer holds a description of every group until the end.


def write_parquet(part: Part, path: str) -> None:
    table = table_of(part, typed=True)
    if table.width > frames.FRAME_ENTRIES:
        raise TooLargeError(
            f"The table has {table.width:,} columns, and Parquet describes each one again for "
            "every group of rows. Export it as .nc, .npy or .csv."
        )
    header, names = list(itertools.chain(*table.header)), dict[str, None]()
    for name in header:
        names[free_name(name or "row", names)] = None
    form = {} if part.name in LISTS else part.origin.get("table") or {}
    own = [name for name in form.get("index", ()) if name in header]
    index = [list(names)[header.index(name)] for name in own]

    def batch_of(piece: Piece) -> pa.Table:
        frame = _portable(piece.frame()).set_axis(list(names), axis=1)
        if index:
            frame = frame.set_index(index).rename_axis([name or None for name in own])
        return pa.Table.from_pandas(frame, preserve_index=bool(index), nthreads=1)

    batches = map(batch_of, table.pieces)
    first = next(batches)
    # Readings seldom repeat, and finding that out is most of the work.
    repeating = [one.name for one in first.schema if not pa.types.is_floating(one.type)]
    with pq.ParquetWriter(path, first.schema, use_dictionary=repeating) as writer:
        group = [first]
        for batch in batches:
            if sum(one.nbytes for one in group) >= ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(group))
                group = []
            group.append(batch)
        writer.write_table(pa.concat_tables(group))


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
    _check_fits((table.length or 0) + 1, table.width)
    options = {
        "constant_memory": True,
        "strings_to_formulas": False,
        "strings_to_urls": False,
        "use_zip64": True,
        "tmpdir": os.path.dirname(path) or ".",
    }
    with extra("xlsxwriter").Workbook(path, options) as book:
        sheet, line = book.add_worksheet(part.name), int(table.has_header)
        bold = book.add_format({"bold": True})
        day, moment, instant = (
            book.add_format({"num_format": f"yyyy-mm-dd{time}"})
            for time in ("", " hh:mm:ss", " hh:mm:ss.000")
        )
        sheet.set_column(0, table.width - 1, 19)
        sheet.freeze_panes(line, 0)
        for column, name in enumerate(itertools.chain(*table.header) if table.has_header else ()):
            sheet.write_string(0, column, name, bold)
        for frame in map(Piece.frame, table.pieces):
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
