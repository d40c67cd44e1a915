"""Writes a matrix as a new AnnData file, with the names of its rows and columns."""

import numpy as np
import pandas as pd

from lrcore.containers.layout import Layout, joined_text
from lrcore.errors import InputError
from workers.errors import extra
from workers.exporting.part import Part


def write_anndata(part: Part, path: str) -> None:
    layout, write = part.layout, extra("anndata.io").write_elem
    if len(layout.shape) != 2:
        raise InputError("AnnData holds a matrix, and this data has more axes. Export it as .nc.")
    with extra("h5py").File(path, "w") as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        for axis, name in enumerate(("obs", "var")):
            write(file, name, pd.DataFrame(index=_names(layout, axis)))
        stored = file.create_dataset("X", layout.shape, part.dtype, compression="gzip", chunks=True)
        stored.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        for box, values in part.boxes():
            stored[box] = values


def _names(layout: Layout, axis: int) -> pd.Index:
    labels = [one[:] for one in layout.labels(axis).values()] or [np.arange(layout.shape[axis])]
    return pd.Index(list(map(joined_text, zip(*labels, strict=True))), dtype=object)
