"""Lists the data root, and adds files to it: whole or not at all, and never in another's place."""

import contextlib
import itertools
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from typing import IO

from lrcore.errors import InputError
from service.models import File
from service.problems import Refusal
from service.reserved import check_not_reserved
from service.settings import Settings
from workers.errors import Conflict, Forbidden
from workers.importing.formats import FORMATS, kind_of
from workers.storage import locations, results
from workers.storage.opening import METADATA

ARRIVING = ".lrcore-upload-"


class DataRoot:
    def __init__(self, settings: Settings):
        self.root, self._private = settings.roots[0], locations.resolve(settings.state_dir)
        self._files = locations.filesystem(self.root)

    def place(self, path: str) -> str:
        """Hidden names are the service's own: working folders, and uploads under way."""
        if any(part.startswith(".") for part in path.replace("\\", "/").split("/")):
            raise Forbidden("No part of a name may begin with a dot. Give a plain name.")
        joined = f"{self.root}/{path}" if locations.is_remote(self.root) else path or "."
        location = locations.resolve(joined, (self.root,))
        if locations.inside(location, self._private):
            raise Forbidden(f"{path} is the service's own. Give another name.")
        return location

    def listing(self, folder: str, after: str, count: int) -> list[File]:
        location, found = self.place(folder), []
        if location != self.root and not locations.is_folder(location):
            raise Refusal(404, f"There is no folder {folder!r}. List the one above it.")
        for name in (name for name in locations.names_in(location) if name > after):
            with contextlib.suppress(InputError, OSError):
                found.append(self.describe(f"{folder.rstrip('/')}/{name}" if folder else name))
            if len(found) == count:
                break
        return found

    def describe(self, path: str) -> File:
        location, name = self.place(path), path.rpartition("/")[2]
        if not locations.is_file(location) and locations.is_folder(location):
            kind = (
                "result"
                if results.describe(location)
                else "zarr"
                if self._is_store(location)
                else "folder"
            )
            return File(name=name, path=path, kind=kind, size=None)
        kind = _kind_of_file(name) or "other"
        return File(name=name, path=path, kind=kind, size=self._files.size(location))

    def _is_store(self, location: str) -> bool:
        return any(locations.exists(f"{location}/{name}") for name in METADATA)

    def free_name(self, stem: str, suffix: str, taken: set[str]) -> str:
        names = (f"{stem}{f'-{k}' if k > 1 else ''}{suffix}" for k in itertools.count(1))
        return next(
            name
            for name in names
            if not (locations.exists(place := self.place(name)) or place in taken)
        )

    def vacancy(self, path: str, claimed: set[str]) -> str:
        """Where a new file may go. `claimed` are the outputs of live jobs."""
        location = self.place(path)
        is_link = os.path.islink(os.path.join(self.root, path))
        if is_link or locations.exists(location) or locations.is_folder(location):
            raise _taken(path)
        if path.endswith("/") or location.rpartition("/")[2] in METADATA:
            raise InputError(f"{path} cannot be an uploaded file's name. Give another.")
        if any(locations.overlap(location, output) for output in claimed):
            raise Conflict(f"A job is about to write {path}. Give another name.")
        parent = location
        while (parent := parent.rpartition("/")[0]) != self.root and locations.inside(
            parent, self.root
        ):
            if self._is_store(parent) or locations.is_file(parent):
                raise Conflict(
                    f"{path} would lie inside a file or a Zarr store. Give another name."
                )
        check_not_reserved(location, (self.root,))
        if not _kind_of_file(location):
            known = " ".join(ends for _, _, ends in FORMATS)
            raise InputError(
                f"{path} is of no kind that lrcore reads. Upload a zipped Zarr store as .zip, "
                f"or one of: {known}."
            )
        return location

    @contextlib.contextmanager
    def arriving(self) -> Iterator[IO[bytes]]:
        """A hidden file, which is removed afterwards."""
        folder = tempfile.gettempdir() if locations.is_remote(self.root) else self.root
        path = os.path.join(folder, f"{ARRIVING}{secrets.token_hex(8)}")
        try:
            with open(path, "xb") as file:
                yield file
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path)

    def publish(self, file: IO[bytes], location: str) -> None:
        file.flush()
        os.fsync(file.fileno())
        file.close()
        try:
            if locations.is_remote(location):
                self._files.put_file(file.name, location, mode="create")
            else:
                os.makedirs(os.path.dirname(location), exist_ok=True)
                _link(file.name, location)
        except (FileExistsError, NotADirectoryError):
            raise _taken(location.rpartition("/")[2]) from None

    def tidy(self) -> None:
        """Remove uploads that a crash cut short. Another service's are recent."""
        if not locations.is_remote(self.root):
            for entry in os.scandir(self.root):
                if entry.name.startswith(ARRIVING) and time.time() - entry.stat().st_mtime > 3600:
                    locations.remove(entry.path)


def _kind_of_file(name: str) -> str | None:
    return "zarr" if name.lower().endswith(".zip") else kind_of(name)


def _link(source: str, target: str) -> None:
    """Unlike a rename, a link fails if its name is taken."""
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # The file system has no links.
        open(target, "xb").close()
        try:
            shutil.move(source, target)
        except BaseException:
            os.unlink(target)
            raise


def _taken(path: str) -> Conflict:
    return Conflict(
        f"{path or 'The data root'} exists, and an upload never replaces. Give another name."
    )
