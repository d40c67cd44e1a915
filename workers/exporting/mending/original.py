"""Finds the file that a result came from, and has the writer of its kind mend a copy."""

import contextlib
import os
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from lrcore.errors import InputError
from workers.exporting.mending.edits import Unmendable as Unmendable
from workers.exporting.part import Part
from workers.importing import originals
from workers.importing.conversion import local_copy
from workers.importing.formats import suffix_of
from workers.importing.loaded import Options
from workers.storage import locations


def can_mend(part: Part, suffix: str) -> bool:
    """Whether a file with that suffix can be a copy of the input."""
    own = suffix_of(part.origin["file"]["location"])
    kind = originals.KINDS.get(own)
    if kind == "text" and suffix.startswith("tsv") and not own.startswith("tsv"):
        return bool(part.origin.get("table", {}).get("separator") == "\t")
    # Excel opens neither kind of workbook under the other's suffix.
    return own == suffix if kind == "workbook" else kind == originals.KINDS.get(suffix, "")


def mend(part: Part, path: str) -> None:
    record = part.origin["file"]
    if record["format_version"] > originals.FORMAT_VERSION:
        raise Unmendable("was read by a later release of lrcore", "upgrade")
    kind = originals.KINDS[suffix_of(record["location"])]
    write = import_module(f"workers.exporting.mending.{kind}").mend
    given = {name: record["options"].get(name) for name in Options._fields}
    # A projection keeps the empty columns that its basis has.
    names = part.layout.labels(1).values() if part.result.summary["kind"] == "project" else ()
    options = Options(**given)._replace(features=tuple(map(str, next(iter(names), ())[:])))
    with _found(part) as original:
        before = _stamp(original)
        write(part, original, options, path)
        if _stamp(original) != before:
            raise Unmendable("changed while it was being copied", "run the job again")


@contextlib.contextmanager
def _found(part: Part) -> Iterator[Path]:
    """Where it lay; or, since it may have moved with the result, as it was named or beside that."""
    record, result = part.origin["file"], part.result
    beside = f"{result.location.rpartition('/')[0]}/{record['location'].rpartition('/')[2]}"
    for place in dict.fromkeys([record["location"], result.described["request"]["input"], beside]):
        with contextlib.ExitStack() as stack:
            try:
                location = locations.resolve(place, result.roots)
                if suffix_of(location) != suffix_of(record["location"]):
                    continue
                path = stack.enter_context(local_copy(location, result.roots))
                if not originals.is_recorded(path, record):
                    continue
            except (InputError, OSError):
                continue
            yield path
            return
    raise Unmendable(
        "has changed or gone since the job read it", "put it back, or run the job again"
    )


def _stamp(path: Path) -> tuple[int, int, int]:
    status = os.stat(path)
    return status.st_ino, status.st_size, status.st_mtime_ns
