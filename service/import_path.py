"""Keeps folders that others can write to off the import path, here and in every child process.

This is loaded before the path is safe, so it imports only what Python has loaded as it started.
"""

import os
import sys

_HOME = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))


class Restored:
    """Gives a script that calls the service its own path back afterwards."""

    def __enter__(self) -> None:
        self._path, self._spec = list(sys.path), getattr(sys.modules["__main__"], "__spec__", None)
        self._variable = os.environ.get("PYTHONPATH")

    def __exit__(self, *_: object) -> None:
        sys.path[:0] = [entry for entry in self._path if entry not in sys.path]
        sys.modules["__main__"].__spec__ = self._spec
        if self._variable is not None:
            os.environ["PYTHONPATH"] = self._variable


def leave_working_folder() -> None:
    """`python -m` puts it on the path, and so does an empty entry in PYTHONPATH. It stays only if
    lrcore itself is being run from it."""
    try:
        if not is_same(os.getcwd(), _HOME):
            leave(os.getcwd())
    except FileNotFoundError:  # It has been deleted.
        return


def leave(folder: str) -> None:
    def others(entries: list[str]) -> list[str]:
        return [entry for entry in entries if not is_same(entry, folder)]

    if entries := os.environ.get("PYTHONPATH"):
        os.environ["PYTHONPATH"] = os.pathsep.join(others(entries.split(os.pathsep)))
    if (path := others(sys.path)) != sys.path:
        sys.path[:] = path
        from importlib.machinery import ModuleSpec

        # A spawned process would run the caller's script again, and miss the modules beside it.
        # One that goes by this name is left alone.
        sys.modules["__main__"].__spec__ = ModuleSpec("__main__", None)


def is_same(entry: str, folder: str) -> bool:
    return os.path.normcase(os.path.realpath(entry)) == os.path.normcase(os.path.realpath(folder))
