"""Reads a sheet of an Excel or OpenDocument workbook. Formulas give their stored values."""

import datetime
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lrcore.errors import InputError
from workers.errors import Ambiguous, extra
from workers.importing.loaded import Options
from workers.importing.sizes import refuse_beyond_memory
from workers.importing.tables.cells import Row, cell_at, number, visible
from workers.importing.tables.columns import LoadedTable
from workers.importing.tables.rows import load_rows
from workers.importing.tables.sheets import Range, Survey, surveys

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

CELL_BYTES = 32  # In calamine, empty or not.
COUNTED = 2000  # Numbers of a sheet, by which it is judged.
NOTE_SHARE = 0.1  # Of the largest sheet's numbers. A sheet of mostly words with fewer is a note.


class _Sheet:
    def __init__(self, sheet: "CalamineSheet", merged: list[Range], decimal: str):
        self._sheet, self._merged, self._decimal, self._line = sheet, merged, decimal, 0

    def rows(self, at_once: object = None) -> Iterator[Row]:
        for row in _rows(self._sheet, self._merged, self._decimal):
            self._line = row[0]
            yield row

    def share_read(self) -> float:
        return min(self._line / self._sheet.height, 1)


@contextmanager
def read_workbook(path: Path, options: Options) -> Iterator[LoadedTable]:
    # As an open file it is known by its contents, which are often not what its suffix says.
    with (
        path.open("rb") as file,
        extra("python_calamine").CalamineWorkbook.from_filelike(file) as book,
    ):
        loaded = LoadedTable()
        sheet, survey = _chosen(book, path, options.only_variable, loaded.notes)
        merged = sheet.merged_cell_ranges or survey.merged
        loaded.origin["table"] = {"sheet": sheet.name, "margin": (sheet.start or (0, 0))[1]}
        if survey.uncalculated:
            loaded.warnings.append(
                f"{survey.uncalculated:,} formulas have no stored value, and were read as empty. "
                "Open the workbook in a spreadsheet program, and save it again."
            )
        if path.suffix.lower() == ".xlsb":
            loaded.warnings.append(
                "In .xlsb, merged cells are read as empty but for the first. If the table has "
                "any, save it as .xlsx."
            )
        load_rows(_Sheet(sheet, merged, options.decimal or "."), loaded, "\t", options)
        yield loaded


def _chosen(
    book: "CalamineWorkbook", path: Path, wanted: str | None, notes: list[str]
) -> tuple["CalamineSheet", Survey]:
    """A hidden sheet, or one of notes, is read only if it is named or there is no other."""
    calamine = extra("python_calamine")
    known = [one for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [one.name for one in known if one.name == wanted] or [one.name for one in known]
    found = surveys(path, names)
    for name in names:
        refuse_beyond_memory(
            f"The sheet {name!r}, of {found[name].height:,} x {found[name].width:,} cells,",
            CELL_BYTES * found[name].height * found[name].width,
            "Delete the stray cells far from the table.",
        )
    sheets = {name: book.get_sheet_by_name(name) for name in names}
    filled = [name for name, sheet in sheets.items() if sheet.height > 1]
    counts = {name: _Counts.of(sheets[name]) for name in filled}
    filled = [name for name in filled if counts[name].numbers] or filled
    shown = {one.name for one in known if one.visible == calamine.SheetVisibleEnum.Visible}
    filled = [name for name in filled if name in shown] or filled
    if not filled:
        raise InputError(f"There is no table in the sheets {', '.join(names)}. Check the file.")
    most = max(counts[name].numbers for name in filled)
    if passed := [name for name in filled if counts[name].is_note_beside(most)]:
        filled = [name for name in filled if name not in passed]
        notes.append(
            f"Read the sheet {filled[0]}, and took {', '.join(passed)} for notes. "
            "For another sheet, give --variable."
        )
    if filled[1:] or wanted not in (None, filled[0]):
        cause = f"no sheet {wanted!r}" if wanted else "several sheets"
        raise Ambiguous(
            f"The workbook has {cause}. Set --variable to one of: {', '.join(filled)}.", filled
        )
    return sheets[filled[0]], found[filled[0]]


class _Counts(NamedTuple):
    """Of a sheet's cells, going by its first rows."""

    numbers: float
    words: float

    @classmethod
    def of(cls, sheet: "CalamineSheet") -> "_Counts":
        numbers = words = rows = 0
        for row in sheet.iter_rows():
            if numbers > COUNTED:
                break
            texts = [text for value in row if (text := _text(value, "."))]
            found = sum(map(_is_number, texts))
            numbers, words, rows = numbers + found, words + len(texts) - found, rows + 1
        return cls(*(count * max(sheet.height / rows, 1) for count in (numbers, words)))

    def is_note_beside(self, most_numbers: float) -> bool:
        return self.words >= self.numbers and self.numbers < NOTE_SHARE * most_numbers


def _is_number(text: str) -> bool:
    return any((one := number(text, mark)) is not None and one == one for mark in ".,")


def _rows(sheet: "CalamineSheet", merged: list[Range], decimal: str) -> Iterator[Row]:
    """Each of several merged cells has the value of the first."""
    margin = (sheet.start or (0, 0))[1]  # calamine leaves out the empty columns on the left.
    beginning = defaultdict(list)
    for (top, left), (bottom, right) in merged:
        if left >= margin:
            beginning[top].append((bottom, left - margin, min(right - margin + 1, sheet.width)))
    spans: list[tuple[int, int, int, str]] = []
    for index, values in enumerate(sheet.iter_rows()):
        row = [_text(value, decimal) for value in values]
        for bottom, left, end in beginning.get(index, ()):
            # A title or a footnote is alone in its row, and would pass for a header if spread.
            if cell_at(row, left) and (end - left == 1 or sum(map(bool, row)) > 1):
                spans.append((bottom, left, end, row[left]))
        spans = [span for span in spans if span[0] >= index]
        for _, left, end, text in reversed(spans):  # pandas lets them overlap in OpenDocument.
            row[left:end] = [cell or text for cell in row[left:end]]
        while row and not row[-1]:
            row.pop()
        if row:
            yield index + 1, row


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return visible(str(value)).strip()
