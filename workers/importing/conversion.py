"""Makes a Zarr array from the files that people have, a slab at a time."""

import contextlib
import hashlib
import itertools
import json
import math
import os
import secrets
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from lrcore.engine.run import Progress, Report
from lrcore.engine.sources import unfolded_shape, working_dtype
from lrcore.errors import Cancelled, InputError, TooLargeError
from workers.errors import Forbidden, NotFound, Paused, StorageUnavailable
from workers.importing.formats import (
    PARQUET,
    is_table,
    is_zarr,
    kind_of,
    needs_converting,
    reader_for,
)
from workers.importing.hdf5 import refuse_outside_data
from workers.importing.loaded import TABLE_OPTIONS, Loaded, Options, bands, remarks
from workers.importing.originals import record_of
from workers.importing.own_mask import read_masked
from workers.importing.several import read_several, read_zarr
from workers.importing.sizes import refuse_beyond_disk, sides
from workers.storage import locations
from workers.storage.bucket_store import zarr_store
from workers.storage.coordinates import add_coordinate
from workers.storage.fingerprints import fingerprint
from workers.storage.inputs import origin_of
from workers.storage.locations import Roots
from workers.storage.opening import ENTRY_ARRAYS, open_node
from workers.storage.patience import is_passing
from workers.storage.small_arrays import CHUNK_ENTRIES, add_array, portable
from workers.storage.stored import LABELS, MARK

FORMAT_VERSION = 1
BAND_BYTES = 64 << 20  # Of the rows that are held until they fill their chunks.
SHARE_OF_JOB = 0.3  # Of its progress bar. Parsing a long table takes about as long as fitting it.
_NOT_THE_FILES = (InputError, MemoryError, Cancelled, Paused, StorageUnavailable)


class Converted(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    notes: list[str]
    warnings: list[str]


def convert(
    source: str, target: str, options: Options, overwrite: bool, progress: Report
) -> Converted:
    location, target = locations.resolve(source), locations.resolve(target)
    if not (locations.is_web(location) or locations.exists(location)):
        raise InputError(f"There is no file {source}. Check the name.")
    if not needs_converting(location, options):
        raise InputError(f"{source} is a Zarr store already. Use it as it is.")
    _check_target(target, overwrite)
    if locations.is_remote(target) and locations.exists(target):
        raise InputError("An array in a bucket cannot be replaced safely. Choose another output.")
    with _aside(target) as staging, opening(location, options, None, recorded=True) as loaded:
        return _write(loaded, staging, options, progress, None)


def convert_for_job(
    source: str,
    options: Options,
    roots: Roots,
    most: int | None,
    target: str,
    progress: Report,
    mask: str | None = None,
) -> str:
    """Returns a digest of the file and the options. A conversion that has it is not made again.

    `mask` names another variable of the file.
    """
    stamp = fingerprint(source, roots, is_file=not is_zarr(source))
    digest = hashlib.sha256(f"{stamp} {options}{mask or ''}".encode()).hexdigest()
    with contextlib.suppress(InputError):
        if origin_of(open_node(target, None)).get("digest") == digest:
            return digest
    locations.remove(target)

    def report(now: Progress) -> None:
        progress(now._replace(fraction=SHARE_OF_JOB * now.fraction))

    with _aside(target) as staging, opening(source, options, roots, True, mask) as loaded:
        loaded.origin["digest"] = digest
        _write(loaded, staging, options, report, most)
    return digest


@contextlib.contextmanager
def opening(
    source: str, options: Options, roots: Roots, recorded: bool = False, mask: str | None = None
) -> Iterator[Loaded]:
    """If `recorded`, the origin says how to know the file again."""
    reader = reader_for(source)
    given = [name for name in TABLE_OPTIONS if getattr(options, name) is not None]
    if given and not is_table(source):
        raise InputError(f"`{given[0]}` is for tables, and {source} is not one. Leave it out.")
    try:
        with contextlib.ExitStack() as stack:
            read: Any = partial(read_zarr, source, roots)
            record = None
            if reader:
                path = stack.enter_context(local_copy(source, roots))
                read, record = partial(reader, path), recorded and record_of(source, path, options)
            if mask:
                read = partial(read_masked, read, mask)
            loaded = stack.enter_context(
                read_several(read, options) if options.variables[1:] else read(options)
            )
            loaded.origin |= {"file": record} if record else {}
            yield loaded
    except Exception as error:  # Every format's library has errors of its own.
        if (
            isinstance(error, _NOT_THE_FILES)
            or is_passing(error)
            or (isinstance(error, OSError) and (error.errno or 0) > 0)
        ):
            raise
        raise InputError(
            f"{source} cannot be read ({error}). Check that it is whole, and of its kind."
        ) from error


@contextlib.contextmanager
def local_copy(source: str, roots: Roots) -> Iterator[Path]:
    """The file itself, unless it must be fetched."""
    if not locations.is_remote(source):
        yield _admitted(Path(source), roots)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, source.rpartition("/")[2])
        try:
            if locations.is_web(source):
                from workers.storage.web import download

                download(source, roots, str(path))
            else:
                _fetch(source, path)
        except FileNotFoundError:
            raise NotFound(f"There is no file at {source}. Check the name.") from None
        yield _admitted(path, roots)


