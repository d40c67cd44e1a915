"""Readers for NumPy's files, and SciPy's sparse ones."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy.sparse

from lrcore.engine.blocks import Array, cut
from workers.importing.loaded import SLAB_ENTRIES, Loaded, Options, choose, sliced
from workers.importing.sizes import ENTRY_BYTES, refuse_beyond_memory, refuse_cut_short, sides


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return 0 if self.dtype.hasobject else math.prod(self.shape) * self.dtype.itemsize


@contextmanager
def read_npy(path: Path, options: Options) -> Iterator[Loaded]:
    with path.open("rb") as file:
        header = _header(file)
        end = file.tell() + header.nbytes
        refuse_cut_short(f"{path.name}, of {sides(header.shape)},", end, path.stat().st_size)
    mapped = partial(np.load, path, mmap_mode="r", allow_pickle=False)
    array = mapped()
    # Pages count as the process's memory for as long as they are mapped, so each slab maps anew.
    slabs = sliced(array, lambda rows: np.array(mapped()[rows]))
    loaded = Loaded(slabs, array.shape[0] if array.shape else None)
    if rest := path.stat().st_size - end:
        loaded.warnings.append(
            f"Only the first array was read, and {rest:,} bytes follow it. If more were appended "
            "to the file, save them as one."
        )
    yield loaded


@contextmanager
def read_npz(path: Path, options: Options) -> Iterator[Loaded]:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    headers[name] = header = _header(file)
                    end = file.tell() + header.nbytes
                refuse_cut_short(f"`{name}`, of {sides(header.shape)},", end, member.file_size)
        if {"format", "shape", "data"} <= set(headers):
            count = math.prod(headers["data"].shape)
            needed = max(ENTRY_BYTES * count, *(one.nbytes for one in headers.values()))
            refuse_beyond_memory(f"A matrix of {count:,} entries", needed)
            yield Loaded(matrix=scipy.sparse.load_npz(path))
            return
        with archive.open(f"{choose(headers, options.only_variable)}.npy") as file:
            header = _header(file)
            whole = header.fortran_order or header.dtype.hasobject or len(header.shape) < 2
            pieces = 1 if whole else max(header.shape[0], 1)
            refuse_beyond_memory(f"An array of {sides(header.shape)}", header.nbytes // pieces)
            if whole:
                file.seek(0)
                array = np.lib.format.read_array(file, allow_pickle=False)
                yield Loaded(sliced(array), array.shape[0] if array.shape else None)
            else:
                yield Loaded(_streamed(file, header), header.shape[0])


def _header(file: IO[bytes]) -> _Header:
    short = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
    return _Header(*read(file))


def _streamed(file: IO[bytes], header: _Header) -> Iterator[Array]:
    sample = int(np.prod(header.shape[1:]))
    for rows in cut(header.shape[0], max(SLAB_ENTRIES // max(sample, 1), 1)):
        count = rows.stop - rows.start
        values = np.frombuffer(file.read(count * sample * header.dtype.itemsize), header.dtype)
        yield values.reshape(count, *header.shape[1:])
