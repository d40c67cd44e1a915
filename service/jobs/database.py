"""The jobs, in SQLite. A change is on disk before anyone is told of it."""

import json
import os
import secrets
import sqlite3
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from lrcore.errors import InputError
from service.models import LIVE, State
from service.problems import Refusal
from workers.errors import Conflict
from workers.storage.locations import overlap

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    state TEXT NOT NULL,
    request TEXT NOT NULL,
    output TEXT NOT NULL,
    reads TEXT NOT NULL,
    small INTEGER NOT NULL,
    idempotency_key TEXT UNIQUE,
    created REAL NOT NULL,
    started REAL,
    finished REAL,
    interruptions INTEGER NOT NULL DEFAULT 0,
    error TEXT,
    summary TEXT
);
CREATE INDEX jobs_by_state ON jobs (state, number);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_JSON = ("request", "reads", "error", "summary")


class Record(NamedTuple):
    number: int
    id: str
    state: State
    request: dict[str, Any]
    output: str
    reads: list[str]
    small: bool
    idempotency_key: str | None
    created: float
    started: float | None
    finished: float | None
    interruptions: int  # Crashes of the service or the scheduler while it ran.
    error: dict[str, Any] | None
    summary: dict[str, Any] | None


class JobStore:
    def __init__(self, folder: str):
        os.makedirs(folder, mode=0o700, exist_ok=True)
        self._folder_lock = FileLock(os.path.join(folder, "lock"), thread_local=False)
        try:
            self._folder_lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another service is using {folder}. Stop it, or give another --state-dir."
            ) from None
        path = os.path.join(folder, "jobs.sqlite")
        self._lock = threading.RLock()
        self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        try:
            self._prepare(path)
        except BaseException:
            self.close()
            raise

    def _prepare(self, path: str) -> None:
        try:
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or move it away.") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, and this lrcore reads up to {FORMAT_VERSION}. "
                "Upgrade lrcore, or give another --state-dir."
            )
        self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        if not version:
            self._db.executescript(_SCHEMA)

    def close(self) -> None:
        with self._lock:
            self._db.close()
        self._folder_lock.release()

    def add(
        self,
        request: dict[str, Any],
        output: str,
        reads: Sequence[str],
        small: bool,
        key: str | None,
        most_live: int,
    ) -> tuple[Record, bool]:
        """Returns the job, and whether it is new."""
        with self._lock:
            if known := self.repeated(key, request):
                return known, False
            live = self.live()
            if len(live) >= most_live:
                detail = f"{len(live)} jobs are waiting or running, which is the limit. Try later."
                raise Refusal(429, detail, {"Retry-After": "10"})
            for other in live:
                if any(overlap(output, place) for place in (other.output, *other.reads)):
                    raise Conflict(f"Job {other.id} is using that output. Wait, or choose another.")
            name = secrets.token_hex(6)
            self._db.execute(
                "INSERT INTO jobs (id, state, request, output, reads, small, idempotency_key,"
                " created) VALUES (?, 'queued', ?, ?, ?, ?, ?, ?)",
                (name, json.dumps(request), output, json.dumps(reads), small, key, time.time()),
            )
            return self.get(name), True

    def repeated(self, key: str | None, request: dict[str, Any]) -> Record | None:
        for record in self._select("WHERE idempotency_key = ?", key):
            if record.request != request:
                raise InputError("That Idempotency-Key belongs to another request. Use a new key.")
            return record
        return None

    def get(self, name: str) -> Record:
        for record in self._select("WHERE id = ?", name):
            return record
        raise Refusal(404, f"There is no job {name!r}. `lrcore status` and GET /v1/jobs list them.")

    def live(self) -> list[Record]:
        return self._select("WHERE state IN (?, ?, ?) ORDER BY number", *LIVE)

    def page(self, state: State | None, before: int | None, limit: int) -> list[Record]:
        clause = "WHERE (?1 IS NULL OR state = ?1) AND (?2 IS NULL OR number < ?2)"
        return self._select(f"{clause} ORDER BY number DESC LIMIT ?3", state, before, limit)

    def has_later(self, record: Record) -> bool:
        """Whether a later job has the same output."""
        return bool(
            self._select("WHERE output = ? AND number > ? LIMIT 1", record.output, record.number)
        )

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._db.execute("SELECT state, count(*) FROM jobs GROUP BY state"))

    def move(self, name: str, origins: Sequence[State], state: State, **fields: Any) -> bool:
        """Change a job's state, if it is still in one of `origins`."""
        fields |= {"state": state} if state in LIVE else {"state": state, "finished": time.time()}
        values = [json.dumps(value) if key in _JSON else value for key, value in fields.items()]
        changes, among = ", ".join(f"{key} = ?" for key in fields), ", ".join("?" * len(origins))
        with self._lock:
            query = f"UPDATE jobs SET {changes} WHERE id = ? AND state IN ({among})"
            return bool(self._db.execute(query, (*values, name, *origins)).rowcount)

    def forget(self, name: str) -> None:
        with self._lock:
            if self.get(name).state in LIVE:
                raise Refusal(409, "The job has not ended. Cancel it first.")
            self._db.execute("DELETE FROM jobs WHERE id = ?", (name,))

    def _select(self, clause: str, *values: object) -> list[Record]:
        with self._lock:
            rows = self._db.execute(f"SELECT * FROM jobs {clause}", values).fetchall()
        records = (Record(*row) for row in rows)
        return [
            record._replace(**{key: json.loads(getattr(record, key) or "null") for key in _JSON})
            for record in records
        ]
