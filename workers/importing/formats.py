"""Which reader takes which file. Each is imported only when it is needed."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path

from lrcore.errors import InputError
from workers.errors import NotFound
from workers.importing.loaded import Loaded, Options
from workers.storage import locations
from workers.storage.opening import METADATA

Reader = Callable[[Path, Options], AbstractContextManager[Loaded]]
TIFF = ".tif .tiff"
PARQUET = ".parquet .pq"
TEXT = ".csv .tsv .tab .txt .dat " + " ".join(
    f".{kind}.{packing}" for kind in ("csv", "tsv", "txt") for packing in ("gz", "bz2", "xz")
)
# The kind of file, its reader, and its suffixes.
FORMATS = (
    ("table", "tables.text:read_text", TEXT),
    ("table", "tables.workbooks:read_workbook", ".xlsx .xlsm .xlsb .xls .ods"),
    ("table", "tables.parquet:read_parquet", PARQUET),
    ("array", "arrays:read_npy", ".npy"),
    ("array", "arrays:read_npz", ".npz"),
    ("array", "matrix_market:read_matrix_market", ".mtx .mtx.gz"),
    ("array", "matlab:read_mat", ".mat"),
    ("array", "hdf5:read_hdf5", ".h5 .hdf5 .hdf .he5"),
    ("array", "hdf5:read_anndata", ".h5ad"),
    ("netcdf", "netcdf:read_netcdf", ".nc .nc4 .cdf"),
    ("video", "video:read_video", ".mp4 .avi .mov .mkv .webm .mpg .mpeg .m4v .wmv"),
    ("images", "images:read_stack", ".png .jpg .jpeg .bmp .pgm .ppm .gif .webp"),
    ("images", "tiff:read_tiff", TIFF),
)


def kind_of(name: str) -> str | None:
    return next(
        (kind for kind, _, ends in FORMATS if name.lower().endswith(tuple(ends.split()))), None
    )


def suffix_of(name: str) -> str:
    """Without its point, and with both parts of one such as `csv.gz`."""
    double = [end for end in TEXT.split() if name.lower().endswith(end)]
    return next(iter(double), os.path.splitext(name)[1].lower())[1:]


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
        named = [_folder_reader(Path(location))]
    if not named:
        known = " ".join(ends for _, _, ends in FORMATS)
        raise InputError(
            f"{location} is not a Zarr store, and of no known kind. Give one of: {known}."
        )
    module, function = named[0].split(":")
    try:
        reader: Reader = getattr(import_module(f"workers.importing.{module}"), function)
    except ImportError as error:
        raise InputError(
            f"This file needs {error.name}. Install lrcore's `convert` extra."
        ) from error
    return reader


def _folder_reader(folder: Path) -> str:
    if kind_of(folder.name) != "table" and any(image_files(folder)):
        return "images:read_folder"
    if any(parquet_files(folder)):
        return "tables.parquet:read_parquet"
    raise NotFound(
        f"{folder} is not a Zarr store, nor a folder of images or of Parquet files. Check the name."
    )


def is_table(location: str) -> bool:
    if os.path.isdir(location):
        return not is_zarr(location) and _folder_reader(Path(location)).startswith("tables")
    return kind_of(location) == "table"


def image_files(folder: Path) -> Iterator[Path]:
    return (f for f in folder.iterdir() if kind_of(f.name) == "images" and f.name[0] != ".")


def parquet_files(folder: Path) -> Iterator[Path]:
    """Writers keep their own records under names that begin with `_` or `.`.

    Hive gives its files no suffix, so those are known by their first bytes.
    """
    for file in folder.iterdir():
        if file.name[0] in "._" and "=" not in file.name:
            continue
        if file.is_dir():
            if file.is_symlink():  # It might lead anywhere, or in a circle.
                raise InputError(f"{file} is a link to a folder. Copy the folder in.")
            yield from parquet_files(file)
        elif file.suffix.lower() in PARQUET.split() or (file.is_file() and _is_parquet(file)):
            yield file


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def natural_order(path: Path) -> list[int | str]:
    """frame2 comes before frame10."""
    parts = re.split(r"(\d+)", path.as_posix())
    return [int(part) if part.isdecimal() else part.lower() for part in parts]
