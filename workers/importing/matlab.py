"""Reads MATLAB files. A field of a struct is named as in MATLAB: `video.frames.cdata`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from lrcore.engine.blocks import cut
from workers.errors import extra
from workers.importing.loaded import SLAB_ENTRIES, Described, Loaded, Options, choose, sliced


@contextmanager
def read_mat(path: Path, options: Options) -> Iterator[Loaded]:
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        with extra("h5py").File(path, "r") as file:
            yield _from_hdf5(file, options)
        return
    stored = {name: one for name, one in scipy.io.loadmat(path).items() if name[0] != "_"}
    found = [leaf for name, one in stored.items() for leaf in _leaves(name, one)]
    arrays = {name: array for name, array, _ in found}
    name = choose(arrays, options.only_variable)
    if sparse.issparse(array := arrays[name]):
        yield Loaded(matrix=array)
    else:
        stacked = any(name == other and is_stack for other, _, is_stack in found)
        names = (
            ("frame", "y", "x", "channel")[: array.ndim]
            if stacked and array.ndim in (3, 4)
            else None
        )
        yield Loaded(sliced(array), len(array), names)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any, bool]]:
    """The arrays within a value, and whether each was stacked from alike cells, such as frames."""
    if fields := getattr(getattr(value, "dtype", None), "names", None):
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
            is_text = node.attrs.get("MATLAB_class") == b"char"
            nodes[name] = node
            described[name] = Described(node.shape[::-1], np.dtype(str) if is_text else node.dtype)

    file.visititems(visit)
    name = choose(described, options.only_variable)
    stored = nodes[name]
    if "MATLAB_sparse" in stored.attrs:
        parts = (stored["data"][:], stored["ir"][:].astype(int), stored["jc"][:].astype(int))
        return Loaded(matrix=sparse.csc_array(parts, described[name].shape))
    length = stored.shape[-1]
    step = max(SLAB_ENTRIES * length // stored.size, 1)
    return Loaded((stored[..., rows].T for rows in cut(length, step)), length)
