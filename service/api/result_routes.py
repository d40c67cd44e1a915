"""The routes that give what a job has made."""

from typing import Any

from fastapi import APIRouter

from service.api.parts import Given, Parts
from service.jobs.database import Record
from service.models import JobResult
from service.page.report import view_of
from service.problems import Refusal
from workers.storage import results

router = APIRouter()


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


@router.get("/jobs/{id}/preview", summary="What the web page draws; its form may change")
def get_preview(parts: Given, id: str) -> dict[str, Any]:
    record = succeeded(parts, id)
    if (results.describe(record.output) or {}).get("job") != id:
        raise Refusal(410, f"The result at {record.output} has since been replaced or removed.")
    return view_of(record.output, parts.settings.roots)
