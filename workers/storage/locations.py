"""Locations: absolute local paths and s3:// URLs, and the roots that they must stay inside."""

import hashlib
import os
import re
import shutil
from collections.abc import Sequence
from typing import Any

import fsspec

from lrcore.errors import InputError
from workers.errors import Forbidden

Roots = tuple[str, ...] | None  # None allows everything that the process can reach.
_S3 = re.compile(r"s3://[a-z0-9][a-z0-9.\-]*(/[^?#*\[\]\\]*)?")


def is_remote(location: str) -> bool:
    return location.startswith("s3://")


def resolve(location: str | os.PathLike[str], roots: Roots = None) -> str:
    """The one spelling of a location. A relative one starts at the first root."""
    text = os.fspath(location)
    if not text or not text.isprintable() or len(text.encode()) > 1024:
        raise InputError(
            "A location is empty, too long or unprintable. Give a path or an s3:// URL."
        )
    if "::" in text or "://" in text:
        # The text is not repeated: a URL of another form may hold credentials.
        parts = text[5:].rstrip("/").split("/")
        if "::" in text or not _S3.fullmatch(text) or {"", ".", ".."} & set(parts):
            raise Forbidden(
                "The only URLs allowed are plain ones like s3://bucket/path. "
                "Credentials come from the environment, never from the location."
            )
        resolved = text.rstrip("/")
    else:
        resolved = os.path.realpath(os.path.join(roots[0], text) if roots else text)
        if max(map(len, os.fsencode(resolved).split(b"/"))) > 200:
            raise InputError("A name in the location is over 200 bytes long. Shorten it.")
    if roots is not None and not inside_any(resolved, roots):
        raise Forbidden(
            f"{text} is outside the data root. Give a location inside it, "
            "or have the service started with --allow for that place."
        )
    return resolved


def relative(location: str, start: str) -> str:
    """So that a link between two local folders survives their being moved together."""
    return location if is_remote(location) or is_remote(start) else os.path.relpath(location, start)


def inside(location: str, outer: str) -> bool:
    return location == outer or location.startswith(outer.rstrip("/") + "/")


def inside_any(location: str, roots: Sequence[str]) -> bool:
    return any(inside(location, root) for root in roots)


def overlap(first: str, second: str) -> bool:
    return inside(first, second) or inside(second, first)


def filesystem(location: str) -> Any:
    if not is_remote(location):
        return fsspec.filesystem("file", auto_mkdir=False)
    try:
        # Other processes write here too, so listings must never be remembered.
        return fsspec.filesystem("s3", use_listings_cache=False)
    except ImportError as error:
        raise InputError("s3:// locations need s3fs. Install lrcore's `s3` extra.") from error


def exists(location: str) -> bool:
    return bool(filesystem(location).exists(location))


def remove(location: str) -> None:
    """Remove a file or a tree, if it is there."""
    files = filesystem(location)
    if is_remote(location):
        if found := files.find(location):
            files.rm(found)
    elif os.path.isdir(location) and not os.path.islink(location):
        shutil.rmtree(location, ignore_errors=True)
    elif os.path.lexists(location):
        os.unlink(location)


def fingerprint(location: str, movable: bool = False) -> str:
    """Changes when any file at the location does; unless `movable`, also when they are moved."""
    digest = hashlib.sha256()
    if is_remote(location):
        for name, info in sorted(filesystem(location).find(location, detail=True).items()):
            digest.update(f"{name} {info['size']} {info.get('ETag')}\n".encode())
        return digest.hexdigest()
    walk = sorted(os.walk(location)) if os.path.isdir(location) else [("", [], [location])]
    for folder, _, names in walk:
        for name in sorted(names):
            path = os.path.join(folder, name)
            status = os.stat(path) if os.path.exists(path) else os.lstat(path)
            path = path.removeprefix(location) if movable else path
            digest.update(os.fsencode(f"{path} {status.st_size} {status.st_mtime_ns}\n"))
    return digest.hexdigest()
