"""Writes a number as the others in its column are written."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from workers.importing.loaded import Options
from workers.importing.tables.cells import cell_at
from workers.importing.tables.columns import LoadedTable

T = TypeVar("T")
LOOKED_AT = 250  # Cells of a column.
_MARKS = " '\u2019\u00a0\u202f"
_CURRENCY = "[$\u20ac\u00a3\u00a5]"


class Spelling(NamedTuple):
    decimal: str
    zeros: int  # The decimal places that are written even if they are 0.
    always: bool  # So many, whatever the fill was rounded to.
    exponent: str  # Its letter, if the numbers have one.
    width: int  # To which the whole part is filled with zeros.
    thousands: str
    plus: str
    before: str
    after: str

    @classmethod
    def of(cls, cells: Iterable[str], decimal: str, mixed: bool) -> "Spelling":
        """With `mixed`, the column holds several series, of which the cells may show only one."""
        group = _MARKS + ("," if decimal == "." else ".")
        pattern = re.compile(
            rf"(?P<sign>[+-]?)(?P<before>(?:{_CURRENCY}\s?)?)-?(?P<whole>[\d{group}]*\d)?"
            rf"(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>[eEdD][+-]?\d+)?"
            rf"(?P<after>(?:\s?{_CURRENCY})?)"
        )
        matches = (pattern.fullmatch(cell) for cell in cells if cell.strip("0"))
        numbers = (one for one in matches if one and (one["whole"] or one["fraction"]))
        found = [one.groupdict("") for one in itertools.islice(numbers, LOOKED_AT)]
        exponent = _commonest((one["exponent"][:1] for one in found), "")
        fractions = [one["fraction"] for one in found if one["exponent"][:1] == exponent]
        zeros = _commonest((len(one) for one in fractions if one.endswith("0")), 0)
        if exponent or (not zeros and len(set(map(len, fractions))) == 1):
            zeros = _commonest(map(len, fractions), 0)
        padded = [len(one["whole"]) for one in found if re.fullmatch(r"0\d+", one["whole"])]
        large = [one["whole"] for one in found if len(one["whole"]) > 3]
        return cls(
            decimal,
            zeros,
            zeros == 1 or not mixed,
            exponent,
            _commonest(padded, 0),
            _commonest((re.sub(r"\d", "", one)[:1] for one in large), ""),
            _commonest((one["sign"] for one in found if one["sign"] != "-"), ""),
            _commonest((one["before"] for one in found), ""),
            _commonest((one["after"] for one in found), ""),
        )

    def text(self, value: float, places: int) -> str:
        sign, value = "-" if value < 0 else self.plus, abs(value)
        if self.exponent:
            digits = f"{value:.{self.zeros}e}".replace("e", self.exponent)
            return sign + digits.replace(".", self.decimal)
        digits = repr(value)
        if "e" in digits:
            digits = np.format_float_positional(value)
        whole, _, fraction = digits.partition(".")
        zeros = self.zeros if self.always else min(self.zeros, places)
        fraction = fraction.rstrip("0").ljust(zeros, "0")
        if self.thousands:
            whole = f"{int(whole):,}".replace(",", self.thousands)
        point = self.decimal if fraction else ""
        return f"{sign}{self.before}{whole.zfill(self.width)}{point}{fraction}{self.after}"


def spellings_of(table: LoadedTable, options: Options) -> Callable[[int], Spelling]:
    """By a column's position. Each is worked out from the first rows, when it is first needed."""

    @functools.cache
    def spelling(column: int) -> Spelling:
        cells = (cell_at(row, column) for row in table.first_rows)
        return Spelling.of(cells, table.origin["table"]["decimal"], mixed=bool(options.pivot))

    return spelling


def _commonest(items: Iterable[T], default: T) -> T:
    return next(iter(Counter(items).most_common(1)), (default,))[0]
