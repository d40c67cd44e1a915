"""The text of a table: its separator, and what its cells mean as numbers."""

import csv
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator

from lrcore.errors import InputError
from workers.storage.bounds import ABOVE, BELOW

Row = tuple[int, list[str]]  # With its line number.
GAPS = frozenset({
    "", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "<na>",
    "missing", "\\n", "\u2013", "\u2014",
})  # fmt: skip
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {0x2212: "-"}
_SHAPE = str.maketrans("23456789", "11111111")  # Cells that are alike but for these read alike.
_END = "\uffff"  # Not a character, so no text holds it.
# What a spreadsheet shows for a formula that has no value, in any of its languages.
ERROR = re.compile(
    r"#(\w+(/\w+)?[!?]|[\u00a1\u00bf][\w/]+[!?]|n/[ad]|nv|\u043d/\u0434)|err:\d{3}", re.I
)
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.I)
DISARMED = re.compile(r"^'(?=[=+\-@])")  # How an export keeps a label from being a formula.
_MOMENT = re.compile(r"\d+([./-])\d+\1\d+ +\d{1,2}[:.]\d\d|\d{4} +\d{1,2}:\d\d|[A-Za-z]{3} +\d+")
_LIMIT = r"(?:[lu]{0,2}lo[dqr]|[lu]dl|[mi]?[dqr]l|mrl|pql|l[dq]|nwg|bg|(?:\w+ )?limit(?: of \w+)?)"
_BOUND = re.compile(rf"'?(?:([<\u2264])|[>\u2265])=? *(?:{_LIMIT}(?: ?\((.+)\))?|(.+))", re.I)
_UNDETECTED = re.compile(r"b[dq]l|bl[dq]|bloq|(?:not |non-?|un)detect(?:ed)?|below \w+ limit", re.I)
DOUBTFUL_BOUND = re.compile(r"n\.?d\.?", re.I)  # Not detected; or no data.
_CURRENCY = re.compile("[$\u20ac\u00a3\u00a5] ?| [\u20ac\u00a3$]$")


def detect_separator(lines: list[str]) -> str:
    """A comma is the last resort but one, since it may be a decimal mark."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\ufeff\r\n "))):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    for separator in "\t;|,":
        if sum(separator in line.strip() for line in bare) > len(bare) / 2:
            spaced = sum(len(re.findall(r"\d +-?\d", _MOMENT.sub("", line))) for line in bare)
            # Words never hold a decimal comma, so a header that has commas settles it.
            named = re.search(r"(^|[^\d\s]),[^\d\s]", lines[0]) and {
                line.count(",") for line in bare
            } == {lines[0].count(",")}
            if separator != "," or named or spaced < 0.45 * sum(line.count(",") for line in bare):
                return separator
    return " "


def read_rows(lines: Iterable[str], separator: str, before: int = 0) -> Iterator[Row]:
    """The rows that hold anything, trimmed. `before` is the number of lines above these."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # A quote that is never closed takes in the rest of the file, and so this mark.
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = before
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells != [_END]:
                    raise InputError(
                        f"A quote in line {line + 1} is never closed. Close it, or check whether "
                        "the file is cut short."
                    )
                return
            line = before + reader.line_num
            if not all(map(str.isascii, cells)):
                cells = list(map(visible, cells))
            cells = [cell.strip().strip("\x1a") for cell in cells]
            while cells and not cells[-1].strip(",;"):  # Separators left by an earlier saving.
                cells.pop()
            if cells:
                yield line, cells
    except csv.Error as error:
        raise InputError(
            f"Line {before + reader.line_num} cannot be read ({error}). Check its quotes."
        ) from None


def visible(cell: str) -> str:
    """Without marks that do not show, and with a plain minus sign."""
    return unicodedata.normalize("NFC", cell).translate(_INVISIBLE)


def cell_at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


@functools.cache
def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[, '\u2019]" if decimal == "." else "[. '\u2019]"
    thousands = rf"[1-9]\d{{0,2}}(?P<mark>{group})\d{{3}}(?:(?P=mark)\d{{3}})*"
    whole = rf"(?:{thousands}|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[ed][+-]?\d+)?|[+-]?inf(?:inity)?"
    )


def number(cell: str, decimal: str) -> float | None:
    """NaN for a gap, and None for text."""
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = _CURRENCY.sub("", unicodedata.normalize("NFKC", cell)).lower().lstrip("'")
    text = " ".join(text.split())
    if text in GAPS or ERROR.fullmatch(text):
        return float("nan")
    text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", re.sub(r'^="(.*)"$', r"\1", text))
    if not _pattern(decimal).fullmatch(text):
        return None
    plain = re.sub("[^-+0-9a-z" + decimal + "]", "", text)
    return float(plain.replace(decimal, ".").replace("d", "e"))


def bound(cell: str, decimal: str) -> tuple[int, float] | None:
    """The side of the limit on which the reading lay, and the limit: NaN if it is not stated."""
    if not (found := _BOUND.fullmatch(cell)):
        is_named = _UNDETECTED.fullmatch(cell) or DOUBTFUL_BOUND.fullmatch(cell)
        return (BELOW, math.nan) if is_named else None
    side, stated = BELOW if found[1] else ABOVE, found[2] or found[3]
    if not stated:
        return side, math.nan
    limit = number(stated, decimal)
    return (side, limit) if limit is not None and math.isfinite(limit) else None


def number_or_limit(cell: str, decimal: str) -> float | None:
    if (found := number(cell, decimal)) is None and (limit := bound(cell, decimal)):
        return limit[1]
    return found


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS or bool(ERROR.fullmatch(cell))


def detect_decimal(rows: list[Row], separator: str) -> str:
    proofs: dict[str, tuple[int, str]] = {}
    doubts: dict[str, tuple[int, str]] = {}
    seen: set[str] = set()
    for line, cells in rows:
        shapes = "\0".join(cells).translate(_SHAPE).split("\0")
        for cell, shape in zip(cells, shapes, strict=False):
            if shape in seen:
                continue
            seen.add(shape)
            with_point, with_comma = number_or_limit(cell, "."), number_or_limit(cell, ",")
            if (with_point is None) != (with_comma is None):
                proofs.setdefault("," if with_point is None else ".", (line, cell))
            elif with_point != with_comma and with_point == with_point:
                doubts.setdefault("," if "," in cell else ".", (line, cell))
    if len(proofs) == 2:
        raise InputError(
            "Line {} has {!r} and line {} has {!r}, so the decimal mark is unclear. Use one mark, "
            "or give --decimal.".format(*proofs["."], *proofs[","])
        )
    if doubt := not proofs and (doubts.get(",") or (separator == ";" and doubts.get("."))):
        raise InputError(
            "In line {}, {!r} may have a decimal mark or a thousands mark. "
            "Give --decimal . or --decimal ,".format(*doubt)
        )
    return next(iter(proofs), ".")
