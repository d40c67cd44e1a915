"""Reads MATLAB files. A field of a struct is named as in MATLAB: `video.frames.cdata`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.io
from scipy import sparse

from lrcore.engine.blocks import cut
from workers.errors import extra
from workers.importing.hdf5 import check_written
from workers.importing.loaded import (
    SLAB_ENTRIES,
    Described,
    Loaded,
    Options,
    choose,
    joined_parts,
    sliced,
)
from workers.importing.sizes import ENTRY_BYTES, refuse_beyond_memory, sides

if TYPE_CHECKING:
    import h5py

# A table, a datetime or the like. The numbers under its name only say where MATLAB keeps it.
_OBJECT = np.dtype(object)
MOST_CELLS = 1 << 20
_FRAMES = ("frame", "y", "x", "channel")


@contextmanager
def read_mat(path: Path, options: Options) -> Iterator[Loaded]:
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        with extra("h5py").File(path, "r") as file:
            yield _from_hdf5(file, options)
        return
    for name, shape, kind in scipy.io.whosmat(path):
        if kind not in ("sparse", "logical"):  # SciPy calls a sparse matrix of flags logical too.
            refuse_beyond_memory(f"`{name}`, of {sides(shape)},", math.prod(shape))
    stored = {name: one for name, one in scipy.io.loadmat(path).items() if name[0] != "_"}
    found = [leaf for name, one in stored.items() for leaf in _leaves(name, one)]
    arrays = {name: array for name, array, _ in found}
    name = choose(arrays, options.only_variable)
    if sparse.issparse(array := arrays[name]):
        yield Loaded(matrix=array)
    else:
        stacked = any(name == other and is_stack for other, _, is_stack in found)
        names = _FRAMES[: array.ndim] if stacked and array.ndim in (3, 4) else None
        yield Loaded(sliced(array), len(array), names)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any, bool]]:
    """The arrays within a value, and whether each was stacked from alike cells, such as frames."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        yield name, Described((), _OBJECT), False
    elif fields := getattr(getattr(value, "dtype", None), "names", None):
        for field in fields:
            yield from _leaves(f"{name}.{field}", value[field])
    elif isinstance(value, np.ndarray) and value.dtype == object:
        cells = list(value.ravel(order="F"))
        plain = all(type(cell) is np.ndarray and cell.dtype.kind in "biufc" for cell in cells)
        if len(cells) > 1 and plain and len({cell.shape for cell in cells}) == 1:
            stack = np.stack(cells)
            yield name, stack.reshape(len(cells), -1) if min(stack.shape[1:]) == 1 else stack, True
        else:
            for number, cell in enumerate(cells[:100], 1):
                yield from _leaves(f"{name}{{{number}}}" if cells[1:] else name, cell)
    elif hasattr(value, "shape"):
        yield name, value, False


def _from_hdf5(file: Any, options: Options) -> Loaded:
    """Version 7.3 is HDF5 with the axes reversed."""
    nodes: dict[str, Any] = {}
    described: dict[str, Described] = {}

    def visit(path: str, node: Any) -> None:
        name = path.replace("/", ".")
        if "MATLAB_sparse" in node.attrs and "data" in node:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            nodes[name], described[name] = node, Described(shape, node["data"].dtype)
        elif hasattr(node, "dtype") and path[0] != "#" and "MATLAB_sparse" not in node.parent.attrs:
            nodes[name], described[name] = node, _described(node)

    file.visititems(visit)
    name = choose(described, options.only_variable)
    stored = nodes[name]
    if "MATLAB_sparse" in stored.attrs:
        count = stored["data"].size
        refuse_beyond_memory(f"`{name}`, of {count:,} entries,", ENTRY_BYTES * count)
        parts = (
            joined_parts(stored["data"][:]),
            stored["ir"][:].astype(int),
            stored["jc"][:].astype(int),
        )
        return Loaded(matrix=sparse.csc_array(parts, described[name].shape))
    shape = described[name].shape
    refuse_beyond_memory(
        f"A sample of {sides(shape[1:])}", math.prod(shape[1:]) * described[name].dtype.itemsize
    )
    loaded = Loaded(length=shape[0])
    if stored.dtype != described[name].dtype and stored.dtype == _OBJECT:
        loaded.slabs = (
            joined_parts(file[cell][...]).T.reshape(1, *shape[1:]) for cell in stored[...].flat
        )
        loaded.dimensions = _FRAMES[: len(shape)] if len(shape) in (3, 4) else None
    else:
        check_written(stored, [])  # Zeros are what MATLAB itself fills with.
        step = max(SLAB_ENTRIES * shape[0] // stored.size, 1)
        loaded.slabs = (joined_parts(stored[..., rows]).T for rows in cut(shape[0], step))
    return loaded


def _described(node: "h5py.Dataset") -> Described:
    """Cells that are alike, such as frames, are described as their stack."""
    if "MATLAB_object_decode" in node.attrs or node.attrs.get("MATLAB_empty"):
        return Described((), _OBJECT)
    if node.attrs.get("MATLAB_class") == b"char":
        return Described(node.shape[::-1], np.dtype(str))
    if extra("h5py").check_ref_dtype(node.dtype) and 1 < node.size <= MOST_CELLS:
        cells = (node.file[cell] for cell in node[...].flat)
        kinds = {
            _described(cell) if getattr(cell, "dtype", _OBJECT) != _OBJECT else None
            for cell in cells
        }
        if len(kinds) == 1 and (one := kinds.pop()) and one.shape:
            each = (math.prod(one.shape),) if min(one.shape) == 1 else one.shape
            return Described((node.size, *each), one.dtype)
    return Described(node.shape[::-1], node.dtype)
