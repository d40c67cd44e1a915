"""A job's working folder beside its output, and the step from there to a published result."""

import contextlib
import os
import secrets
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import DTypeLike

from lrcore.engine.blocks import Array, Sliceable, cut
from lrcore.errors import Cancelled, InputError
from workers.errors import Conflict
from workers.storage import locations, results
from workers.storage.durability import sync, sync_tree, writing
from workers.storage.patience import patiently
from workers.storage.small_arrays import CHUNK_ENTRIES, plain_array

SUFFIX = ".lrcore-work"
ROOT_METADATA = "zarr.json"
SHORT_VECTOR = 1 << 15
COPIES = 256  # Of objects, that are repeated together after a fault.
# What the file `publishing` says. In a bucket its end is written, since a delete may be refused.
REPLACING, ADDING, SETTLED = b"", b"adding", b"settled"


class Attempt(NamedTuple):
    """One run of a job. Its tasks stop, and write no more, once its marker is gone."""

    folder: str
    token: str

    @property
    def marker(self) -> str:
        return f"{self.folder}/alive/{self.token}"

    @property
    def staging(self) -> str:
        return f"{self.folder}/scratch/{self.token}/result"

    def scratch(self, name: str) -> str:
        return f"{self.folder}/scratch/{self.token}/{name}"

    def check(self) -> None:
        if not patiently(locations.exists, self.marker):
            raise Cancelled(
                f"{self.folder} has gone, or the workers do not see the same storage as the caller."
            )

    def save(self, name: str, array: Array) -> str:
        """Store an array of state; returns its name within the workspace."""
        name = f"state/{self.token}-{name}.npy"
        with writing(f"{self.folder}/{name}") as file:
            np.save(file, array, allow_pickle=False)
        return name

    def put(self, name: str, array: Array) -> None:
        """Store an array that no checkpoint needs."""
        with writing(self.scratch(f"{name}.npy")) as file:
            np.save(file, array, allow_pickle=False)

    def get(self, name: str) -> Array:
        return self.load(f"scratch/{self.token}/{name}.npy")

    def new_array(
        self, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: DTypeLike, fill: float = 0
    ) -> Sliceable:
        """One that no checkpoint needs, and that tasks read and write by parts."""
        return plain_array(
            self.scratch(f"array-{secrets.token_hex(4)}"), shape, chunks, dtype, fill
        )

    def sendable(self, vector: Sliceable) -> Any:
        """For a vector that many tasks index: a long one is stored, and each reads its own part."""
        if not isinstance(vector, np.ndarray) or len(vector) <= SHORT_VECTOR:
            return vector
        if vector.strides == (0,):  # All one value, so no chunk need be written.
            return self.new_array(vector.shape, (CHUNK_ENTRIES,), vector.dtype, vector[0])
        stored = self.new_array(vector.shape, (SHORT_VECTOR,), vector.dtype)
        stored[:] = vector
        return stored

    def load(self, name: str) -> Array:
        with locations.filesystem(self.folder).open(f"{self.folder}/{name}", "rb") as file:
            return np.asarray(np.load(getattr(file, "f", file), allow_pickle=False))


