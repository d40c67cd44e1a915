"""The routes that submit, follow and stop jobs."""

import asyncio
import time
from datetime import UTC, datetime
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Body, Header, Query, Response

from service.api.parts import Given, Parts
from service.jobs.database import Record
from service.models import LIVE, Job, JobPage, JobProgress, Problem, State
from service.problems import Refusal
from service.stages import in_words
from workers.jobs.spec import Spec

_PLACES = {"input": "video.zarr", "output": "out.zarr"}
_CASES: dict[str, dict[str, Any]] = {
    "No tuning": {},
    "A method of your choice": {"method": "route", "rank": 4, "params": {"weights": "hard"}},
    "A variable of a group": {"input": "grid.zarr", "variable": "tas", "sample_axis": "time"},
    "New samples": {"kind": "project", "basis": "earlier.zarr"},
    "Clusters": {"kind": "cluster", "input": "points.zarr", "n_clusters": 3},
    "Tracking": {"kind": "track", "box": [204, 150, 17, 50]},
}
EXAMPLES: dict[str, Any] = {
    name: {"summary": name, "value": _PLACES | fields} for name, fields in _CASES.items()
}


router = APIRouter()


def shown(parts: Parts, record: Record) -> Job:
    own = f"{parts.prefix}/v1/jobs/{record.id}"
    links = {"self": own, "result": f"{own}/result", "cancel": f"{own}/cancel"}
    links |= {name: f"{own}/{name}" for name in ("events", "anomalies", "download")}
    links["page"] = f"{parts.prefix}/#/jobs/{record.id}"
    progress = parts.runner.progress(record)
    times = (record.created, record.started, record.finished)
    created, started, finished = (t and datetime.fromtimestamp(t, UTC) for t in times)
    return Job(
        id=record.id,
        state=record.state,
        progress=JobProgress(**progress._asdict(), description=in_words(progress.stage)),
        request=record.request,
        created_at=created,
        started_at=started,
        finished_at=finished,
        error=Problem(**record.error) if record.error else None,
        links=links
        | ({"dashboard": parts.link.info.dashboard} if parts.link.info.dashboard else {}),
    )


@router.post("/jobs", status_code=201, summary="Submit a job")
def submit(
    parts: Given,
    spec: Annotated[Spec, Body(openapi_examples=EXAMPLES)],
    response: Response,
    idempotency_key: Annotated[
        str | None, Header(min_length=1, max_length=255, description="Makes a repeat safe.")
    ] = None,
) -> Job:
    """Whatever metadata shows to be wrong is refused here. A repeat gets the first job back."""
    record, new = parts.runner.submit(spec, idempotency_key)
    response.headers["Location"] = f"{parts.prefix}/v1/jobs/{record.id}"
    if not new:
        response.headers["Idempotent-Replayed"] = "true"
    return shown(parts, record)


@router.get("/jobs", summary="List the jobs, newest first")
def list_jobs(
    parts: Given,
    state: State | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    before: Annotated[int | None, Query(ge=0, lt=2**63, description="Set by `next`.")] = None,
) -> JobPage:
    records, following = parts.store.page(state, before, limit + 1), None
    if len(records) > limit:
        query = {"state": state, "limit": limit, "before": records[limit - 1].number}
        following = f"{parts.prefix}/v1/jobs?" + urlencode(
            {k: v for k, v in query.items() if v is not None}
        )
    return JobPage(jobs=[shown(parts, record) for record in records[:limit]], next=following)


@router.get("/jobs/{id}", summary="A job's state and progress")
async def get_job(
    parts: Given,
    id: str,
    wait: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait for its end.")] = 0,
) -> Job:
    began = time.monotonic()
    while (record := parts.store.get(id)).state in LIVE and not parts.runner.stopping.is_set():
        waited = time.monotonic() - began
        if waited >= wait:
            break
        await asyncio.sleep(min(wait - waited, 0.01 + waited / 20, 0.25))
    return shown(parts, record)


@router.post("/jobs/{id}/cancel", summary="Stop a job")
def cancel_job(parts: Given, id: str) -> Job:
    """A running job is `cancelling` until its tasks have stopped."""
    if (state := parts.store.get(id).state) in ("succeeded", "failed"):
        raise Refusal(409, f"The job has already {state}, so there is nothing to stop.")
    parts.runner.cancel(id)
    return shown(parts, parts.store.get(id))


@router.delete("/jobs/{id}", status_code=204, summary="Forget a finished job; its output stays")
def delete_job(parts: Given, id: str) -> None:
    parts.runner.forget(id)
