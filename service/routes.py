"""The /v1 routes."""

import asyncio
import time
from datetime import UTC, datetime
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Body, Header, Query, Response

from lrcore.methods import METHODS
from service.link import ClusterLink
from service.models import (
    LIVE,
    ClusterInfo,
    Job,
    JobPage,
    JobProgress,
    JobResult,
    MethodInfo,
    Methods,
    Problem,
    State,
)
from service.problems import Refusal
from service.report import view_of
from service.runner import Runner
from service.settings import Settings
from service.store import JobStore, Record
from workers import results
from workers.spec import Spec

_PROBLEM = {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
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


def routes(settings: Settings, store: JobStore, link: ClusterLink, runner: Runner) -> APIRouter:
    refused = {
        "description": "Refused; `detail` gives the cause and the remedy.",
        "content": _PROBLEM,
    }
    router = APIRouter(prefix="/v1", responses={"4XX": refused})

    def shown(record: Record) -> Job:
        own = f"/v1/jobs/{record.id}"
        links = {"self": own, "result": f"{own}/result", "cancel": f"{own}/cancel"}
        times = (record.created, record.started, record.finished)
        created, started, finished = (t and datetime.fromtimestamp(t, UTC) for t in times)
        return Job(
            id=record.id,
            state=record.state,
            progress=JobProgress(**runner.progress(record)._asdict()),
            request=record.request,
            created_at=created,
            started_at=started,
            finished_at=finished,
            error=Problem(**record.error) if record.error else None,
            links=links | ({"dashboard": link.info.dashboard} if link.info.dashboard else {}),
        )

    def succeeded(id: str) -> Record:
        record = store.get(id)
        if record.state != "succeeded":
            why = (
                record.error["detail"] if record.error else "Only one that succeeded has a result."
            )
            raise Refusal(409, f"The job's state is {record.state}. {why}")
        return record

    @router.post("/jobs", status_code=201, summary="Submit a job")
    def submit(
        spec: Annotated[Spec, Body(openapi_examples=EXAMPLES)],
        response: Response,
        idempotency_key: Annotated[
            str | None, Header(min_length=1, max_length=255, description="Makes a repeat safe.")
        ] = None,
    ) -> Job:
        """Whatever metadata shows to be wrong is refused here. A repeat gets the first job back."""
        record, new = runner.submit(spec, idempotency_key)
        response.headers["Location"] = f"/v1/jobs/{record.id}"
        if not new:
            response.headers["Idempotent-Replayed"] = "true"
        return shown(record)

    @router.get("/jobs", summary="List the jobs, newest first")
    def list_jobs(
        state: State | None = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
        before: Annotated[int | None, Query(ge=0, lt=2**63, description="Set by `next`.")] = None,
    ) -> JobPage:
        records, following = store.page(state, before, limit + 1), None
        if len(records) > limit:
            query = {"state": state, "limit": limit, "before": records[limit - 1].number}
            following = "/v1/jobs?" + urlencode({k: v for k, v in query.items() if v is not None})
        return JobPage(jobs=[shown(record) for record in records[:limit]], next=following)

    @router.get("/jobs/{id}", summary="A job's state and progress")
    async def get_job(
        id: str,
        wait: Annotated[
            float, Query(ge=0, le=3600, description="Seconds to wait for its end.")
        ] = 0,
    ) -> Job:
        began = time.monotonic()
        while (record := store.get(id)).state in LIVE and not runner.stopping.is_set():
            waited = time.monotonic() - began
            if waited >= wait:
                break
            await asyncio.sleep(min(wait - waited, 0.01 + waited / 20, 0.25))
        return shown(record)

    @router.get("/jobs/{id}/result", summary="Where a result is, and how far to trust it")
    async def get_result(id: str) -> JobResult:
        record = succeeded(id)
        return JobResult(output=record.output, **(record.summary or {}))

    @router.get("/jobs/{id}/preview", summary="What the web page draws; its form may change")
    def get_preview(id: str) -> dict[str, Any]:
        record = succeeded(id)
        if (results.describe(record.output) or {}).get("job") != id:
            raise Refusal(410, f"The result at {record.output} has since been replaced or removed.")
        return view_of(record.output, settings.roots)

    @router.post("/jobs/{id}/cancel", summary="Stop a job")
    def cancel_job(id: str) -> Job:
        """A running job is `cancelling` until its tasks have stopped."""
        if (state := store.get(id).state) in ("succeeded", "failed"):
            raise Refusal(409, f"The job has already {state}, so there is nothing to stop.")
        runner.cancel(id)
        return shown(store.get(id))

    @router.delete("/jobs/{id}", status_code=204, summary="Forget a finished job; its output stays")
    def delete_job(id: str) -> None:
        store.forget(id)

    @router.get("/methods", summary="The methods, with their parameters")
    def list_methods() -> Methods:
        return Methods(
            methods=[
                MethodInfo(name=name, summary=m.summary, params=m.params.model_json_schema())
                for name, m in METHODS.items()
            ]
        )

    @router.get("/cluster", summary="The workers, and the dashboard's address")
    async def get_cluster() -> ClusterInfo:
        return link.info

    return router
