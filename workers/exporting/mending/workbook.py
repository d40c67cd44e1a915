"""Copies a workbook part by part, changing only some cells of one sheet's XML and their styles.

The libraries that load a workbook and save it again lose its charts and its formulas' values.
"""

import re
import shutil
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from workers.exporting.mending.edits import Unmendable, by_line, edits_of
from workers.exporting.mending.markup import attribute, element, prefix_of, with_attribute
from workers.exporting.mending.spelling import Spelling, spellings_of
from workers.exporting.mending.styles import Styles
from workers.exporting.part import Part
from workers.importing.loaded import Options
from workers.importing.tables.sheets import column_number, sheet_members
from workers.importing.tables.workbooks import read_workbook

RUN_BYTES = 1 << 22
BOOK, STYLES = "xl/workbook.xml", "xl/styles.xml"
_ROW, _CELL = element("row"), element("c")
_ROW_END = re.compile(rb"(?s:.*)</(?:\w+:)?row>")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
# What may follow the settings for calculation, in the order that the format requires.
_AFTER_CALCULATION = re.compile(
    rb"<(?:\w+:)?(?:oleSize|customWorkbookViews|pivotCaches|smartTag\w+|webPublish\w+|"
    rb"fileRecoveryPr|extLst)\b|</(?:\w+:)?workbook>"
)
Cells = list[tuple[int, float, int, bool]]


def mend(part: Part, original: Path, options: Options, path: str) -> None:
    misnamed = Unmendable("is another kind of workbook than its name says", "save it as .xlsx")
    if not zipfile.is_zipfile(original):
        raise misnamed
    with read_workbook(original, options) as table, zipfile.ZipFile(original) as source:
        form, names = table.origin["table"], source.namelist()
        member = BOOK in names and dict(sheet_members(source)).get(form["sheet"])
        if not member:
            raise misnamed
        styles = Styles(source.read(STYLES) if STYLES in names else b"")
        # Only text can show a decimal comma. A number among it would leave the mark in doubt.
        as_text = form["decimal"] == "," and not options.decimal
        spelling = spellings_of(table, options) if as_text else None
        sheet = _Sheet(by_line(edits_of(part, table, options)), form["margin"], styles, spelling)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
            for one in sorted(source.infolist(), key=lambda one: one.filename in (BOOK, STYLES)):
                is_large = one.file_size > zipfile.ZIP64_LIMIT // 4
                with (
                    source.open(one) as old,
                    target.open(one.filename, "w", force_zip64=is_large) as new,
                ):
                    if one.filename == member:
                        sheet.copy(old, new)
                    elif one.filename == STYLES:
                        new.write(styles.text())
                    elif one.filename == BOOK and sheet.changed:
                        new.write(_to_be_recalculated(old.read()))
                    else:
                        shutil.copyfileobj(old, new)
    if sheet.formulas:
        part.warnings.append(
            f"{len(sheet.formulas):,} cells that cleaning would change hold formulas, and were "
            f"left as they are: {', '.join(sheet.formulas[:5])}{', ...' * bool(sheet.formulas[5:])}"
            ". For their cleaned values, export with --plain."
        )


class _Sheet:
    def __init__(
        self,
        edits: Iterator[tuple[int, Cells]],
        margin: int,
        styles: Styles,
        spelling: Callable[[int], Spelling] | None,
    ):
        self._spelling = spelling
        self._edits, self._margin, self._styles = edits, margin, styles
        self._number, self._above = 0, b""  # Of the row that was last seen.
        self._column_styles: dict[int, bytes] = {}
        self.changed, self.formulas = False, list[str]()

    def copy(self, source: IO[bytes], target: IO[bytes]) -> None:
        self._due, rest = next(self._edits, None), b""
        while piece := source.read(RUN_BYTES):
            text = rest + piece
            end = found.end() if (found := _ROW_END.match(text)) else 0
            target.write(_ROW.sub(self._row, text[:end]) if self._due else text[:end])
            rest = text[end:]
        target.write(rest)
        if self._due:
            raise Unmendable

    def _row(self, row: re.Match[bytes]) -> bytes:
        """Rows and cells need not say where they are, if they follow the one before."""
        self._number, text = int(attribute(row["tag"], "r") or self._number + 1), row[0]
        if self._due and self._due[0] == self._number and row["body"]:
            body = self._with_cells(row["body"], self._due[1], prefix_of(row["tag"]))
            text = with_attribute(row["tag"], "spans", None) + body + row["end"]
            self._due = next(self._edits, None)
        self._above = row["body"] or self._above
        return text

    def _with_cells(self, body: bytes, edits: Cells, prefix: bytes) -> bytes:
        cells = _cells(body)
        texts = {column: one[0] for column, one in cells.items()}
        for position, value, places, filled in edits:
            column = position + self._margin
            name, cell = f"{_letters(column)}{self._number}", cells.get(column)
            if cell and _FORMULA.search(cell[0]):
                self.formulas.append(name)
                continue
            own = attribute(cell["tag"], "s") if cell else self._style_of(column)
            style = self._styles.marked(int(own or 0), filled)
            if value != value:
                content = "/>"
            elif self._spelling:
                text = self._spelling(position).text(value, places)
                content = f' t="inlineStr"><:is><:t>{text}</:t></:is></:c>'
            else:
                content = f"><:v>{value!r}</:v></:c>"
            texts[column] = f'<:c r="{name}" s="{style}"{content}'.encode().replace(b":", prefix)
            self.changed = True
        rest = body[max((one.end() for one in cells.values()), default=0) :]
        return b"".join(texts[column] for column in sorted(texts)) + rest

    def _style_of(self, column: int) -> bytes | None:
        """For a cell that the sheet does not have: that of a number above it."""
        for other, cell in _cells(self._above).items():
            if attribute(cell["tag"], "t") in (None, b"n"):
                self._column_styles[other] = attribute(cell["tag"], "s") or b"0"
        return self._column_styles.get(column)


def _cells(row: bytes) -> dict[int, re.Match[bytes]]:
    found, column = {}, -1
    for cell in _CELL.finditer(row):
        name = attribute(cell["tag"], "r")
        column = column_number(name.rstrip(b"0123456789")) - 1 if name else column + 1
        found[column] = cell
    return found


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column > 25 else "") + chr(ord("A") + column % 26)


def _to_be_recalculated(book: bytes) -> bytes:
    """Formulas keep their stored values until a spreadsheet program opens the file."""
    if found := element("calcPr").search(book):
        return book.replace(found["tag"], with_attribute(found["tag"], "fullCalcOnLoad", b"1"))
    start = re.search(rb"</(\w+:|)sheets>", book)
    if not start or not (end := _AFTER_CALCULATION.search(book, start.end())):
        return book
    return book[: end.start()] + b'<%bcalcPr fullCalcOnLoad="1"/>' % start[1] + book[end.start() :]
