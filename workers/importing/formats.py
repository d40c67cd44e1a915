"""Which reader takes which file. Each is imported only when it is needed."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path

from lrcore.errors import InputError
from workers.errors import NotFound
from workers.importing.loaded import Loaded, Options
from workers.storage import locations
from workers.storage.opening import METADATA

Reader = Callable[[Path, Options], AbstractContextManager[Loaded]]
IMAGES = ".png .jpg .jpeg .bmp .pgm .ppm .gif .webp .tif .tiff"
# The kind of file, its reader, and its suffixes.
FORMATS = (
    ("table", "tables.text:read_text", ".csv .tsv .tab .txt .dat"),
    ("table", "tables.workbooks:read_workbook", ".xlsx .xlsm .xlsb .xls .ods"),
    ("table", "tables.parquet:read_parquet", ".parquet .pq"),
    ("array", "arrays:read_npy", ".npy"),
    ("array", "arrays:read_npz", ".npz"),
    ("array", "arrays:read_matrix_market", ".mtx .mtx.gz"),
    ("array", "matlab:read_mat", ".mat"),
    ("array", "hdf5:read_hdf5", ".h5 .hdf5 .hdf .he5"),
    ("array", "hdf5:read_anndata", ".h5ad"),
    ("netcdf", "hdf5:read_netcdf", ".nc .nc4 .cdf"),
    ("video", "images:read_video", ".mp4 .avi .mov .mkv .webm .mpg .mpeg .m4v .wmv"),
    ("images", "images:read_stack", IMAGES),
)


def kind_of(name: str) -> str | None:
    return next(
        (kind for kind, _, ends in FORMATS if name.lower().endswith(tuple(ends.split()))), None
    )


def is_zarr(location: str) -> bool:
    """Or is nothing at all, which opening it as Zarr will say."""
    if locations.is_remote(location):
        return not kind_of(location) or _holds_metadata(location)
    if os.path.isdir(location):
        return _holds_metadata(location)
    return not os.path.isfile(location) or location.lower().endswith(".zip")


def _holds_metadata(location: str) -> bool:
    return not locations.is_web(location) and any(
        locations.exists(f"{location}/{name}") for name in METADATA
    )


def needs_converting(location: str, options: Options) -> bool:
    return not is_zarr(location) or len(options.variables) > 1


def reader_for(location: str) -> Reader | None:
    """None for a Zarr store."""
    if is_zarr(location):
        return None
    named = [name for _, name, ends in FORMATS if location.lower().endswith(tuple(ends.split()))]
    if os.path.isdir(location):
        if not any(name.lower().endswith(tuple(IMAGES.split())) for name in os.listdir(location)):
            raise NotFound(
                f"{location} is neither a Zarr store nor a folder of images. Check the name."
            )
        named = ["images:read_folder"]
    if not named:
        known = " ".join(ends for _, _, ends in FORMATS)
        raise InputError(
            f"{location} is not a Zarr store, and of no known kind. Give one of: {known}."
        )
    module, function = named[0].split(":")
    reader: Reader = getattr(import_module(f"workers.importing.{module}"), function)
    return reader