def _fetch(source: str, path: Path) -> None:
    """A file in a bucket, or the files of a Parquet data set."""
    files = locations.filesystem(source)
    names = []
    if path.suffix.lower() in PARQUET.split() and not locations.is_file(source):
        start = f"{source.partition('://')[2]}/"
        keys = locations.key(source).objects() if locations.is_s3(source) else files.find(source)
        names = [key.removeprefix(start) for key in keys if not key.endswith("/")]
    if not names:
        files.get_file(source, str(path))
    for name in names:
        if {"", ".", ".."} & set(name.split("/")):
            raise InputError(f"{source}/{name} cannot be a file's name. Rename or remove it.")
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        files.get_file(f"{source}/{name}", str(path / name))


def _admitted(path: Path, roots: Roots) -> Path:
    if roots is not None and path.is_dir():
        for file in filter(Path.is_symlink, path.rglob("*")):
            if not locations.inside_any(locations.resolve(file), roots):
                raise Forbidden(f"{file} is a link that leaves the data root. Copy it in.")
    elif roots is not None and kind_of(path.name) in ("array", "netcdf"):
        refuse_outside_data(path)
    return path


@contextlib.contextmanager
def _aside(target: str) -> Iterator[str]:
    """A folder is written aside and renamed. A bucket has no rename, so it is marked last."""
    parent, _, name = target.rpartition("/")
    remote = locations.is_remote(target)
    staging = target if remote else f"{parent}/.{name}.partial-{secrets.token_hex(4)}"
    try:
        yield staging
        if not remote:
            if os.path.exists(target):
                os.rename(target, f"{staging}-old")
            os.rename(staging, target)
    except BaseException:
        locations.remove(staging)
        raise
    finally:
        if not remote and os.path.exists(target):
            locations.remove(f"{staging}-old")


def _write(
    loaded: Loaded, location: str, options: Options, progress: Report, most: int | None
) -> Converted:
    if loaded.matrix is None:
        node = _write_array(loaded, location, progress, most)
        shape, dtype = node.shape, node.dtype
    else:
        node, shape, dtype = (
            _write_entries(loaded, location),
            loaded.matrix.shape,
            loaded.matrix.dtype,
        )
    return Converted(shape, dtype, *remarks(describe(node, location, loaded, options), None))


