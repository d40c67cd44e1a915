"""Copies delimited text line by line. All but the changed cells keep their very bytes."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
from pyarrow import compute

from workers.exporting.mending.edits import Unmendable, by_line, edits_of
from workers.exporting.mending.spelling import spellings_of
from workers.exporting.part import Part
from workers.importing.loaded import Options
from workers.importing.tables.compression import open_bytes
from workers.importing.tables.text import read_text

RUN_CHARACTERS = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le", codecs.BOM_UTF32_BE: "utf-32-be", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be",
}  # fmt: skip
# What a spreadsheet would run. Such as -20 C, @home and ="00456" are harmless, and stay.
_FORMULA = r"""=[^\w"]*[A-Za-z0-9]|="+[^"\d]|[=+@-][\w.' ]*\w[(|!]|[+-][\d.]+[+*/]\d"""


def mend(part: Part, original: Path, options: Options, path: str) -> None:
    form = part.origin["table"]  # What was detected need not be again.
    options = options._replace(
        **{name: form[name] for name in ("separator", "encoding", "decimal")}
    )
    with read_text(original, options) as table, open_bytes(original) as source:
        start = source.read(4)
        mark = next((one for one in _MARKS if start.startswith(one)), b"")
        source.seek(len(mark))
        lines = _Lines(form["separator"], _MARKS.get(mark) or form["encoding"])
        spelling = spellings_of(table, options)
        edits, done = by_line(edits_of(part, table, options)), 0
        line, cells = next(edits, (0, []))
        with open_bytes(path, "wb") as target:
            target.write(mark)
            for run in lines.runs(source):
                while done < line <= done + len(run):
                    texts = [
                        (column, spelling(column).text(value, places) if value == value else "")
                        for column, value, places, _ in cells
                    ]
                    run[line - done - 1] = lines.with_cells(run[line - done - 1], texts)
                    line, cells = next(edits, (0, []))
                done += len(run)
                target.write(lines.encoded(run))
    if line:
        raise Unmendable
    if lines.disarmed:
        part.notes.append(
            f"{lines.disarmed:,} cells that a spreadsheet would run as formulas got a leading '."
        )


class _Lines:
    """They are cut into cells as the reader cuts them, but nothing is trimmed."""

    def __init__(self, separator: str, encoding: str):
        self._separator, self._encoding = separator, encoding.removesuffix("-sig")
        # A byte to a letter gives back even those that the encoding does not know. In East Asian
        # code pages, the second byte of a letter may look like a sign from @ on.
        is_wide = self._encoding.startswith(("utf-16", "utf-32"))
        self._by_byte = not is_wide and separator < "@"
        self._codec = (
            "latin-1" if self._by_byte else self._encoding,
            "surrogatepass" if is_wide else "surrogateescape",
        )
        self._is_spaced, self._joint = separator == " ", separator.strip(" ")
        ends = r" \t" if self._is_spaced else re.escape(separator)
        blanks = r"[ \t]*+" if self._is_spaced else " *+"
        cell = rf'{blanks}(?:"(?:[^"]++|"")*+"|(?!"))[^{ends}\r\n]*+'
        between = r"(?=[ \t])" if self._is_spaced else ends
        self._cell = re.compile(rf"(?:^|{between})({cell})")
        self._whole = re.compile(rf"{cell}(?:{between}{cell})*+[\r\n]*")
        self._formula = rf'(?:^|[{ends}\r\n]) *"? *(?:{_FORMULA})'
        self.disarmed = 0

    def runs(self, source: IO[bytes]) -> Iterator[list[str]]:
        """A row that takes several lines stands whole in the last of them."""
        file = io.TextIOWrapper(source, *self._codec, newline="")
        while run := file.readlines(RUN_CHARACTERS):
            for at, line in enumerate(run):
                if '"' in line and not self._whole.fullmatch(line):
                    if at + 1 == len(run):
                        run += filter(None, [file.readline()])
                    if at + 1 < len(run):
                        run[at], run[at + 1] = "", line + run[at + 1]
            yield run

    def with_cells(self, line: str, texts: list[tuple[int, str]]) -> str:
        cells, end = self._cut(line)
        for column, text in texts:
            if column >= len(cells):
                cells += [" " * self._is_spaced] * (column + 1 - len(cells))
            cells[column] = self._in_place_of(cells[column], text)
        return self._joint.join(cells) + end

    def encoded(self, run: list[str]) -> bytes:
        text = "".join(run)
        view = text if text.isascii() else text.encode("ascii", "replace").decode()
        if compute.match_substring_regex(pa.scalar(view), self._formula).as_py():
            search = re.compile(self._formula).search
            text = "".join(self._disarmed(line) if search(line) else line for line in run)
        return text.encode(*self._codec)

    def _cut(self, line: str) -> tuple[list[str], str]:
        """Its cells, and its end. Where blanks part them, each has those before it."""
        body = line.rstrip("\r\n\x1a \t" if self._is_spaced else "\r\n\x1a")
        if self._is_spaced:
            cells = self._cell.findall(body)
        elif '"' in body:
            cells = self._cell.findall(f"x{self._separator}{body}")[1:]
        else:
            cells = body.split(self._separator)
        return cells, line[len(body) :]

    def _in_place_of(self, cell: str, text: str) -> str:
        """With the cell's own quotes and blanks. Columns that are aligned stay so."""
        if self._by_byte and not text.isascii():
            text = text.encode(self._encoding, "ignore").decode("latin-1")
        own = cell.strip(" \t")
        if own.startswith('"') or self._separator in text or (self._is_spaced and not text):
            text = f'"{text}"'
        if own == cell:
            return text
        before = cell[: len(cell) - len(cell.lstrip(" \t"))]
        after = cell[len(before) + len(own) :]
        if before.endswith("  "):
            return before[0] + text.rjust(len(before) + len(own) - 1) + after
        return before + text + after

    def _disarmed(self, line: str) -> str:
        cells, end = self._cut(line)
        found = [re.subn(rf'^([ \t]*"?)(?= *(?:{_FORMULA}))', r"\1'", cell) for cell in cells]
        self.disarmed += sum(count for _, count in found)
        return self._joint.join(cell for cell, _ in found) + end
