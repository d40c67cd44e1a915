"""The routes that give what a job has made."""

import functools
import os
import re
import secrets
from collections.abc import Iterator
from typing import Annotated, Any, Literal
from urllib.parse import quote, urlencode

import anyio
from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse

from lrcore.containers.events import DEFAULT_SCORE, event_table
from service.api.parts import Given, Parts
from service.jobs.database import Record
from service.models import AnomalyPage, EventPage, JobResult
from service.page.views import Views, formats_for, records
from service.problems import Refusal
from workers.exporting.export import Remarks, export
from workers.importing.formats import suffix_of
from workers.storage import results
from workers.storage.locations import Roots
from workers.storage.stored_result import StoredResult

router = APIRouter()
Part = Literal[
    "cleaned",
    "low_rank",
    "sparse",
    "anomalies",
    "foreground",
    "uncertainty",
    "changes",
    "events",
    "anomaly_score",
]
Format = Literal[
    "csv",
    "tsv",
    "parquet",
    "xlsx",
    "nc",
    "npy",
    "h5",
    "mat",
    "tif",
    "tiff",
    "mp4",
    "mkv",
    "avi",
    "mov",
    "h5ad",
    "xlsm",
    "txt",
    "dat",
    "tab",
    "csv.gz",
    "tsv.gz",
]
Position = Annotated[int, Query(ge=0, lt=2**62)]
_EXPORTS = anyio.CapacityLimiter(2)
_MEDIA = {"csv": "text/csv", "tsv": "text/tab-separated-values", "mp4": "video/mp4"}


def succeeded(parts: Parts, id: str) -> Record:
    record = parts.store.get(id)
    if record.state != "succeeded":
        why = record.error["detail"] if record.error else "Only one that succeeded has a result."
        raise Refusal(409, f"The job's state is {record.state}. {why}")
    return record


@router.get("/jobs/{id}/result", summary="Where a result is, and how far to trust it")
async def get_result(parts: Given, id: str) -> JobResult:
    record = succeeded(parts, id)
    return JobResult(output=record.output, **(record.summary or {}))


def _standing(parts: Parts, id: str) -> Record:
    record = succeeded(parts, id)
    if (results.describe(record.output) or {}).get("job") != id:
        raise Refusal(410, f"The result at {record.output} has since been replaced or removed.")
    return record


@functools.lru_cache(2)
def _views(output: str, roots: Roots, job: str) -> Views:
    return Views(StoredResult(output, roots))


@router.get("/jobs/{id}/anomalies", summary="The outliers by their labels, strongest first")
def list_anomalies(
    parts: Given, id: str, limit: Annotated[int, Query(ge=1, le=10_000)] = 100, offset: Position = 0
) -> AnomalyPage:
    views = _views(_standing(parts, id).output, parts.settings.roots, id)
    rows = views.anomaly_records(offset, limit + 1)
    following = f"{parts.prefix}/v1/jobs/{id}/anomalies?limit={limit}&offset={offset + limit}"
    return AnomalyPage(anomalies=rows[:limit], next=following if rows[limit:] else None)


@router.get("/jobs/{id}/events", summary="Each fault once, strongest first")
def list_events(
    parts: Given,
    id: str,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    offset: Position = 0,
    min_score: Annotated[float, Query(ge=0, allow_inf_nan=False)] = DEFAULT_SCORE,
) -> EventPage:
    result = _views(_standing(parts, id).output, parts.settings.roots, id).result
    events = result.events(min_score)
    rows = records(event_table(events.part(slice(offset, offset + limit)), result.layout))
    query = urlencode({"limit": limit, "offset": offset + limit, "min_score": min_score})
    following, total = f"{parts.prefix}/v1/jobs/{id}/events?{query}", len(events.score)
    return EventPage(events=rows, total=total, next=following if offset + limit < total else None)


@router.get(
    "/jobs/{id}/download",
    summary="A part of the result as a file",
    response_class=StreamingResponse,
)
async def download(
    parts: Given,
    id: str,
    part: Part = "cleaned",
    format: Annotated[Format | None, Query(description="Default: like the input.")] = None,
    max_gap: Annotated[int | None, Query(ge=0, lt=2**62, description="Default: the job's.")] = None,
    min_score: Annotated[float | None, Query(ge=0, description="Default: the job's.")] = None,
    plain: Annotated[bool, Query(description="A new table, not the input mended.")] = False,
) -> StreamingResponse:
    def write() -> tuple[str, str, Remarks]:
        record = _standing(parts, id)
        result = StoredResult(record.output, parts.settings.roots, max_gap, min_score=min_score)
        suffix = format or formats_for(result, part)[0]
        os.makedirs(parts.settings.downloads, exist_ok=True)
        path = os.path.join(parts.settings.downloads, f"{secrets.token_hex(8)}.{suffix}")
        said = export(result, path, part, plain=plain)
        stem = os.path.basename(record.request["input"].rstrip("/"))
        stem = stem.rsplit(".", 1 + suffix_of(stem).count("."))[0]
        return path, f"{stem}-{part}.{suffix}", said

    path, name, said = await anyio.to_thread.run_sync(write, limiter=_EXPORTS)
    simple, exact = re.sub(r"[^A-Za-z0-9._-]", "_", name), quote(name, safe="")
    headers = {
        "Content-Length": str(os.path.getsize(path)),
        "Content-Disposition": f"attachment; filename=\"{simple}\"; filename*=UTF-8''{exact}",
        # Stated here, or a charset would be claimed that the table may not have.
        "Content-Type": _MEDIA.get(name.rpartition(".")[2], "application/octet-stream"),
    }
    for header, messages in (("Lrcore-Notes", said.notes), ("Lrcore-Warnings", said.warnings)):
        if messages:
            headers[header] = quote(" ".join(messages)[:1000], safe=" ,:'")
    pieces = _once(path)
    next(pieces)
    return StreamingResponse(pieces, headers=headers)


def _once(path: str) -> Iterator[bytes]:
    """Once this has begun, the file is removed however the download ends."""
    try:
        with open(path, "rb") as file:
            yield b""
            yield from iter(lambda: file.read(1 << 20), b"")
    finally:
        os.unlink(path)


@router.get("/jobs/{id}/preview", summary="What the web page draws; its form may change")
def get_preview(
    parts: Given,
    id: str,
    view: str = "overview",
    at: Position = 0,
    within: Position = 0,
) -> dict[str, Any]:
    return _views(_standing(parts, id).output, parts.settings.roots, id).get(view, at, within)
