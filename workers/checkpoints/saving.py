"""Checkpoints: a run's record, and the names of the files that hold its blocks' state.

The file is an .npz of arrays with one JSON tree that refers to them. Nothing is pickled: whoever
can write to the data root must not be able to run code in the service.
"""

import contextlib
import io
import json
import time
import zipfile
from typing import Any, NamedTuple

import numpy as np

import lrcore
from lrcore.engine.blocks import Array
from lrcore.engine.run import new_record
from workers.checkpoints import first_format, records, retired
from workers.clusters.dask_backend import DaskMatrix
from workers.errors import NewerCheckpoint
from workers.storage import locations
from workers.storage.durability import sync, writing
from workers.storage.patience import patiently
from workers.storage.workspace import Workspace

FORMAT_VERSION = 2


class Checkpoint(NamedTuple):
    request: str
    fingerprint: str
    block_rows: int
    states: list[dict[str, str]]
    record: dict[str, Any]
    version: int = FORMAT_VERSION


def load(workspace: Workspace) -> Checkpoint | None:
    """None if there is none that this release can resume from."""
    try:
        with locations.filesystem(workspace.folder).open(workspace.checkpoint, "rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(arrays["header"].tobytes())
        version = int(header["format_version"])
        if version == 1:
            return Checkpoint(*first_format.decode(header["checkpoint"], arrays))._replace(
                version=1
            )
        if version == FORMAT_VERSION:
            return _current(header, arrays)
    except (FileNotFoundError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        return None
    raise NewerCheckpoint(
        f"The checkpoint in {workspace.folder} has format {version}, and this lrcore reads up to "
        f"{FORMAT_VERSION}. Upgrade lrcore, or delete that folder to start afresh."
    )


def _current(header: dict[str, Any], arrays: dict[str, Array]) -> Checkpoint:
    states = header["states"]
    try:
        record = retired.migrated(records.decode(header["record"], arrays))
    except records.UnknownLayout:
        states, record = [], new_record({"saved factor": arrays.get("factor")})
    return Checkpoint(
        header["request"], header["fingerprint"], header["block_rows"], states, record
    )


class Checkpointer:
    """Implements `Keeper` for a matrix on Dask."""

    def __init__(
        self, workspace: Workspace, matrix: DaskMatrix, start: Checkpoint, interval: float
    ):
        self._workspace, self._matrix, self._start = workspace, matrix, start
        self._interval = interval
        self._due = time.monotonic() + interval
        self._unsaved: dict[str, Any] | None = None

    def restore(self) -> dict[str, Any] | None:
        record, with_states = self._start.record, bool(self._start.states)
        if record and self._start.version == 1:
            record, with_states = first_format.migrated(record, self._matrix.shape[1])
        if with_states:
            self._matrix.adopt(self._start.states)
        return record or None

    def offer(self, record: dict[str, Any]) -> None:
        began = time.monotonic()
        if self._matrix.is_stateless and record["finished"]:
            self._unsaved = record | {"finished": dict(record["finished"])}
        if began < self._due and not self._matrix.chain_is_long:
            return
        states = self._matrix.persist()
        sync(f"{self._workspace.folder}/{name}" for kept in states for name in kept.values())
        sync([f"{self._workspace.folder}/state"] if any(states) else [])
        patiently(self._save, record, states)
        self._matrix.pin()
        # However slow the storage, saving takes no more than a tenth of the time.
        ended = time.monotonic()
        self._due = ended + (self._interval and max(self._interval, 10 * (ended - began)))

    def rescue(self) -> None:
        """For a run that is stopping: its last point with no state, which needs no workers."""
        if self._unsaved:
            with contextlib.suppress(Exception):  # The last checkpoint then stands.
                self._save(self._unsaved, [])

    def _save(self, record: dict[str, Any], states: list[dict[str, str]]) -> None:
        factor = records.latest_factor(record, self._matrix.shape[1])
        arrays: dict[str, Any] = {} if factor is None else {"factor": factor}
        header = {
            "format_version": FORMAT_VERSION,
            "version": lrcore.__version__,
            "request": self._start.request,
            "fingerprint": self._start.fingerprint,
            "block_rows": self._start.block_rows,
            "states": states,
            "record": records.encode(record, arrays),
        }
        # Made whole first: an object store would keep whatever had been written at a fault.
        content = io.BytesIO()
        np.savez(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        with writing(self._workspace.checkpoint, durable=True) as file:
            file.write(content.getbuffer())
        self._unsaved = None
