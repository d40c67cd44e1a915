"""An array or a group within a store, as a location that is cheap to send to a worker."""

import errno
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from lrcore.engine.blocks import Array
from lrcore.errors import InputError
from workers.storage import locations
from workers.storage.locations import Roots
from workers.storage.opening import open_node
from workers.storage.patience import is_passing, patiently, unavailable
from workers.storage.unfolding import Box

LABELS = "labels"  # A lone array has no siblings, so `convert` keeps its coordinates in this group.
MARK = "lrcore_convert"  # The attribute in which `convert` says where an array came from.


@dataclass(frozen=True)
class Stored:
    location: str
    path: str
    roots: Roots

    def open(self, member: str = "") -> Any:
        return open_node(self.location, self.roots, f"{self.path}/{member}".strip("/"))

    @property
    def own_location(self) -> str:
        """Of its own files: other variables of the same group are free to change."""
        own = f"{self.location}/{self.path}"
        is_folder = self.path and (locations.is_web(own) or locations.exists(own))
        return own if is_folder else self.location

    def parent(self) -> "Stored | None":
        return (
            Stored(self.location, self.path.rpartition("/")[0], self.roots) if self.path else None
        )

    def coordinates(self) -> "Stored":
        """The group that holds this array's coordinates, if it has any."""
        return self.parent() or Stored(self.location, LABELS, self.roots)

    def read(self, array: zarr.Array, box: Box) -> Array:
        return patiently(self._read, array, box)

    def _read(self, array: zarr.Array, box: Box) -> Array:
        try:
            return np.asarray(array[box])
        except (InputError, MemoryError):
            raise
        except PermissionError as error:  # Such as credentials that have run out.
            raise unavailable(error) from error
        except Exception as error:  # Each codec has errors of its own.
            if is_passing(error):
                raise
            if isinstance(error, TimeoutError):
                raise OSError(errno.ETIMEDOUT, f"Reading {self.location} timed out") from error
            raise InputError(
                f"Chunk {_broken_chunk(array, box)} of {self.location} cannot be read "
                f"({type(error).__name__}: {error}). Restore it, or write the array again."
            ) from error


def _broken_chunk(array: zarr.Array, box: Box) -> str:
    sizes = array.shards or array.chunks
    ranges = (range(s.start // n, -(-s.stop // n)) for s, n in zip(box, sizes, strict=True))
    for index in itertools.product(*ranges):
        try:
            array[tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, sizes, strict=True))]
        except Exception:
            return f"{array.path}/{array.metadata.encode_chunk_key(index)}".lstrip("/")
    return "(unknown)"
