"""Reads CSV and other delimited text."""

import codecs
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from lrcore.errors import InputError
from workers.importing.loaded import Loaded, Options
from workers.importing.tables import cells
from workers.importing.tables.encodings import STRAY_BYTES, detect_encoding
from workers.importing.tables.rows import SAMPLE_ROWS, load_rows

_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
TAIL_BYTES = 1 << 20


@contextmanager
def read_text(path: Path, options: Options) -> Iterator[Loaded]:
    loaded = Loaded()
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
        return path.open(encoding=encoding, errors=errors, newline="")

    def read() -> Iterator[cells.Row]:
        with opened() as file:
            yield from cells.read_rows(file, separator)

    with opened() as file:
        lines = list(itertools.islice(file, SAMPLE_ROWS))
    separator = _NAMED.get(options.separator or "", options.separator) or cells.detect_separator(
        lines
    )
    if len(separator) > 1:
        raise InputError(f"--separator is {separator!r}. Give one character, `tab` or `space`.")
    newline = "\r\n" if lines and lines[0].endswith("\r\n") else "\n"
    loaded.origin["table"] = {"separator": separator, "encoding": encoding, "newline": newline}
    if _ends_early(path, encoding, separator):
        loaded.warnings.append(
            "The last line has fewer cells than those before it, and no end, so the file seems "
            "to be cut short. Check that it is whole."
        )
    load_rows(read, loaded, separator, options)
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
