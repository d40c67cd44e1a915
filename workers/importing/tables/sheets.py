"""What calamine does not tell of a sheet, or only once it has made room for every cell."""

import functools
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

Range = tuple[tuple[int, int], tuple[int, int]]  # The first and the last cell, counted from 0.
_COLUMN = re.compile(rb'c r="([A-Z]+)\d+"[^>/]*>')
_ROW = re.compile(rb'(?s:.*)c r="[A-Z]+(\d+)"[^>/]*>')
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass
class Survey:
    height: int = 0
    width: int = 0
    merged: list[Range] = field(default_factory=list)
    uncalculated: int = 0  # Formulas that have no stored value.


def surveys(path: Path, names: list[str]) -> dict[str, Survey]:
    """Of the sheets by those names. Binary workbooks give empty ones."""
    found: dict[str, Survey] = defaultdict(Survey)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                found.update(_open_document(archive.open("content.xml")))
            elif "xl/workbook.xml" in archive.namelist():
                for name, member in sheet_members(archive):
                    if name in names:
                        found[name] = _excel(archive.open(member))
    return found


def sheet_members(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Each sheet's name, and that of its XML."""
    links = ElementTree.parse(archive.open("xl/_rels/workbook.xml.rels")).getroot()
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.parse(archive.open("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        member = "xl/" + targets.get(link, "").removeprefix("/").removeprefix("xl/")
        if member in archive.namelist():
            yield sheet.get("name", ""), member


def _excel(file: IO[bytes]) -> Survey:
    """By pattern, since parsing the XML would take longer than all the rest of the reading."""
    survey, rest, columns = Survey(), b"", set[bytes]()
    while piece := file.read(1 << 22):
        text, end, rest = (rest + piece).rpartition(b"row>")
        text, rest = (text, rest) if end else (rest, b"")
        columns.update(_COLUMN.findall(text))
        if last := _ROW.match(text):
            survey.height = max(survey.height, int(last[1]))
        # A formula whose result is text may rightly be empty.
        for found in _UNCALCULATED.finditer(text):
            cell = text[text.rfind(b"<c ", 0, found.start()) : found.start()]
            survey.uncalculated += b't="str"' not in cell
    survey.width = max(map(column_number, columns), default=0)
    return survey


def column_number(letters: bytes) -> int:
    """A is 1."""
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _open_document(file: IO[bytes]) -> Iterator[tuple[str, Survey]]:
    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1)) or 1

    survey, row = Survey(), 0
    for _, element in ElementTree.iterparse(file):
        if element.tag == f"{_TABLE}table":
            yield element.get(f"{_TABLE}name", ""), survey
            survey, row = Survey(), 0
        elif element.tag == f"{_TABLE}table-row":
            column, below = 0, row + count(element, "rows-repeated")
            for cell in element:
                beside = column + count(cell, "columns-repeated")
                down, across = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                if down * across > 1:
                    survey.merged.append(((row, column), (row + down - 1, column + across - 1)))
                if len(cell) or any(key.endswith("}value-type") for key in cell.attrib):
                    survey.height, survey.width = below, max(survey.width, beside)
                column = beside
            row = below
            element.clear()
