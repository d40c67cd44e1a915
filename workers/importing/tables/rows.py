"""Finds the table among rows of text: its header, its columns, and the rows that are data."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from lrcore.errors import InputError
from workers.importing.loaded import Loaded, Options
from workers.importing.tables import cells
from workers.importing.tables.cells import DISARMED, TOTAL, Row, cell_at, number
from workers.importing.tables.columns import Columns, is_long_integer, table_slabs
from workers.importing.tables.headers import with_tiers
from workers.importing.tables.labels import Batch
from workers.importing.tables.plain_lines import PlainLines

SAMPLE_ROWS = 1000
BATCH_CELLS = 1 << 16
T = TypeVar("T")
_MEASURE = re.compile(r"[<>~]? ?[+-]?\d+([.,]\d+)? ?(%|\u00b0?[a-zA-Z\u00b5/]{0,5})")


_COMMENT = re.compile(r"#(?!\d+$)")  # Not a number sign.


class Sheet(Protocol):
    def rows(self, at_once: Callable[[str, int], T | None] | None = None) -> Iterator[Row | T]:
        """From the top. Text offers `at_once` runs of lines, each with its first line's number.

        What that returns stands for their rows, unless it is None.
        """

    def share_read(self) -> float: ...


class Found(NamedTuple):
    decimal: str
    heading: range  # The header's lines.
    first_line: int
    columns: Columns
    known: set[int]  # The columns that may hold anything.


def load_rows(sheet: Sheet, loaded: Loaded, separator: str, options: Options) -> None:
    """Gives `loaded` its slabs."""
    sample: list[Row] = list(itertools.islice(sheet.rows(), SAMPLE_ROWS))
    found = _with_late_columns(_find(sample, separator, options), sheet, separator)
    known = found.columns
    wanted = [column for column in known.empty if known.name(column) in options.features]
    rest = [column for column in known.empty if column not in wanted]
    found = found._replace(columns=known._replace(values=sorted(known.values + wanted), empty=rest))
    body = [row for line, row in sample if line >= found.first_line and not _is_remark(row)]
    numbers = {
        column: np.array([number(cell_at(row, column), found.decimal) for row in body], float)
        for column in found.columns.values[:8]
    }
    long = {k for row in body for k, cell in enumerate(row) if cell[15:] and is_long_integer(cell)}
    columns = found.columns.arranged(numbers, sorted(long), options)
    above = [line for line, _ in sample if line < found.first_line and line not in found.heading]
    if above:
        loaded.notes.append(f"Skipped what stands above the table, up to line {above[-1]}.")
    loaded.dimensions = ("row", "column")
    loaded.origin.setdefault("table", {})["decimal"] = found.decimal
    plain = PlainLines(separator, found.decimal, found.first_line, columns)
    batches = _batches(sheet.rows(plain.batch), found._replace(columns=columns), loaded.notes)
    header = [DISARMED.sub("", name) for name in columns.header]
    loaded.slabs = table_slabs(
        batches, sheet.share_read, columns._replace(header=header), loaded, options
    )


def _is_comment(row: list[str]) -> bool:
    return bool(_COMMENT.match(row[0])) and not cells.is_gap(row[0])


def _is_remark(row: list[str]) -> bool:
    return _is_comment(row) or bool(TOTAL.fullmatch(row[0]))


def _with_late_columns(found: Found, sheet: Sheet, separator: str) -> Found:
    """A named column that is empty in the first rows is read on, to see what it holds."""
    columns = found.columns
    empty, labels, values = set(columns.empty), set(columns.labels), set(columns.values)
    plain = PlainLines(separator, found.decimal, found.first_line, columns)

    def without_news(text: str, line: int) -> Row | None:
        return (line, []) if plain.are_empty(text, line, empty) else None

    for line, row in sheet.rows(without_news) if empty else ():
        if not empty:
            break
        if row and line >= found.first_line and row != columns.header and not _is_remark(row):
            for column in [one for one in empty if not cells.is_gap(cell_at(row, one))]:
                (labels if number(row[column], found.decimal) is None else values).add(column)
                empty.remove(column)
    return found._replace(
        columns=Columns(columns.header, sorted(labels), sorted(values), sorted(empty))
    )


def _find(rows: list[Row], separator: str, options: Options) -> Found:
    wide = [(line, row) for line, row in rows if len(row) > 1 and not _is_comment(row)] or rows
    try:
        decimal = options.decimal or cells.detect_decimal(wide, separator)
    except InputError:  # The first row may be names, which follow no rule.
        decimal = cells.detect_decimal(wide[1:] or wide, separator)
    body = [row for _, row in wide[min(len(wide) // 4, 10) :]]
    numeric, text = [], []
    for column in range(max(map(len, body), default=0)):
        filled = [cell for row in body if not cells.is_gap(cell := cell_at(row, column))]
        words = [cell for cell in filled if number(cell, decimal) is None]
        if 2 * len(words) > len(filled):
            measures = list(filter(_MEASURE.fullmatch, words))
            if (
                not options.pivot
                and column >= (options.label_columns or 1)
                and 2 * len(measures) > len(words)
            ):
                raise InputError(
                    f"Column {column + 1} holds values such as {measures[0]!r}. "
                    "Remove the units or signs, or give --decimal or --label-columns."
                )
            text.append(column)
        elif filled:
            numeric.append(column)
    if not numeric:
        raise InputError("No column of numbers was found. Check the file, or give --separator.")

    def is_data(row: list[str]) -> bool:
        found = [number(cell_at(row, column), decimal) for column in numeric]
        numbers = sum(value is not None and value == value for value in found)
        return numbers > found.count(None) and not _is_comment(row)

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
    heading = range(0)
    if header:
        header, heading = with_tiers(rows, header, first_line, numeric, decimal)
        first_line = max(first_line, heading.stop)
    if header and len(header) == span - 1 and 0 in text:  # As R writes row names.
        header = ["", *header]

    empty = [column for column, name in enumerate(header) if name and column not in numeric + text]
    columns = Columns(header, text, numeric, empty)
    return Found(decimal, heading, first_line, columns, {*numeric, *text, *empty})


def _blank(row: list[str], columns: list[int]) -> bool:
    return all(cell_at(row, column).lower() in cells.GAPS for column in columns)


def _numeric_header(rows: list[Row], text: list[int], decimal: str) -> bool:
    """Whether a first row of numbers, such as wavelengths, names the columns."""
    (line, first), others = rows[0], [row for _, row in rows[1:]]

    def rising(row: list[str]) -> bool:
        found = [value for cell in row if (value := number(cell, decimal)) is not None]
        return len(found) > 5 and all(a < b for a, b in itertools.pairwise(found))

    counting = [cell for cell in first if cell] == [str(k) for k in range(sum(map(bool, first)))]
    unlabelled = others and any(
        not re.search(r"\d", cell_at(first, c))
        and all(re.search(r"\d", cell_at(row, c)) for row in others)
        for c in text
    )
    if others and ((counting and len(first) > 2 and not rising(others[0])) or unlabelled):
        return True
    if rising(first) and others and not any(map(rising, others[:20])):
        raise InputError(
            f"Line {line} may be data or the columns' names. Give --header or --no-header."
        )
    return False


@dataclass
class _Noted:
    """Lines of some kind."""

    count: int = 0
    first: int = 0

    def append(self, line: int) -> None:
        self.count, self.first = self.count + 1, self.first or line


def _batches(rows: Iterable[Row | Batch], found: Found, notes: list[str]) -> Iterator[Batch]:
    most = max(BATCH_CELLS // len(found.known), 1)
    for kind, run in itertools.groupby(_data_rows(rows, found, notes), type):
        while held := list(itertools.islice(run, 1 if kind is Batch else most)):
            if isinstance(held[0], Batch):
                yield held[0]
            else:
                values, words = zip(*held, strict=True)
                labels = [pa.array(column, pa.string()) for column in zip(*words, strict=True)]
                yield Batch(np.array(values, float), labels)


def _data_rows(
    rows: Iterable[Row | Batch], found: Found, notes: list[str]
) -> Iterator[tuple[list[float | None], list[str]] | Batch]:
    columns, skipped, errors = found.columns, _Noted(), _Noted()
    footnote: InputError | None = None
    for one in rows:
        if isinstance(one, Batch):
            if footnote:
                raise footnote
            yield one
            continue
        line, row = one
        if line < found.first_line or row == columns.header:
            continue
        if _is_remark(row):
            skipped.append(line)
            continue
        values = [number(cell_at(row, column), found.decimal) for column in columns.values]
        stray = [c for c, cell in enumerate(row) if c not in found.known and not cells.is_gap(cell)]
        bad = stray + [c for c, value in zip(columns.values, values, strict=True) if value is None]
        if bad:
            error = InputError(
                f"Line {line}, column {bad[0] + 1} holds {row[bad[0]][:40]!r}, which is not "
                f"{'in any column of the table' if stray else 'a number'}. Correct or empty it."
            )
            if any(value is not None and math.isfinite(value) for value in values):
                raise error
            footnote = footnote or error  # Words are harmless only below the last row.
            skipped.append(line)
            continue
        if footnote:
            raise footnote
        words = [DISARMED.sub("", cell_at(row, column)) for column in columns.labels]
        if any(value != value for value in values):
            # A time with no readings is a sample; a row of units, or of words alone, is not.
            if words and not re.match(r"\S*\d", " ".join(words)) and all(v != v for v in values):
                skipped.append(line)
                continue
            if any(map(cells.ERROR.fullmatch, row)):
                errors.append(line)
        yield values, words
    if skipped.count:
        notes.append(f"Skipped {skipped.count} lines that hold no data, from line {skipped.first}.")
    if errors.count:
        notes.append(
            f"Took spreadsheet errors for gaps in {errors.count} lines, from line {errors.first}."
        )
