"""Text that is compressed as a whole is read and written as a stream."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import BinaryIO, cast

_OPENERS: dict[str, Callable[..., object]] = {
    ".gz": partial(gzip.GzipFile, compresslevel=6),
    ".bz2": bz2.BZ2File,
    ".xz": lzma.LZMAFile,
}


def is_compressed(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _OPENERS


def open_bytes(path: str | PathLike[str], mode: str = "rb") -> BinaryIO:
    return cast(BinaryIO, _OPENERS.get(Path(path).suffix.lower(), open)(path, mode))
