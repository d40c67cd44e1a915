"""Picks the writer by the file's suffix. The file appears whole or not at all."""

import contextlib
import os
import secrets
from importlib import import_module

from lrcore.errors import InputError
from workers.errors import Conflict
from workers.exporting.part import PARTS, Part
from workers.storage.stored_result import StoredResult

TABLES = {
    "csv": "text:write_text",
    "tsv": "text:write_text",
    "parquet": "tables:write_parquet",
    "xlsx": "tables:write_workbook",
}
VIDEOS = ("mp4", "mkv", "avi", "mov")
WRITERS = (
    TABLES
    | {"nc": "arrays:write_netcdf", "npy": "arrays:write_npy"}
    | dict.fromkeys(("tif", "tiff"), "arrays:write_tiff")
    | dict.fromkeys(VIDEOS, "video:write_video")
)


def suffix_of(file: str) -> str:
    return os.path.splitext(file)[1][1:].lower()


def check_export(file: str, part: str, overwrite: bool) -> None:
    """All that can be known without the result."""
    if part not in PARTS:
        raise InputError(f"There is no part {part!r}. Choose from: {', '.join(PARTS)}.")
    known = TABLES if part == "anomalies" else WRITERS
    if suffix_of(file) not in known:
        raise InputError(
            f"`{part}` cannot be written as {file}. End its name with one of: .{' .'.join(known)}."
        )
    check_place(file, overwrite)


def check_place(file: str, overwrite: bool) -> None:
    if not os.path.isdir(folder := os.path.dirname(file) or "."):
        raise InputError(f"There is no folder {folder}. Make it, or export somewhere else.")
    if os.path.isdir(file) or (os.path.lexists(file) and not overwrite):
        remedy = (
            "Choose another name" if os.path.isdir(file) else "Give --overwrite, or another name"
        )
        raise Conflict(f"{file} exists. {remedy}.")


def export(result: StoredResult, file: str, part: str = "cleaned", overwrite: bool = False) -> None:
    check_export(file, part, overwrite)
    module, function = WRITERS[suffix_of(file)].split(":")
    write = getattr(import_module(f"workers.exporting.{module}"), function)
    partial = os.path.join(
        os.path.dirname(file), f".partial-{secrets.token_hex(4)}.{suffix_of(file)}"
    )
    try:
        write(Part(result, part), partial)
        os.replace(partial, file)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)
