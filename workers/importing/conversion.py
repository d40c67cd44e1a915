"""Makes a Zarr array from the files that people have, a slab at a time."""

import itertools
import json
import math
import os
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from lrcore.engine.blocks import Array
from lrcore.engine.run import Progress
from lrcore.engine.sources import unfolded_shape, working_dtype
from lrcore.errors import InputError
from workers.importing import arrays, images, tables
from workers.importing.loaded import Loaded, Options
from workers.storage import locations
from workers.storage.opening import METADATA
from workers.storage.small_arrays import CHUNK_ENTRIES, add_array, portable
from workers.storage.zarr_sources import LABELS

MARK = "lrcore_convert"
FORMAT_VERSION = 1
READERS: dict[str, Any] = {
    suffix: reader
    for reader, suffixes in {
        arrays.read_npy: ".npy",
        arrays.read_npz: ".npz",
        arrays.read_mat: ".mat",
        arrays.read_hdf5: ".h5 .hdf5 .hdf .he5",
        arrays.read_netcdf: ".nc .nc4 .cdf",
        tables.read_table: ".csv .tsv .tab .txt .dat",
        images.read_video: ".mp4 .avi .mov .mkv .webm .mpg .mpeg .m4v .wmv",
        images.read_stack: " ".join(images.SUFFIXES),
    }.items()
    for suffix in suffixes.split()
}


class Converted(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    notes: list[str]


def needs_converting(location: str) -> bool:
    path = Path(location)
    if path.is_dir():
        return not any((path / name).exists() for name in METADATA)
    return path.is_file() and path.suffix.lower() != ".zip"


def convert(
    source: str, target: str, options: Options, overwrite: bool,
    progress: Callable[[Progress], object],
) -> Converted:  # fmt: skip
    path, target = Path(source), locations.resolve(target)
    if not path.exists():
        raise InputError(f"There is no file {source}. Check the name.")
    if not needs_converting(source):
        raise InputError(f"{source} is a Zarr store already. Use it as it is.")
    reader = images.read_folder if path.is_dir() else READERS.get(path.suffix.lower())
    if not reader:
        raise InputError(f"{source} is of no known kind. Give one of: {' '.join(READERS)}.")
    _check_target(target, overwrite)
    # A folder is written aside and renamed; a bucket has no rename, so its array stays unmarked.
    remote = locations.is_remote(target)
    parent, _, name = target.rpartition("/")
    staging = target if remote else f"{parent}/.{name}.partial-{secrets.token_hex(4)}"
    if remote and locations.exists(target):
        raise InputError("An array in a bucket cannot be replaced safely. Choose another output.")
    try:
        try:
            with reader(path, options) as loaded:
                converted = _write(loaded, staging, options, progress)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Every format's library has errors of its own.
            if isinstance(error, OSError) and error.errno:
                raise
            raise InputError(
                f"{source} cannot be read ({error}). Check that it is whole, and of its kind."
            ) from error
        if not remote:
            if os.path.exists(target):
                os.rename(target, f"{staging}-old")
            os.rename(staging, target)
        return converted
    except BaseException:
        locations.remove(staging)
        raise
    finally:
        if os.path.exists(target):
            locations.remove(f"{staging}-old")


def _check_target(target: str, overwrite: bool) -> None:
    if locations.is_remote(target) or not os.path.exists(target):
        return
    metadata = Path(target, "zarr.json")
    if not (metadata.is_file() and MARK in json.loads(metadata.read_text()).get("attributes", {})):
        raise InputError(
            f"{target} exists and is not an earlier conversion. Choose another output."
        )
    if not overwrite:
        raise InputError(f"{target} exists. Give --overwrite, or choose another output.")


def _write(
    loaded: Loaded, location: str, options: Options, progress: Callable[[Progress], object]
) -> Converted:
    slabs = iter(loaded.slabs)
    first = next(slabs, np.empty((0, 0)))
    unfolded_shape(first.shape)
    working_dtype(first.dtype)
    chunks = chunk_shape(loaded.length, first.shape[1:])
    array = zarr.create_array(
        location, shape=(0, *first.shape[1:]), chunks=chunks, dtype=first.dtype.newbyteorder("="),
        dimension_names=loaded.dimensions,
    )  # fmt: skip
    for band in _bands(itertools.chain([first], slabs), chunks[0]):
        array.append(band)
        done = array.shape[0]
        progress(Progress("convert", done, done / loaded.length if loaded.length else 0.0))
    attributes = loaded.attributes | {MARK: {"format_version": FORMAT_VERSION}}
    if options.missing_value is not None:
        attributes["missing_value"] = [*attributes.get("missing_value", []), options.missing_value]
    if loaded.coordinates:
        labels = zarr.create_group(f"{location}/{LABELS}")
        for name, (dimension, values, described) in loaded.coordinates.items():
            add_array(labels, name, np.asarray(values), (dimension,), portable(described))
        attributes["coordinates"] = " ".join(loaded.coordinates)
        if "column" in loaded.coordinates and len(loaded.coordinates["column"][1]) <= 10_000:
            attributes["columns"] = list(map(str, loaded.coordinates["column"][1]))
    array.update_attributes(portable(attributes))
    return Converted(array.shape, array.dtype, loaded.notes)


def chunk_shape(length: int | None, sample: tuple[int, ...]) -> tuple[int, ...]:
    """About a million entries, and many of both rows and columns: blocks may cut either way."""
    size = math.prod(sample)
    rows = min(max(CHUNK_ENTRIES // size, min(512, (1 << 26) // size), 1), length or 1 << 14)
    chunks = list(sample)
    for axis, side in enumerate(sample):
        chunks[axis] = min(max(CHUNK_ENTRIES // rows // math.prod(sample[axis + 1 :]), 1), side)
        if chunks[axis] > 1:
            break
    return (rows, *chunks)


def _bands(slabs: Iterator[Array], rows: int) -> Iterator[Array]:
    """The same data, regrouped so that each write fills whole chunks."""
    held, count = [], 0
    for slab in slabs:
        held.append(slab)
        count += len(slab)
        if count >= rows:
            joined, count = np.concatenate(held), count % rows
            yield joined[: len(joined) - count]
            held = [joined[len(joined) - count :]]
    if count:
        yield np.concatenate(held)
