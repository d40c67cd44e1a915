"""The commands that talk to a service."""

import contextlib
import json
import sys
from typing import Any

from service.cli.arguments import CANCELLED, FAILED, job_fields
from service.client import Client, JobFailed
from service.models import Job
from service.stages import in_words
from service.terminal import print_summary


def submit(url: str | None, token: str | None, wait: bool, as_json: bool, **options: Any) -> int:
    with Client(url, token) as client:
        return _show(client, client.submit(**job_fields(options)), wait, as_json)


def status(id: str | None, url: str | None, token: str | None, wait: bool, as_json: bool) -> int:
    with Client(url, token) as client:
        if id:
            return _show(client, client.status(id), wait, as_json)
        jobs = client.jobs()
    if as_json:
        print(json.dumps([job.model_dump(mode="json") for job in jobs], indent=2))
    else:
        print("\n".join(map(_line, jobs)) or "no jobs")
    return 0


def cancel(id: str, url: str | None, token: str | None, as_json: bool) -> None:
    with Client(url, token) as client:
        job = client.status(client.cancel(id), wait=30)
    print(job.model_dump_json(indent=2) if as_json else _line(job))


def _show(client: Client, job: Job, wait: bool, as_json: bool) -> int:
    if wait:
        try:
            with contextlib.suppress(JobFailed):
                client.wait(job)
        except KeyboardInterrupt:
            print(f"The job goes on. `lrcore cancel {job.id}` stops it.", file=sys.stderr)
            raise
        job = client.status(job)
    result = client.result(job).model_dump() if job.state == "succeeded" else None
    if as_json:
        print(json.dumps(job.model_dump(mode="json") | {"result": result}, indent=2))
    else:
        print(_line(job))
        if result:
            print_summary(result)
    if job.error:
        print("lrcore:", job.error.detail, file=sys.stderr)
    return {"failed": FAILED, "cancelled": CANCELLED}.get(job.state, 0)


def _line(job: Job) -> str:
    doing = "" if job.done else f"  {job.progress.fraction:.0%} {in_words(job.progress.stage)}"
    return f"{job.id}  {job.state:<10} {job.request['input']} -> {job.request['output']}{doing}"
