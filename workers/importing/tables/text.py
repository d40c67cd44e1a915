"""Reads CSV and other delimited text."""

import codecs
import itertools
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
    load_rows(read, loaded, separator, options)
    yield loaded
