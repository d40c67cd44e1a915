"""Reads Matrix Market, and holds it to the sizes in its header."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

import scipy.io
import scipy.sparse

from lrcore.errors import InputError
from workers.importing.loaded import Loaded, Options, sliced
from workers.importing.sizes import ENTRY_BYTES, refuse_beyond_memory, refuse_cut_short


@contextmanager
def read_matrix_market(path: Path, options: Options) -> Iterator[Loaded]:
    rows, columns, count, layout, _, symmetry = scipy.io.mminfo(path)
    dense, packed = layout == "array", path.suffix.lower() == ".gz"
    count = listed = rows * columns if dense else count
    if dense and symmetry != "general":
        listed = (count + (-rows if symmetry == "skew-symmetric" else rows)) // 2
    what = f"{path.name}, of {rows:,} x {columns:,} with {count:,} entries,"
    if not packed:  # A digit and a space for each number, at the least.
        refuse_cut_short(what, listed * (2 if dense else 4), path.stat().st_size)
    refuse_beyond_memory(what, count * (8 if dense else ENTRY_BYTES))
    with gzip.open(path) if packed else path.open("rb") as file:
        if listed != count:  # SciPy takes what a triangle lacks for zeros.
            held = sum(line.strip()[:1] not in b"%" for line in file) - 1
            if held < listed:
                raise InputError(f"{what} is cut short after {held:,} of them. Copy it again.")
            file.seek(0)
        lines = _Ended(file)
        matrix = scipy.io.mmread(lines if packed or _last_byte(path) != b"\n" else path)
    loaded = Loaded(matrix=matrix) if scipy.sparse.issparse(matrix) else Loaded(sliced(matrix))
    if lines.was_open:
        loaded.warnings.append(
            "The last line has no end, so its number may be cut short. Check it."
        )
    yield loaded


def _last_byte(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(-1, 2)
        return file.read()


class _Ended:
    """Ends a file's last line. SciPy crashes the process on some that have no end."""

    def __init__(self, file: BufferedIOBase):
        self._file, self._last, self.was_open = file, b"\n", False

    def read(self, size: int = -1) -> bytes:
        piece = self._file.read(size)
        if not piece and self._last != b"\n":
            piece, self.was_open = b"\n", not self._last.isspace()
        self._last = piece[-1:] or self._last
        return piece