class Workspace:
    """Named after the output, so that a job run again finds its checkpoint."""

    def __init__(self, output: str):
        parent, _, name = output.rpartition("/")
        self.output = output
        self.folder = f"{parent}/.{name}{SUFFIX}"
        self.checkpoint = f"{self.folder}/checkpoint.npz"
        self.input = f"{self.folder}/input"  # For an input that the job converts.
        self._displaced = f"{self.folder}/displaced"
        self._publishing = f"{self.folder}/publishing"
        self._files = locations.filesystem(output)
        self._lock: FileLock | None = None
        self.is_claimed = False

    def claim(self) -> None:
        """Take the folder over from any earlier run, and undo a publication that it cut short."""
        if not locations.is_remote(self.folder):
            if os.path.islink(self.folder):
                raise Conflict(f"{self.folder} is a link, where a working folder goes. Remove it.")
            try:
                os.makedirs(self.folder, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"Nothing can be written at {self.output} ({error.strerror}). Choose another."
                ) from error
            for entry in os.scandir(self.folder):
                if entry.is_symlink():
                    os.unlink(entry)
            self._lock = FileLock(f"{self.folder}/lock", thread_local=False)
            try:
                self._lock.acquire(blocking=False)
            except Timeout:
                raise Conflict(f"Another job is writing {self.output}. Wait for it.") from None
        self.is_claimed = True
        self.stop_tasks()
        self._recover()
        locations.tidy(f"{self.folder}/scratch")

    def begin(self) -> Attempt:
        attempt = Attempt(self.folder, secrets.token_hex(4))
        if not locations.is_remote(self.folder):
            for name in ("alive", "state", f"scratch/{attempt.token}"):
                os.makedirs(f"{self.folder}/{name}", exist_ok=True)
        self._files.pipe_file(attempt.marker, b"")
        return attempt

    def stop_tasks(self) -> None:
        locations.tidy(f"{self.folder}/alive")

    def check_output(self, overwrite: bool) -> None:
        """Before the folder is claimed. A publication that was cut short will be undone then."""
        if self._publication() == SETTLED:
            results.check_output(self.output, overwrite)

    def hand_over_input(self, attempt: Attempt) -> None:
        self._move(self.input, f"{attempt.staging}/{results.KEPT_INPUT}")

    def publish(self, attempt: Attempt, overwrite: bool) -> None:
        attempt.check()
        replacing = patiently(results.check_output, self.output, overwrite)
        sync_tree(attempt.staging)
        if locations.is_remote(self.output):
            self._publish_by_copying(attempt.staging, replacing)
            return
        if replacing:
            locations.remove(self._displaced)
            self._files.pipe_file(self._publishing, REPLACING)
            sync([self._publishing, self.folder])
            self._move(self.output, self._displaced)
        self._move(attempt.staging, self.output)
        sync([self.output.rpartition("/")[0] or "/"])

    def _publish_by_copying(self, staging: str, replacing: bool) -> None:
        """The old result is touched only once its copy is whole. The last step publishes."""
        if replacing:
            _mirror(self.output, self._displaced)
        patiently(self._files.pipe_file, self._publishing, REPLACING if replacing else ADDING)
        _mirror(staging, self.output)

    def release(self, keep: bool) -> None:
        """Give the folder up. It is removed, unless it is to be kept and can be resumed from."""
        try:
            self._recover()
            if keep and any(map(locations.exists, (self.checkpoint, self.input))):
                locations.tidy(f"{self.folder}/scratch")
                return
            locations.remove(self.checkpoint)  # It must not outlast the files that it names.
            if self._lock:
                self._remove_locked()
            else:
                locations.remove(self.folder)
        finally:
            if self._lock:
                self._lock.release()

    def _remove_locked(self) -> None:
        """Windows and NFS keep a file that is open, so the lock may have to go last."""
        assert self._lock
        for entry in os.scandir(self.folder):
            if entry.name != "lock":
                locations.remove(entry.path)
        try:
            os.unlink(self._lock.lock_file)
            os.rmdir(self.folder)
        except OSError:
            self._lock.release()
            with contextlib.suppress(OSError):
                os.unlink(self._lock.lock_file)
            with contextlib.suppress(OSError):
                os.rmdir(self.folder)

    def _publication(self) -> bytes:
        try:
            return bytes(self._files.cat_file(self._publishing))
        except (FileNotFoundError, NotADirectoryError):
            return SETTLED

    def _recover(self) -> None:
        if (publication := self._publication()) == SETTLED:
            return
        if not locations.exists(f"{self.output}/{ROOT_METADATA}"):
            if publication == REPLACING and locations.exists(f"{self._displaced}/{ROOT_METADATA}"):
                self._move(self._displaced, self.output)
            elif locations.is_remote(self.output):
                locations.key(self.output).clear()
        if locations.is_remote(self.output):
            self._files.pipe_file(self._publishing, SETTLED)
        else:
            locations.remove(self._publishing)
        locations.tidy(self._displaced)

    def _move(self, source: str, target: str) -> None:
        """In a bucket the source stays, and goes with the working folder."""
        if locations.is_remote(source):
            _mirror(source, target)
            return
        with contextlib.suppress(FileNotFoundError):
            os.rmdir(target)  # Windows renames onto nothing, not even an empty folder.
        os.rename(source, target)


def _mirror(source: str, target: str) -> None:
    """Make one Zarr node in a bucket a copy of another. It has no metadata until it is whole."""
    origin, copy = locations.key(source), locations.key(target)
    names = patiently(origin.objects)
    if ROOT_METADATA not in names:
        raise FileNotFoundError(f"{source} has gone. Run the job again.")
    names.remove(ROOT_METADATA)
    patiently((copy / ROOT_METADATA).delete)
    patiently(copy.clear, keeping=names)
    for batch in (*(names[part] for part in cut(len(names), COPIES)), [ROOT_METADATA]):
        patiently(origin.copy_to, copy, batch)
