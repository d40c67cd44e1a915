"""Zarr in a bucket. Zarr's own store takes names for patterns, and folder markers for members."""

import asyncio
from collections.abc import AsyncIterator

from zarr.storage import FsspecStore

from workers.storage import locations
from workers.storage.buckets import Key


class BucketStore(FsspecStore):
    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread(lambda: self._at(key).delete())

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        await asyncio.to_thread(lambda: self._at(prefix).clear())

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(lambda: self._at(prefix).children()):
            yield name

    def _at(self, name: str) -> Key:
        return locations.key(f"s3://{self.path}/{name}".rstrip("/"))


def zarr_store(location: str, read_only: bool = False) -> FsspecStore | str:
    """What to hand to Zarr for a location that may be in a bucket."""
    if not locations.is_remote(location):
        return location
    locations.filesystem(location)  # It names the extra that is missing.
    kind = BucketStore if locations.is_s3(location) else FsspecStore
    return kind.from_url(location, locations.storage_options(location), read_only)
