"""Checkpoints: a run's record, and the names of the files that hold its blocks' state.

The file is an .npz of arrays with one JSON tree that refers to them. Nothing is pickled: whoever
can write to the data root must not be able to run code in the service.
"""

import json
import sys
import time
import zipfile
from typing import Any, NamedTuple

import numpy as np

import lrcore
from lrcore.blocks import Array
from lrcore.errors import InputError
from workers import locations
from workers.backend import DaskMatrix
from workers.workspace import Workspace, writing

FORMAT_VERSION = 1


class Checkpoint(NamedTuple):
    request: str
    fingerprint: str
    block_rows: int
    states: list[dict[str, str]]
    record: dict[str, Any]


def load(workspace: Workspace) -> Checkpoint | None:
    """None if there is none that this release can resume from."""
    try:
        with locations.filesystem(workspace.folder).open(workspace.checkpoint, "rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(arrays["header"].tobytes())
        version = int(header["format_version"])
        if version <= FORMAT_VERSION:
            return Checkpoint(*_decode(header["checkpoint"], arrays))
    except (FileNotFoundError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        return None
    raise NewerCheckpoint(
        f"The checkpoint in {workspace.folder} has format {version}, and this lrcore reads up to "
        f"{FORMAT_VERSION}. Upgrade lrcore, or delete that folder to start afresh."
    )


class NewerCheckpoint(InputError):
    pass


class Checkpointer:
    """Implements `Keeper` for a matrix on Dask."""

    def __init__(
        self, workspace: Workspace, matrix: DaskMatrix, start: Checkpoint, interval: float
    ):
        self._workspace, self._matrix, self._start = workspace, matrix, start
        self._interval = interval
        self._due = time.monotonic() + interval

    def restore(self) -> dict[str, Any] | None:
        if self._start.record:
            self._matrix.adopt(self._start.states)
        return self._start.record or None

    def offer(self, record: dict[str, Any]) -> None:
        began = time.monotonic()
        if began < self._due and not self._matrix.chain_is_long:
            return
        checkpoint = self._start._replace(states=self._matrix.persist(), record=record)
        arrays: dict[str, Any] = {}
        header = {
            "format_version": FORMAT_VERSION,
            "version": lrcore.__version__,
            "checkpoint": _encode(tuple(checkpoint), arrays),
        }
        with writing(self._workspace.checkpoint) as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        self._matrix.pin()
        # However slow the storage, saving takes no more than a tenth of the time.
        ended = time.monotonic()
        self._due = ended + (self._interval and max(self._interval, 10 * (ended - began)))


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"a{id(value)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if hasattr(value, "_fields"):
        kind = f"{type(value).__module__}:{type(value).__name__}"
        return {"record": kind, "fields": _encode(value._asdict(), arrays)}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_encode(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "dict" in value:
        return {key: _decode(item, arrays) for key, item in value["dict"].items()}
    if "record" in value:
        module, _, name = value["record"].partition(":")
        kind: Any = vars(sys.modules[module])[name] if module.startswith("lrcore.") else None
        if not issubclass(kind, tuple):
            raise TypeError(name)
        return kind(**_decode(value["fields"], arrays))
    ((form, items),) = value.items()
    return {"list": list, "tuple": tuple}[form](_decode(item, arrays) for item in items)
