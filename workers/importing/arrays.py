"""Readers for NumPy, SciPy and Matrix Market files."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from lrcore.engine.blocks import Array, cut
from workers.importing.loaded import SLAB_ENTRIES, Loaded, Options, choose, sliced


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


@contextmanager
def read_npy(path: Path, options: Options) -> Iterator[Loaded]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    yield Loaded(sliced(array), array.shape[0] if array.shape else None)


@contextmanager
def read_npz(path: Path, options: Options) -> Iterator[Loaded]:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names):
            yield Loaded(matrix=scipy.sparse.load_npz(path))
            return
        headers = {name: _header(archive.open(f"{name}.npy")) for name in names}
        with archive.open(f"{choose(headers, options.only_variable)}.npy") as file:
            header = _header(file)
            if header.fortran_order or header.dtype.hasobject or len(header.shape) < 2:
                file.seek(0)
                yield Loaded(sliced(np.lib.format.read_array(file, allow_pickle=False)))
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


@contextmanager
def read_matrix_market(path: Path, options: Options) -> Iterator[Loaded]:
    matrix = scipy.io.mmread(path)
    yield Loaded(matrix=matrix) if scipy.sparse.issparse(matrix) else Loaded(sliced(matrix))
