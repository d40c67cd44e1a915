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
from workers.importing.loaded import Options
from workers.importing.tables import cells
from workers.importing.tables.cells import DISARMED, TOTAL, Row, cell_at, number
from workers.importing.tables.columns import Columns, LoadedTable, is_long_integer
from workers.importing.tables.headers import with_tiers
from workers.importing.tables.labels import Batch
from workers.importing.tables.plain_lines import PlainLines

SAMPLE_ROWS = 1000
BATCH_CELLS = 1 << 16
T = TypeVar("T")
_MEASURE = re.compile(r"[<>~]? ?[+-]?\d+([.,]\d+)? ?(%|\u00b0?[a-zA-Z\u00b5/]{0,5})")

_PADDED, _DIGITS = (re.compile(rf"""(?:'|=")?{one}"?""") for one in (r"0\d+", r"\d+"))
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
    is_long: bool = False  # It has a row for each reading.


def load_rows(sheet: Sheet, loaded: LoadedTable, separator: str, options: Options) -> None:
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
    ids = long | _padded(body, found.columns.values)
    columns = found.columns.arranged(numbers, sorted(ids), options)
    above = [line for line, _ in sample if line < found.first_line and line not in found.heading]
    if above:
        loaded.notes.append(f"Skipped what stands above the table, up to line {above[-1]}.")
    loaded.dimensions = ("row", "column")
    loaded.origin.setdefault("table", {})["decimal"] = found.decimal
    plain = PlainLines(separator, found.decimal, found.first_line, columns)
    found = found._replace(columns=columns, is_long=bool(options.pivot))
    batches = _batches(sheet.rows(plain.batch), found, loaded)
    header = [DISARMED.sub("", name) for name in columns.header]
    loaded.first_rows = body
    loaded.read_from(batches, sheet.share_read, columns._replace(header=header), options)


def _padded(rows: list[list[str]], columns: list[int]) -> set[int]:
    """Whole numbers with zeros in front are codes, unless most of the table is written so."""
    found = {k for row in rows for k, cell in enumerate(row) if _PADDED.fullmatch(cell)}
    found = {
        k
        for k in found.intersection(columns)
        if all(_DIGITS.fullmatch(cell := cell_at(row, k)) or cells.is_gap(cell) for row in rows)
    }
    return found if 2 * len(found) <= len(columns) + 1 else set()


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
                is_word = cells.number_or_limit(row[column], found.decimal) is None
                (labels if is_word else values).add(column)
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
        # Limits say nothing either way, since classes are named so too: <18, 18-65, >65.
        others = [cell for cell in words if not cells.bound(cell, decimal)]
        limits, words = len(words) - len(others), others
        only_limits = 0 < limits == len(filled) and not options.pivot
        if only_limits:  # The few readings may be in the rows that `body` leaves out.
            own = (cell_at(row, column) for _, row in wide[1:])
            only_limits = all(number(cell, decimal) is None or cells.is_gap(cell) for cell in own)
        if only_limits or 2 * len(words) > len(filled) - limits:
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

    span = max(numeric) + 1

    def is_data(position: int) -> bool:
        """Limits are readings below a header. In the first full row, they may be names."""
        row = wide[position][1]
        own = [cell_at(row, column) for column in numeric]
        found = [number(cell, decimal) for cell in own]
        numbers = sum(value is not None and value == value for value in found)
        limits = sum(bool(cells.bound(cell, decimal)) for cell in own)
        if limits and not numbers and all(len(one) < span - 1 for _, one in wide[:position]):
            return False
        return numbers + limits > found.count(None) - limits and not _is_comment(row)

    first = next(filter(is_data, range(len(wide))), 0)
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


class _DataRow(NamedTuple):
    line: int
    values: list[float | None]
    words: list[str]
    sides: dict[int, int]  # Of the values that are limits.


def _batches(rows: Iterable[Row | Batch], found: Found, loaded: LoadedTable) -> Iterator[Batch]:
    most = max(BATCH_CELLS // len(found.known), 1)
    for kind, run in itertools.groupby(_data_rows(rows, found, loaded), type):
        while held := list(itertools.islice(run, 1 if kind is Batch else most)):
            if isinstance(held[0], Batch):
                yield held[0]
            else:
                lines, values, words, limited = zip(*held, strict=True)
                labels = [pa.array(column, pa.string()) for column in zip(*words, strict=True)]
                numbers = np.array(values, float)
                sides = np.zeros(numbers.shape, np.int8)
                for row, own in enumerate(limited):
                    for column, side in own.items():
                        sides[row, column] = side
                yield Batch(numbers, labels, np.array(lines), sides if any(limited) else None)


def _data_rows(
    rows: Iterable[Row | Batch], found: Found, loaded: LoadedTable
) -> Iterator[_DataRow | Batch]:
    columns, notes = found.columns, loaded.notes
    skipped, errors, doubtful = _Noted(), _Noted(), _Noted()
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
        sides = {}
        for k, column in enumerate(columns.values) if None in values else ():
            if values[k] is None and (limit := cells.bound(row[column], found.decimal)):
                sides[k], values[k] = limit
                if cells.DOUBTFUL_BOUND.fullmatch(row[column]):
                    doubtful.append(line)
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
            is_empty = not sides and all(value != value for value in values)
            is_placed = re.match(r"\S*\d", " ".join(words)) or (found.is_long and all(words))
            if is_empty and words and not is_placed:
                skipped.append(line)
                continue
            if any(map(cells.ERROR.fullmatch, row)):
                errors.append(line)
        yield _DataRow(line, values, words, sides)
    if doubtful.count:
        loaded.warnings.append(
            f"ND was read as not detected in {doubtful.count:,} cells, from line {doubtful.first}, "
            "so their fills are low. If it means no data, empty those cells."
        )
    if skipped.count:
        notes.append(f"Skipped {skipped.count} lines that hold no data, from line {skipped.first}.")
    if errors.count:
        notes.append(
            f"Took spreadsheet errors for gaps in {errors.count} lines, from line {errors.first}."
        )
