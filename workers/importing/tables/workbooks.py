"""Reads a sheet of an Excel or OpenDocument workbook. Formulas give their stored values."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lrcore.errors import InputError
from workers.errors import Ambiguous, extra
from workers.importing.loaded import Loaded, Options
from workers.importing.tables.cells import Row
from workers.importing.tables.rows import load_rows


@contextmanager
def read_workbook(path: Path, options: Options) -> Iterator[Loaded]:
    with extra("python_calamine").CalamineWorkbook.from_path(path) as book:
        name, sheet = _chosen(book, options.only_variable)

        def read() -> Iterator[Row]:
            for line, values in enumerate(sheet.iter_rows(), 1):
                row = list(map(_text, values))
                while row and not row[-1]:
                    row.pop()
                if row:
                    yield line, row

        loaded = Loaded(origin={"table": {"sheet": name}})
        load_rows(read, loaded, "\t", options)
        yield loaded


def _chosen(book: Any, wanted: str | None) -> tuple[str, Any]:
    names: Any = [wanted] if wanted in book.sheet_names else book.sheet_names
    sheets = {name: book.get_sheet_by_name(name) for name in names}
    filled = [name for name, sheet in sheets.items() if sheet.height > 1]
    if not filled:
        raise InputError(f"There is no table in the sheets {', '.join(names)}. Check the file.")
    if filled[1:] or wanted not in (None, filled[0]):
        cause = f"no sheet {wanted!r}" if wanted else "several sheets"
        raise Ambiguous(
            f"The workbook has {cause}. Set --variable to one of: {', '.join(filled)}.", filled
        )
    return filled[0], sheets[filled[0]]


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return str(value).strip()
