"""How a result knows the file that it came from, so that an export can mend a copy of it."""

import hashlib
from pathlib import Path
from typing import Any

from workers.importing.formats import PARQUET, TEXT, suffix_of
from workers.importing.loaded import Options

FORMAT_VERSION = 1
# The kinds of file that can be mended, by their suffixes.
KINDS = {
    suffix[1:]: kind
    for kind, suffixes in (
        ("text", TEXT),
        ("workbook", ".xlsx .xlsm"),
        ("parquet", PARQUET),
        ("anndata", ".h5ad"),
    )
    for suffix in suffixes.split()
}


def record_of(location: str, path: Path, options: Options) -> dict[str, Any] | None:
    """`path` is the file at `location`, or a copy that was fetched from there."""
    if suffix_of(location) not in KINDS or not path.is_file() or options.variables[1:]:
        return None
    return {
        "format_version": FORMAT_VERSION,
        "location": location,
        "size": path.stat().st_size,
        "sha256": _digest(path),
        "options": options._replace(features=())._asdict(),
    }


def is_recorded(path: Path, record: dict[str, Any]) -> bool:
    """By its contents, so it may have been moved or copied since."""
    is_alike = path.is_file() and path.stat().st_size == record["size"]
    return is_alike and _digest(path) == record["sha256"]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
