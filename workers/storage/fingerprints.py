"""Tells whether what lies at a location has changed."""

import hashlib
import os

from workers.storage import locations
from workers.storage.locations import Roots


def fingerprint(location: str, roots: Roots, movable: bool = False) -> str:
    """Changes when any file at the location does; unless `movable`, also when they are moved."""
    digest = hashlib.sha256()
    if locations.is_web(location):
        from workers.storage.web import validators

        digest.update(validators(location, roots).encode())
    elif locations.is_remote(location):
        for name, info in sorted(
            locations.filesystem(location).find(location, detail=True).items()
        ):
            digest.update(
                f"{name} {info['size']} {info.get('ETag') or info.get('etag')}\n".encode()
            )
    else:
        walk = sorted(os.walk(location)) if os.path.isdir(location) else [("", [], [location])]
        for path in (
            os.path.join(folder, name) for folder, _, names in walk for name in sorted(names)
        ):
            status = os.stat(path) if os.path.exists(path) else os.lstat(path)
            path = path.removeprefix(location) if movable else path
            digest.update(os.fsencode(f"{path} {status.st_size} {status.st_mtime_ns}\n"))
    return digest.hexdigest()
