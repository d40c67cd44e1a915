"""Reads a table as people save it. Its layout is worked out from its first rows."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.importing import cells
from workers.importing.cells import Row, number
from workers.importing.loaded import Loaded, Options

SAMPLE_ROWS = 1000
MARKERS = (-200, -999, -9999, -99999)
_LABEL = re.compile(r"|unnamed: 0|index|id|date|time|datetime|timestamp|year", re.I)
_COMMENT = re.compile(
    r"#(?![A-Z/0]+[!?]$|N/A$|\d+$)"
)  # Not a spreadsheet's error, nor a number sign.
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.I)
_MEASURE = re.compile(r"[<>~]? ?[+-]?\d+([.,]\d+)? ?(%|\u00b0?[a-zA-Z\u00b5/]{0,5})")


class Layout(NamedTuple):
    decimal: str
    header: list[str]
    first_line: int
    values: list[int]
    labels: list[int]

    def name(self, column: int) -> str:
        return _cell(self.header, column) or str(column)


@contextmanager
def read_table(path: Path, options: Options) -> Iterator[Loaded]:
    loaded = Loaded((), dimensions=("row", "column"))
    encoding = options.encoding or cells.detect_encoding(path, loaded.notes)
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        lines = list(itertools.islice(file, SAMPLE_ROWS))
        named = {"tab": "\t", "\\t": "\t", "space": " "}
        separator = named.get(options.separator or "", options.separator)
        separator = separator or cells.detect_separator(lines)
        rows = cells.read_rows(itertools.chain(lines, file), separator)
        sample = list(itertools.islice(rows, SAMPLE_ROWS))
        layout = _layout(sample, separator, options)
        if skipped := [
            line for line, row in sample if line < layout.first_line and row != layout.header
        ]:
            loaded.notes.append(f"Skipped what stands above the table, up to line {skipped[-1]}.")
        loaded.slabs = _slabs(itertools.chain(sample, rows), layout, loaded, options)
        yield loaded


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _layout(rows: list[Row], separator: str, options: Options) -> Layout:
    wide = [
        (line, row) for line, row in rows if len(row) > 1 and not _COMMENT.match(row[0])
    ] or rows
    decimal = options.decimal or cells.detect_decimal(wide[1:] or wide, separator)
    body = [row for _, row in wide[min(len(wide) // 4, 10) :]]
    numeric, text = [], []
    for column in range(max(map(len, body), default=0)):
        filled = [cell for row in body if (cell := _cell(row, column)).lower() not in cells.GAPS]
        words = [cell for cell in filled if number(cell, decimal) is None]
        if 2 * len(words) > len(filled):
            measures = list(filter(_MEASURE.fullmatch, words))
            if column and 2 * len(measures) > len(words):
                raise InputError(
                    f"Column {column + 1} holds values such as {measures[0]!r}. "
                    "Remove the units or signs, or give --decimal."
                )
            text.append(column)
        elif filled:
            numeric.append(column)
    if not numeric:
        raise InputError("No column of numbers was found. Check the file, or give --separator.")

    def is_data(row: list[str]) -> bool:
        found = [number(_cell(row, column), decimal) for column in numeric]
        numbers = sum(value is not None and value == value for value in found)
        return numbers > found.count(None) and not _COMMENT.match(row[0])

    first = next((n for n, (_, row) in enumerate(wide) if is_data(row)), 0)
    span = max(numeric) + 1
    above = [
        row for line, row in rows if line < wide[first][0] and len(row) >= span - 1 and len(row) > 1
    ]
    header = max(above, key=lambda row: sum(map(bool, row[:span])), default=[])
    if not header and (
        options.header or (options.header is None and _numeric_header(wide[first:], text, decimal))
    ):
        header, first = wide[first][1], first + 1
    if first == len(wide):
        raise InputError("The table has a header and no rows. Check the file.")
    first_line = (
        next((line for line, row in rows if header and row is header), wide[first][0] - 1) + 1
    )
    first_line = max(
        [first_line, *(line + 1 for line, row in wide[:first] if not _blank(row, numeric))]
    )
    if header and len(header) == span - 1 and 0 in text:  # As R writes row names.
        header = ["", *header]

    named = [column for column, name in enumerate(header) if name and column not in text]
    # Leading columns of numbers are labels if their names say so.
    keys = (
        list(
            itertools.takewhile(
                lambda c: c in text or _LABEL.fullmatch(_cell(header, c)), range(span - 1)
            )
        )
        if header
        else []
    )
    values = sorted({*numeric, *named} - set(keys))
    return Layout(
        decimal, header, first_line, values, sorted({*text, *(c for c in keys if c in numeric)})
    )


def _blank(row: list[str], columns: list[int]) -> bool:
    return all(_cell(row, column).lower() in cells.GAPS for column in columns)


def _numeric_header(rows: list[Row], text: list[int], decimal: str) -> bool:
    """Whether a first row of numbers, such as wavelengths, names the columns."""
    (line, first), others = rows[0], [row for _, row in rows[1:]]

    def rising(row: list[str]) -> bool:
        found = [value for cell in row if (value := number(cell, decimal)) is not None]
        return len(found) > 5 and all(a < b for a, b in itertools.pairwise(found))

    counting = [cell for cell in first if cell] == [str(k) for k in range(sum(map(bool, first)))]
    unlabelled = others and any(
        not re.search(r"\d", _cell(first, c))
        and all(re.search(r"\d", _cell(row, c)) for row in others)
        for c in text
    )
    if others and ((counting and len(first) > 2 and not rising(others[0])) or unlabelled):
        return True
    if rising(first) and others and not any(map(rising, others[:20])):
        raise InputError(
            f"Line {line} may be data or the columns' names. Give --header or --no-header."
        )
    return False


def _slabs(
    rows: Iterable[Row], layout: Layout, loaded: Loaded, options: Options
) -> Iterator[Array]:
    labels: list[str] = []
    known, skipped, markers = {*layout.values, *layout.labels}, [], set[int]()
    footnote: InputError | None = None
    for line, row in rows:
        if line < layout.first_line or row == layout.header:
            continue
        if _COMMENT.match(row[0]) or _TOTAL.fullmatch(row[0]):
            skipped.append(line)
            continue
        found = [number(_cell(row, column), layout.decimal) for column in layout.values]
        stray = [
            column
            for column, cell in enumerate(row)
            if column not in known and cell.lower() not in cells.GAPS
        ]
        bad = stray + [c for c, value in zip(layout.values, found, strict=True) if value is None]
        if bad:
            error = InputError(
                f"Line {line}, column {bad[0] + 1} holds {row[bad[0]][:40]!r}, which is not "
                f"{'in any column of the table' if stray else 'a number'}. Correct or empty it."
            )
            if any(value is not None and math.isfinite(value) for value in found):
                raise error
            footnote = footnote or error  # Words are harmless only below the last row.
            skipped.append(line)
            continue
        if footnote:
            raise footnote
        label = " ".join(_cell(row, column) for column in layout.labels)
        # A time with no readings is a sample; a row of units, or of words alone, is not.
        if layout.labels and not re.match(r"\S*\d", label) and all(v != v for v in found):
            skipped.append(line)
            continue
        labels.append(label)
        markers.update(marker for marker in MARKERS if marker in found)
        yield np.array([found], np.float64)
    if layout.header:
        names = [layout.name(column) for column in layout.values]
        loaded.coordinates["column"] = ("column", names, {})
    if layout.labels:
        loaded.coordinates["row"] = ("row", labels, {})
        kept = (_cell(layout.header, column) or f"column {column + 1}" for column in layout.labels)
        loaded.notes.append(f"Kept as row labels: {', '.join(kept)}.")
    if skipped:
        loaded.notes.append(
            f"Skipped {len(skipped)} lines that hold no data, from line {skipped[0]}."
        )
    for marker in markers - {options.missing_value}:
        loaded.notes.append(
            f"The table holds {marker}. If that marks gaps, give --missing-value={marker}."
        )
