"""Writers for HDF5 and MATLAB files, which hold one array under the part's name."""

import math

import numpy as np
import scipy.io

from lrcore.errors import TooLargeError
from workers.errors import extra
from workers.exporting.part import Part

LARGEST_MAT = 1 << 28  # Bytes. SciPy writes it from memory.


def write_hdf5(part: Part, path: str) -> None:
    with extra("h5py").File(path, "w") as file:
        made = file.create_dataset(part.name, part.layout.shape, part.dtype)
        for axis, name in zip(made.dims, part.layout.names or (), strict=False):
            axis.label = name
        for box, values in part.boxes():
            made[box] = values


def write_mat(part: Part, path: str) -> None:
    if (size := math.prod(part.layout.shape) * part.dtype.itemsize) > LARGEST_MAT:
        raise TooLargeError(
            f"`{part.name}` takes {size >> 20:,} MiB, and a .mat file is written only up to "
            f"{LARGEST_MAT >> 20}. Export it as .h5, which MATLAB's `h5read` opens."
        )
    whole = np.empty(part.layout.shape, part.dtype)
    for box, values in part.boxes():
        whole[box] = values
    scipy.io.savemat(path, {part.name: whole})
