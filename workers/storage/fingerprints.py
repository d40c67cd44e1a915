"""Tells whether what lies at a location has changed."""

import hashlib
import os

from workers.storage import locations
from workers.storage.buckets import is_marker
from workers.storage.locations import Roots


def fingerprint(location: str, roots: Roots, movable: bool = False, is_file: bool = False) -> str:
    """Changes when any file at the location does; unless `movable`, also when they are moved.

    HTTP cannot tell a file from a store, so `is_file` says which is meant.
    """
    if locations.is_remote(location) and not locations.is_web(location):
        return _of_objects(location, markers=False)
    digest = hashlib.sha256()
    if locations.is_web(location):
        from workers.storage.web import validators

        digest.update(validators(location, roots, is_file).encode())
    else:
        walk = sorted(os.walk(location)) if os.path.isdir(location) else [("", [], [location])]
        for path in (
            os.path.join(folder, name) for folder, _, names in walk for name in sorted(names)
        ):
            status = os.stat(path) if os.path.exists(path) else os.lstat(path)
            path = path.removeprefix(location) if movable else path
            digest.update(os.fsencode(f"{path} {status.st_size} {status.st_mtime_ns}\n"))
    return digest.hexdigest()


def is_unchanged(location: str, roots: Roots, stamp: str) -> bool:
    """By a result's stamp. Earlier releases counted a bucket's folder markers, and asked a web
    server about a version 2 group as if it were a file."""
    if stamp == fingerprint(location, roots, movable=True):
        return True
    if locations.is_web(location):
        return stamp == fingerprint(location, roots, is_file=True)
    return locations.is_remote(location) and stamp == _of_objects(location, markers=True)


def _of_objects(location: str, markers: bool) -> str:
    if locations.is_s3(location):
        key, path = locations.key(location), location.removeprefix("s3://")
        found = {f"{path}/{name}": (one["Size"], one.get("ETag")) for name, one in key.below()}
        if own := key.head():
            found[path] = own["ContentLength"], own.get("ETag")
    else:
        listed = locations.filesystem(location).find(location, detail=True).items()
        found = {name: (one["size"], one.get("ETag") or one.get("etag")) for name, one in listed}
    digest = hashlib.sha256()
    for name, (size, tag) in sorted(found.items()):
        if markers or not is_marker(name):
            digest.update(f"{name} {size} {tag}\n".encode())
    return digest.hexdigest()
