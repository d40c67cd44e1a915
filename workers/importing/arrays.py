"""Readers for NumPy, MATLAB, HDF5 and NetCDF files. Each keeps its file open while it is read."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from lrcore.engine.blocks import Array, cut
from workers.importing.loaded import SLAB_ENTRIES, Loaded, Options, choose, extra, sliced

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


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
        headers = {name: _header(archive.open(f"{name}.npy")) for name in names}
        with archive.open(f"{choose(headers, options.variable)}.npy") as file:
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
def read_mat(path: Path, options: Options) -> Iterator[Loaded]:
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        with extra("h5py").File(path, "r") as file:
            arrays = {
                name: node
                for name, node in file.items()
                if hasattr(node, "dtype") and node.attrs.get("MATLAB_class") != b"char"
            }
            stored = arrays[choose(arrays, options.variable)]
            # Version 7.3 is HDF5 with the axes reversed.
            step = max(SLAB_ENTRIES * stored.shape[-1] // stored.size, 1)
            yield Loaded(
                (stored[..., rows].T for rows in cut(stored.shape[-1], step)), stored.shape[-1]
            )
    else:
        arrays = {k: v for k, v in scipy.io.loadmat(path).items() if isinstance(v, np.ndarray)}
        array = arrays[choose(arrays, options.variable)]
        yield Loaded(sliced(array), len(array))


@contextmanager
def read_hdf5(path: Path, options: Options) -> Iterator[Loaded]:
    with extra("h5py").File(path, "r") as file:
        arrays: dict[str, Any] = {}
        file.visititems(
            lambda name, node: arrays.update({name: node}) if getattr(node, "shape", None) else None
        )
        stored = arrays[choose(arrays, options.variable and options.variable.strip("/"))]
        packing = {
            key: np.ravel(stored.attrs[key]).tolist() for key in _PACKING if key in stored.attrs
        }
        markers = packing.pop("_FillValue", []) + packing.get("missing_value", [])
        packing["missing_value"] = [marker for marker in markers if marker == marker]
        yield Loaded(
            sliced(stored), stored.shape[0], attributes={k: v for k, v in packing.items() if v}
        )


@contextmanager
def read_netcdf(path: Path, options: Options) -> Iterator[Loaded]:
    import xarray

    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    engine = "scipy" if classic else extra("h5netcdf").__name__
    settings: dict[str, Any] = {"decode_times": False, "decode_coords": "all", "cache": False}
    with xarray.open_dataset(path, engine=engine, **settings) as dataset:
        arrays = {str(name): array for name, array in dataset.data_vars.items()}
        array = arrays[choose(arrays, options.variable)]
        coordinates = {
            str(name): (str(axis.dims[0]), np.array(axis.values), dict(axis.attrs))
            for name, axis in array.coords.items()
            if axis.ndim == 1
        }
        yield Loaded(sliced(array), array.shape[0], tuple(map(str, array.dims)), coordinates)
