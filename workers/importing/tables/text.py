"""Reads CSV and other delimited text."""

import codecs
import io
import itertools
import os
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, TypeVar

from lrcore.errors import InputError
from workers.importing.loaded import Options
from workers.importing.tables import cells
from workers.importing.tables.columns import LoadedTable
from workers.importing.tables.compression import is_compressed, open_bytes
from workers.importing.tables.encodings import STRAY_BYTES, detect_encoding
from workers.importing.tables.plain_lines import count_lines
from workers.importing.tables.rows import SAMPLE_ROWS, load_rows

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
TAIL_BYTES = 1 << 20
RUN_CHARACTERS = 1 << 22
FEWEST_LINES = 32  # That are worth reading at once.
T = TypeVar("T")


class _Text:
    def __init__(self, opened: Callable[[], IO[str]], separator: str):
        self._opened, self._separator, self._share = opened, separator, 0.0

    def share_read(self) -> float:
        return self._share

    def rows(
        self, at_once: Callable[[str, int], T | None] | None = None
    ) -> Iterator[cells.Row | T]:
        """A run that `at_once` will not take is halved, until the odd lines are read singly."""
        with self._opened() as file:
            size, line, pending = max(os.fstat(file.fileno()).st_size, 1), 0, list[str]()

            def take() -> str:
                text = pending.pop() if pending else file.read(RUN_CHARACTERS) + file.readline()
                self._share = os.lseek(file.fileno(), 0, os.SEEK_CUR) / size
                return text

            def lines_from(text: str) -> Generator[str, None, None]:
                """A row may go on past the end of its run. What is not read is put back."""
                while text:
                    lines = io.StringIO(text, newline="")
                    try:
                        yield from iter(lines.readline, "")
                    finally:
                        pending.extend(filter(None, [lines.read()]))
                    text = take()

            if not at_once:
                yield from cells.read_rows(file, self._separator)
                return
            while text := take():
                count, middle = count_lines(text), text.find("\n", len(text) // 2) + 1
                if count >= FEWEST_LINES and (taken := at_once(text, line + 1)) is not None:
                    yield taken
                    line += count
                elif count >= 2 * FEWEST_LINES and 0 < middle < len(text):
                    pending += [text[middle:], text[:middle]]
                else:
                    last = line + count
                    with closing(lines_from(text)) as lines:
                        for row in cells.read_rows(lines, self._separator, line):
                            yield row
                            if (line := row[0]) >= last:
                                break


@contextmanager
def read_text(path: Path, options: Options) -> Iterator[LoadedTable]:
    loaded = LoadedTable()
    try:
        encoding = codecs.lookup(
            options.encoding or detect_encoding(path, loaded.notes, loaded.warnings)
        ).name
    except LookupError:
        raise InputError(
            f"There is no encoding {options.encoding!r}. Give one such as cp1252."
        ) from None

    def opened() -> IO[str]:
        errors = STRAY_BYTES if encoding.startswith("utf-8") else "replace"
        return io.TextIOWrapper(open_bytes(path), encoding, errors, newline="")

    with opened() as file:
        lines = list(itertools.islice(file, SAMPLE_ROWS))
    separator = _NAMED.get(options.separator or "", options.separator) or cells.detect_separator(
        lines
    )
    if len(separator) > 1:
        raise InputError(f"--separator is {separator!r}. Give one character, `tab` or `space`.")
    newline = "\r\n" if lines and lines[0].endswith("\r\n") else "\n"
    loaded.origin["table"] = {"separator": separator, "encoding": encoding, "newline": newline}
    if not is_compressed(path) and _ends_early(path, encoding, separator):
        loaded.warnings.append(
            "The last line has fewer cells than those before it, and no end, so the file seems "
            "to be cut short. Check that it is whole."
        )
    load_rows(_Text(opened, separator), loaded, separator, options)
    yield loaded


def _ends_early(path: Path, encoding: str, separator: str) -> bool:
    """Text does not say its own length, so a cut shows only within a line."""
    with path.open("rb") as file:
        mark = file.read(4)  # It gives the order of the bytes.
        file.seek(max(os.path.getsize(path) - TAIL_BYTES, 4) // 4 * 4)
        text = (mark + file.read()).decode(encoding, "replace")
    *whole, last = re.split(r"\r\n?|\n", text)[-4:]
    bare = [re.sub(r'"[^"]*"', "x", line) for line in (*whole[1:], last)]
    *before, own = (len(line.split(separator.strip(" ") or None)) for line in bare)
    is_data = re.search(r"\d", last) and not re.search(r"[^\W\d]{2} [^\W\d]{2}|^#", last)
    return bool(before and is_data and own < min(before))
