"""Objects in S3, handled by what S3 promises and no more.

A key is opaque text, which fsspec's `rm` and `copy` would take for a pattern. A folder is only the
start of some keys: it may have a marker, an object whose key ends in a slash, and some servers go
on listing it once it is empty. A delete may be refused for single keys, in a reply of 200.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from workers.errors import Undeletable

AT_ONCE = 32  # Copies.
MOST_DELETED = 1000  # In one request; S3's limit.
_FOLDER_TYPES = ("application/x-directory", "httpd/unix-directory")


@dataclass(frozen=True)
class Key:
    """A key, and the start of those below it. Names are what follows that start."""

    files: Any  # An s3fs.S3FileSystem, for its credentials and its errors.
    location: str

    def __truediv__(self, name: str) -> "Key":
        return Key(self.files, f"{self.location}/{name}")

    def head(self) -> dict[str, Any] | None:
        """Of the object with this very key."""
        with contextlib.suppress(FileNotFoundError):
            found = self._key and self._call("head_object", Key=self._key)
            if found and (found["ContentLength"] or found.get("ContentType") not in _FOLDER_TYPES):
                return dict(found)
        return None

    def exists(self) -> bool:
        """Whether there is an object here or below. Markers do not count."""
        return bool(self.head()) or any(not is_marker(name) for name, _ in self.below(page=20))

    def is_folder(self) -> bool:
        pages = self._pages(Delimiter="/", MaxKeys=1)
        return any(page.get("Contents") or page.get("CommonPrefixes") for page in pages)

    def below(self, page: int = 1000) -> Iterator[tuple[str, dict[str, Any]]]:
        """The name and the entry of every object and marker."""
        for found in self._pages(MaxKeys=page):
            for entry in found.get("Contents", ()):
                yield entry["Key"].removeprefix(self._start), entry

    def objects(self) -> list[str]:
        return [name for name, _ in self.below() if not is_marker(name)]

    def children(self) -> list[str]:
        """The names of the objects and folders directly below."""
        keys = (
            entry[field]
            for page in self._pages(Delimiter="/")
            for group, field in (("Contents", "Key"), ("CommonPrefixes", "Prefix"))
            for entry in page.get(group, ())
        )
        return sorted({key.removeprefix(self._start).rstrip("/") for key in keys} - {""})

    def copy_to(self, target: "Key", names: Collection[str]) -> None:
        """Even at a fault, no copy is still under way when this ends."""

        def copy(name: str) -> None:
            self.files.cp_file((self / name).location, (target / name).location)

        with ThreadPoolExecutor(AT_ONCE) as pool:
            list(pool.map(copy, names))

    def delete(self) -> None:
        """The object with this very key."""
        if self.head():
            self._insist(lambda: self._call("delete_object", Key=self._key), self.head)

    def clear(self, keeping: Collection[str] = ()) -> None:
        """Delete what lies below. A marker that will not go does no harm, and is left."""
        kept = {*keeping, *(folder for name in keeping for folder in _folders_above(name))}
        names = [name for name, _ in self.below() if name not in kept]
        # Zarr reads an absent chunk as zeros, so no array may outlast any of its chunks.
        metadata = {name for name in names if name.rpartition("/")[2] == "zarr.json"}
        if metadata:
            self._insist(lambda: self._delete(metadata), lambda: metadata & set(self.objects()))
        if rest := [name for name in names if name not in metadata and not is_marker(name)]:
            self._insist(lambda: self._delete(rest), lambda: set(rest) & set(self.objects()))
        with contextlib.suppress(OSError):
            self._delete(sorted(filter(is_marker, names), reverse=True))

    def _insist(self, delete: Callable[[], object], remains: Callable[[], object]) -> None:
        for _ in range(3):
            with contextlib.suppress(PermissionError, FileNotFoundError):
                delete()
            if not remains():
                return
        raise Undeletable(self.location)

    def _delete(self, names: Collection[str]) -> None:
        keys = [{"Key": self._start + name} for name in names]
        for first in range(0, len(keys), MOST_DELETED):
            batch = keys[first : first + MOST_DELETED]
            self._call("delete_objects", Delete={"Objects": batch, "Quiet": True})

    def _pages(self, **query: Any) -> Iterator[dict[str, Any]]:
        with contextlib.suppress(FileNotFoundError):  # There is no such bucket.
            while True:
                yield (page := self._call("list_objects_v2", Prefix=self._start, **query))
                if not page.get("IsTruncated"):
                    return
                query["ContinuationToken"] = page["NextContinuationToken"]

    def _call(self, operation: str, **arguments: Any) -> Any:
        bucket = self.location.split("/")[2]
        return self.files.call_s3(operation, Bucket=bucket, **self.files.req_kw, **arguments)

    @property
    def _key(self) -> str:
        return self.location.removeprefix("s3://").partition("/")[2]

    @property
    def _start(self) -> str:
        return self._key and f"{self._key}/"


def is_marker(name: str) -> bool:
    return not name or name.endswith("/")


def _folders_above(name: str) -> list[str]:
    return ["", *(name[: at + 1] for at, sign in enumerate(name) if sign == "/")]
