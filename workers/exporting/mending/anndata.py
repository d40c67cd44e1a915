"""Copies an AnnData file, and changes the one matrix that was decomposed."""

import shutil
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from lrcore.engine.blocks import Array, cut
from workers.errors import Forbidden, extra
from workers.exporting import frames
from workers.exporting.mending.digits import as_type
from workers.exporting.mending.edits import Cleaned, Unmendable
from workers.exporting.part import Part
from workers.importing.hdf5 import refuse_outside_data
from workers.importing.loaded import Options

if TYPE_CHECKING:
    import h5py


def mend(part: Part, original: Path, options: Options, path: str) -> None:
    try:
        refuse_outside_data(original)
    except Forbidden:  # Writing to the copy would change those files.
        raise Unmendable("keeps its data in other files", "save it as one") from None
    shutil.copyfile(original, path)
    with extra("h5py").File(path, "r+") as file:
        node = file[part.origin["matrix"]]
        is_dense = hasattr(node, "dtype")
        if tuple(node.shape if is_dense else node.attrs["shape"]) != part.layout.shape:
            raise Unmendable
        (_mend_dense if is_dense else _mend_sparse)(part, node)


def _bands(part: Part) -> list[slice]:
    height, width = part.layout.shape
    return list(cut(height, max(4 * frames.FRAME_ENTRIES // width, 1)))


def _mended(old: Array, new: Array, is_whole: bool) -> Array:
    """Counts stay whole, though they are most often stored as floats."""
    changed = (new != old.astype(new.dtype)) & ~np.isnan(new)
    values = old.copy()
    values[changed] = as_type(np.rint(new[changed]) if is_whole else new[changed], old.dtype)
    return values


def _are_whole(values: Array) -> bool:
    return values.dtype.kind != "f" or not (values % 1 > 0).any()


def _mend_dense(part: Part, stored: "h5py.Dataset") -> None:
    cleaned, is_whole = Cleaned(part), all(_are_whole(stored[rows]) for rows in _bands(part))
    for rows in _bands(part):
        old = stored[rows]
        new = _mended(old, cleaned.rows(rows.start, old.shape), is_whole)
        if not np.array_equal(old, new, equal_nan=True):
            stored[rows] = new


def _mend_sparse(part: Part, group: "h5py.Group") -> None:
    """It is held whole, as it was for reading. Unless zeros are gaps, they can change too."""
    matrix, cleaned = extra("anndata.io").read_elem(group), Cleaned(part)
    by_rows, is_whole, bands, is_changed = matrix.tocsr(), _are_whole(matrix.data), [], False
    for rows in _bands(part):
        old = by_rows[rows].toarray()
        new = _mended(old, cleaned.rows(rows.start, old.shape), is_whole)
        is_changed |= not np.array_equal(old, new, equal_nan=True)
        bands.append(sparse.csr_array(new))
    if not is_changed:
        return
    made = sparse.vstack(bands, format="csr").asformat(matrix.format)
    for name in ("data", "indices", "indptr"):
        stored, values = group[name], getattr(made, name)
        if name == "data" or made.nnz <= np.iinfo(stored.dtype).max:
            values = values.astype(stored.dtype)
        packing = {"compression": stored.compression, "compression_opts": stored.compression_opts}
        del group[name], stored
        group.create_dataset(name, data=values, maxshape=(None,), **packing)
