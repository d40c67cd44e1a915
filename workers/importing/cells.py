"""The text of a table: its encoding, its separator, and what its cells mean as numbers."""

import codecs
import csv
import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from lrcore.errors import InputError

Row = tuple[int, list[str]]  # With its line number.
GAPS = frozenset({
    "", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "<na>",
    "missing", "\\n", "\u2013", "\u2014",
})  # fmt: skip
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {0x2212: "-"}
_CURRENCY = re.compile("[$\u20ac\u00a3\u00a5] ?| [\u20ac\u00a3$]$")


def detect_encoding(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        for mark, name in _MARKS:
            if start.startswith(mark):
                return name
        if start.count(0) > len(start) / 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        if 0 in start or start.startswith((b"PK\3\4", b"\x1f\x8b")):
            raise InputError(f"{path} is not text. Unpack it, or save the table as CSV.")
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            notes.append(
                "The text is not UTF-8, so labels are read as cp1252. --encoding sets that."
            )
            return "cp1252"
    return "utf-8"


def detect_separator(lines: list[str]) -> str:
    """A comma is the last resort but one, since it may be a decimal mark."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\ufeff\r\n "))):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    for separator in "\t;|,":
        if sum(separator in line.strip() for line in bare) > len(bare) / 2:
            spaced = sum(len(re.findall(r"\d +-?\d", line)) for line in bare)
            if separator != "," or spaced < 0.45 * sum(line.count(",") for line in bare):
                return separator
    return " "


def read_rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that hold anything, trimmed."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if not all(map(str.isascii, cells)):
                cells = [unicodedata.normalize("NFC", cell).translate(_INVISIBLE) for cell in cells]
            cells = [cell.strip().strip("\x1a") for cell in cells]
            while cells and not cells[-1].strip(",;"):  # Separators left by an earlier saving.
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read ({error}). Check its quotes."
        ) from None


@functools.cache
def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[, '\u2019]" if decimal == "." else "[. '\u2019]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+)"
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
    if text in GAPS:
        return float("nan")
    text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", re.sub(r'^="(.*)"$', r"\1", text))
    if not _pattern(decimal).fullmatch(text):
        return None
    plain = re.sub("[^-+0-9a-z" + decimal + "]", "", text)
    return float(plain.replace(decimal, ".").replace("d", "e"))


def detect_decimal(rows: list[Row], separator: str) -> str:
    proofs: dict[str, tuple[int, str]] = {}
    doubts: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell in cells:
            with_point, with_comma = number(cell, "."), number(cell, ",")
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
