"""Gets local files onto the disk, so that what is called done survives a loss of power."""

import asyncio
import contextlib
import errno
import os
import secrets
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from zarr.abc.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore

from workers.storage import locations
from workers.storage.bucket_store import zarr_store


class WriteBehindStore(LocalStore):
    """Sends each chunk on its way to the disk at once, so that the last sync has little to do."""

    async def set(self, key: str, value: Buffer) -> None:
        await super().set(key, value)
        await asyncio.to_thread(_start_writing_back, self.root / key)


def write_behind(location: str) -> FsspecStore | WriteBehindStore:
    """The store for much output that will be synced. A bucket needs no sync."""
    store = zarr_store(location)
    return WriteBehindStore(store) if isinstance(store, str) else store


def _start_writing_back(path: Path) -> None:
    """Only advice, which Linux follows without waiting. Errors are left for the sync to report."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextlib.contextmanager
def writing(location: str, durable: bool = False) -> Any:
    """A file that appears whole or not at all."""
    if locations.is_remote(location):
        with locations.filesystem(location).open(location, "wb") as file:
            yield file
        return
    partial = f"{location}.{secrets.token_hex(4)}.partial"
    with open(partial, "wb") as file:
        yield file
    sync([partial] if durable else [])
    os.replace(partial, location)
    sync([os.path.dirname(location)] if durable else [])


def sync_tree(location: str) -> None:
    if not locations.is_remote(location):
        sync(
            os.path.join(folder, name)
            for folder, _, names in os.walk(location)
            for name in (*names, "")
        )


def sync(paths: Iterable[str]) -> None:
    """Files and folders. An object store has an object safe once it has taken it."""
    local = [path for path in paths if not locations.is_remote(path)]
    if len(local) < 4:
        list(map(_sync, local))
        return
    with ThreadPoolExecutor(16) as pool:  # The disk then commits them together.
        list(pool.map(_sync, local))


def _sync(path: str) -> None:
    if os.name == "nt" and os.path.isdir(path):
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot.
            raise
    finally:
        os.close(descriptor)
