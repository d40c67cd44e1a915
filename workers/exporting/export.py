"""Picks the writer by the file's suffix. The file appears whole or not at all."""

import contextlib
import os
import secrets
from importlib import import_module
from typing import NamedTuple

from lrcore.errors import InputError
from workers.errors import Conflict
from workers.exporting.part import LISTS, PARTS, Part
from workers.importing.formats import TEXT, suffix_of
from workers.storage.stored_result import StoredResult

TABLES = {
    **{suffix[1:]: "text:write_text" for suffix in TEXT.split()},
    "parquet": "tables:write_parquet",
    "xlsx": "tables:write_workbook",
}
VIDEOS = ("mp4", "mkv", "avi", "mov")
FOR_COMPLEX = ("npy", "h5", "mat")
WRITERS = (
    TABLES
    | {"nc": "arrays:write_netcdf", "npy": "arrays:write_npy", "h5ad": "anndata:write_anndata"}
    | {"mat": "containers:write_mat", "h5": "containers:write_hdf5"}
    | dict.fromkeys(("tif", "tiff"), "arrays:write_tiff")
    | dict.fromkeys(VIDEOS, "video:write_video")
)


class Remarks(NamedTuple):
    notes: list[str]
    warnings: list[str]


def check_export(file: str, part: str, overwrite: bool) -> None:
    """All that can be known without the result."""
    if part not in PARTS:
        raise InputError(f"There is no part {part!r}. Choose from: {', '.join(PARTS)}.")
    known = TABLES if part in LISTS else WRITERS
    if suffix_of(file) not in known and (part, suffix_of(file)) != ("cleaned", "xlsm"):
        listed = [suffix for suffix in known if "." not in suffix]
        raise InputError(
            f"`{part}` cannot be written as {file}. End its name with one of: .{' .'.join(listed)}."
        )
    check_place(file, overwrite)


def check_numbers(file: str, part: str, is_complex: bool) -> None:
    if is_complex and part not in (*LISTS, "changes") and suffix_of(file) not in FOR_COMPLEX:
        raise InputError(
            f"The data is complex, which a .{suffix_of(file)} file cannot hold. "
            f"End the name with one of: .{' .'.join(FOR_COMPLEX)}."
        )


def check_place(file: str, overwrite: bool) -> None:
    if not os.path.isdir(folder := os.path.dirname(file) or "."):
        raise InputError(f"There is no folder {folder}. Make it, or export somewhere else.")
    if os.path.isdir(file) or (os.path.lexists(file) and not overwrite):
        remedy = (
            "Choose another name" if os.path.isdir(file) else "Give --overwrite, or another name"
        )
        raise Conflict(f"{file} exists. {remedy}.")


def export(
    result: StoredResult,
    file: str,
    part: str = "cleaned",
    overwrite: bool = False,
    plain: bool = False,
) -> Remarks:
    """Unless it is to be `plain`, cleaned data in the input's format is a copy of that file."""
    check_export(file, part, overwrite)
    check_numbers(file, part, result.is_complex)
    own, suffix = Part(result, part), suffix_of(file)
    partial = os.path.join(os.path.dirname(file), f".partial-{secrets.token_hex(4)}.{suffix}")
    try:
        if plain or not _mended(own, suffix, partial):
            if suffix not in WRITERS:
                raise InputError(
                    f"Only an .{suffix} input that is still as it was can be written as {file}. "
                    "End the name with .xlsx."
                )
            module, function = WRITERS[suffix].split(":")
            getattr(import_module(f"workers.exporting.{module}"), function)(own, partial)
        os.replace(partial, file)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)
    return Remarks(own.notes, own.warnings)


def _mended(part: Part, suffix: str, path: str) -> bool:
    if part.name != "cleaned" or "file" not in part.origin:
        return False
    from workers.exporting.mending.original import Unmendable, can_mend, mend

    if not can_mend(part, suffix):
        return False
    try:
        mend(part, path)
    except Unmendable as error:
        name = part.origin["file"]["location"].rpartition("/")[2]
        part.notes.clear()
        part.warnings[:] = [
            f"The input {name} {error}, so the export is a plain one: it has the cleaned numbers "
            f"and their labels, but not the file's own form. For that, {error.remedy}."
        ]
        return False
    return True