def _write_array(loaded: Loaded, location: str, progress: Report, most: int | None) -> Any:
    done, share = 0, 0.0

    def tell(now: float) -> None:
        nonlocal share
        progress(Progress("convert", done, share := now))

    loaded.tell, slabs = tell, iter(loaded.slabs)
    first = next(slabs, np.empty((0, 0)))
    unfolded_shape(first.shape)
    working_dtype(first.dtype)
    shape = (loaded.length or len(first), *first.shape[1:])
    if most and math.prod(shape) > most:
        raise TooLargeError(
            f"The file holds {sides(shape)} entries, over the limit of {most:,}. Split it."
        )
    if not locations.is_remote(location):
        os.makedirs(location, exist_ok=True)
        refuse_beyond_disk(shape, first.itemsize, location)
    chunks = chunk_shape(loaded.length, first.shape[1:], first.itemsize)
    array = zarr.create_array(
        zarr_store(location),
        shape=(0, *first.shape[1:]),
        chunks=chunks,
        dtype=first.dtype.newbyteorder("="),
        dimension_names=loaded.dimensions,
    )
    for band in bands(itertools.chain([first], slabs), chunks[0]):
        array.append(band)
        if most and array.size > most:
            raise TooLargeError(f"The file holds over {most:,} entries, the limit. Split it.")
        done = array.shape[0]
        tell(done / loaded.length if loaded.length else share)
    return array


def _write_entries(loaded: Loaded, location: str) -> Any:
    if hasattr(loaded.matrix, "check_format"):  # SciPy trusts the indices, wherever they point.
        loaded.matrix.check_format(full_check=True)
    entries = loaded.matrix.tocoo()
    unfolded_shape(entries.shape)
    working_dtype(entries.dtype)
    if not entries.nnz:
        raise InputError("The sparse matrix stores no entries. Check the file.")
    group = zarr.create_group(
        zarr_store(location), attributes={"shape": list(map(int, entries.shape))}
    )
    for name, values in zip(ENTRY_ARRAYS, (entries.row, entries.col, entries.data), strict=True):
        add_array(group, name, values, ("entry",))
    loaded.origin["dimensions"] = loaded.dimensions
    return group


def describe(node: Any, location: str, loaded: Loaded, options: Options) -> dict[str, Any]:
    """Store the labels and attributes. Returns the record of the origin, which goes last."""
    attributes = dict(loaded.attributes)
    if options.missing_value is not None:
        marked: Any = node["value"].attrs if isinstance(node, zarr.Group) else attributes
        marked["missing_value"] = [*marked.get("missing_value", []), options.missing_value]
    if loaded.coordinates:
        labels = zarr.create_group(zarr_store(f"{location}/{LABELS}"))
        for name, one in loaded.coordinates.items():
            add_coordinate(labels, name.replace("/", "_"), one)
        attributes["coordinates"] = " ".join(loaded.coordinates)
        if "column" in loaded.coordinates and len(loaded.coordinates["column"].values) <= 10_000:
            attributes["columns"] = list(map(str, loaded.coordinates["column"].values[:]))
    settings = {"sample_axis": options.sample_axis, "unstored": options.unstored}
    origin = portable(
        loaded.origin
        | {key: value for key, value in settings.items() if value is not None}
        | {"attrs": portable(loaded.origin.get("attrs", {})), "format_version": FORMAT_VERSION}
        | {"notes": loaded.notes, "warnings": loaded.warnings}
    )
    node.update_attributes(portable(attributes) | {MARK: origin})
    return origin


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


def chunk_shape(length: int | None, sample: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """About a million entries, and many of both rows and columns: blocks may cut either way."""
    size = math.prod(sample)
    rows = min(
        max(CHUNK_ENTRIES // size, min(512, BAND_BYTES // itemsize // size), 1), length or 1 << 14
    )
    chunks = list(sample)
    for axis, side in enumerate(sample):
        chunks[axis] = min(max(CHUNK_ENTRIES // rows // math.prod(sample[axis + 1 :]), 1), side)
        if chunks[axis] > 1:
            break
    return (rows, *chunks)
