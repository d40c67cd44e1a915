"""Locations: absolute paths and URLs, and the roots that they must stay inside.

Every location is spelled with forward slashes, on Windows too.
"""

import contextlib
import functools
import ipaddress
import os
import re
import shutil
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import fsspec

from lrcore.errors import InputError
from workers.errors import Forbidden, Undeletable
from workers.storage.buckets import Key

Roots = tuple[str, ...] | None  # None allows everything that the process can reach.
# A key may hold any sign. What reads as a query is refused, since it may be a credential.
_S3 = re.compile(r"s3://[a-z0-9][a-z0-9._\-]*(/(?!.*\?.*=)[^\\]*)?")
_BUCKET = re.compile(r"(gs|az)://[a-z0-9][a-z0-9._\-]*(/[^?#*\[\]\\]*)?")
_WEB = re.compile(r"https?://[a-z0-9][a-z0-9.\-]*(:\d{1,5})?(/[^?#;\\]*)?")
_EXTRAS = {"s3": "s3", "gs": "gcs", "az": "azure"}


def is_remote(location: str) -> bool:
    return "://" in location


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def is_s3(location: str) -> bool:
    return location.startswith("s3://")


def is_writable(location: str) -> bool:
    return not is_remote(location) or is_s3(location)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def resolve(location: str | os.PathLike[str], roots: Roots = None) -> str:
    """The one spelling of a location. A relative one starts at the first root."""
    text = os.fspath(location)
    if not text or not text.isprintable() or len(text.encode()) > 1024:
        raise InputError("A location is empty, too long or unprintable. Give a path or a URL.")
    if roots and is_remote(roots[0]) and not (is_remote(text) or os.path.isabs(text)):
        text = f"{roots[0]}/{text}"
    if "::" in text or is_remote(text):
        resolved = _plain_url(text)
    else:
        resolved = _forward(os.path.realpath(os.path.join(roots[0], text) if roots else text))
        if max(map(len, os.fsencode(resolved).split(b"/"))) > 200:
            raise InputError("A name in the location is over 200 bytes long. Shorten it.")
    if roots is not None and not inside_any(resolved, roots):
        raise Forbidden(
            f"{text} is outside the data root. Give a location inside it, "
            "or have the service started with --allow for that place."
        )
    return resolved


def _plain_url(text: str) -> str:
    rest = text.partition("://")[2].rstrip("/")
    parts = (unquote(unquote(rest)).replace("\\", "/") if is_web(text) else rest).split("/")
    if (
        "::" in text
        or not any(form.fullmatch(text) for form in (_S3, _BUCKET, _WEB))
        or {"", ".", ".."} & set(parts)
    ):
        # The text is not repeated: a URL of another form may hold credentials.
        raise Forbidden(
            "The only URLs allowed are plain s3://, gs://, az://, https:// and http:// ones, such "
            "as s3://bucket/path. Credentials come from the environment, never from the location."
        )
    return text.rstrip("/")


def _forward(path: str) -> str:
    return path.replace(os.path.sep, "/")


def relative(location: str, start: str) -> str:
    """So that a link between two local folders survives their being moved together."""
    if is_remote(location) or is_remote(start):
        return location
    try:
        return _forward(os.path.relpath(location, start))
    except ValueError:  # They are on different drives.
        return location


def inside(location: str, outer: str) -> bool:
    location, outer = (
        one if is_remote(one) else _forward(os.path.normcase(one)) for one in (location, outer)
    )
    return location == outer or location.startswith(outer.rstrip("/") + "/")


def inside_any(location: str, roots: Sequence[str]) -> bool:
    return any(inside(location, root) for root in roots)


def overlap(first: str, second: str) -> bool:
    return inside(first, second) or inside(second, first)


def filesystem(location: str) -> fsspec.AbstractFileSystem:
    if not is_remote(location):
        return fsspec.filesystem("file", auto_mkdir=False)
    if is_web(location):
        raise InputError(f"{location} is behind HTTP, so it can only be a job's input or mask.")
    scheme = location.partition("://")[0]
    try:
        return fsspec.filesystem(scheme, **storage_options(location))
    except ImportError as error:
        raise InputError(
            f"{scheme}:// locations need lrcore's `{_EXTRAS[scheme]}` extra. Install it."
        ) from error


def storage_options(location: str) -> dict[str, Any]:
    # Other processes write here too, so listings must never be remembered.
    options: dict[str, Any] = {"use_listings_cache": False}
    if is_s3(location) and not fsspec.config.conf.get("s3"):
        settings = tuple(item for item in sorted(os.environ.items()) if item[0].startswith("AWS_"))
        options |= {} if _has_aws_credentials(settings) else {"anon": True}
    return options


@functools.cache
def _has_aws_credentials(settings: tuple[Any, ...]) -> bool:
    import botocore.session

    return botocore.session.get_session().get_credentials() is not None


def key(location: str) -> Key:
    return Key(filesystem(location), location)


def exists(location: str) -> bool:
    """In a bucket, a folder exists only if it holds an object."""
    return bool(
        key(location).exists() if is_s3(location) else filesystem(location).exists(location)
    )


def is_file(location: str) -> bool:
    return bool(key(location).head() if is_s3(location) else filesystem(location).isfile(location))


def is_folder(location: str) -> bool:
    return bool(
        key(location).is_folder() if is_s3(location) else filesystem(location).isdir(location)
    )


def names_in(folder: str) -> list[str]:
    return key(folder).children() if is_s3(folder) else sorted(os.listdir(folder))


def remove(location: str) -> None:
    """Remove a file or a tree, if it is there."""
    if is_remote(location):
        return key(location).delete() if is_file(location) else key(location).clear()
    for _ in range(3):  # A late task may still add a file.
        if os.path.isdir(location) and not os.path.islink(location):
            shutil.rmtree(location, ignore_errors=True)
        elif os.path.lexists(location):
            os.unlink(location)
        else:
            return
    if os.path.lexists(location):
        raise Undeletable(location)


def tidy(location: str) -> None:
    """Remove what nothing will read again. If it stays, it only takes up room."""
    with contextlib.suppress(Undeletable):
        remove(location)
