"""A client for the REST API."""

import ipaddress
import os
import time
import uuid
from typing import TYPE_CHECKING, Any, Self

import httpx

from service.models import EventPage, Job, JobPage, JobResult, Problem, State
from service.terminal import progress_bar

if TYPE_CHECKING:
    import xarray

PATIENCE_SECONDS = 60


class ServiceError(Exception):
    """The service refused a request. `problem` is its answer."""

    def __init__(self, problem: Problem):
        super().__init__(problem.detail)
        self.problem = problem


class JobFailed(Exception):
    """A job failed or was cancelled. `job` is its last state."""

    def __init__(self, job: Job):
        super().__init__(job.error.detail if job.error else f"Job {job.id} was {job.state}.")
        self.job = job


class Client:
    """`url` and `token` default to LRCORE_URL, or else a local service, and LRCORE_TOKEN."""

    def __init__(self, url: str | None = None, token: str | None = None):
        self.url = url or os.environ.get("LRCORE_URL") or "http://127.0.0.1:8000"
        self.url = self.url if "://" in self.url else f"http://{self.url}"
        token = token or os.environ.get("LRCORE_TOKEN", "").split(",")[0].strip()
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        # A proxy cannot reach this machine's loopback, and must not be handed the token for it.
        direct = httpx.HTTPTransport() if _is_here(httpx.URL(self.url).host) else None
        self._http = httpx.Client(base_url=self.url, headers=headers, timeout=120, transport=direct)

    def submit(
        self,
        input: str | os.PathLike[str],
        output: str | os.PathLike[str],
        *,
        idempotency_key: str | None = None,
        **fields: Any,
    ) -> Job:
        """`fields` are those of the request, such as `method`, `rank` and `params`."""
        body = {"input": os.fspath(input), "output": os.fspath(output), **fields}
        headers = {"Idempotency-Key": idempotency_key or str(uuid.uuid4())}
        return Job(**self._call("POST", "/v1/jobs", json=body, headers=headers))

    def status(self, job: Job | str, wait: float = 0) -> Job:
        return Job(**self._call("GET", _path(job), params={"wait": wait}))

    def jobs(self, state: State | None = None, limit: int = 100) -> list[Job]:
        """Newest first."""
        query = {"limit": limit} | ({"state": state} if state else {})
        return JobPage(**self._call("GET", "/v1/jobs", params=query)).jobs

    def cancel(self, job: Job | str) -> Job:
        return Job(**self._call("POST", f"{_path(job)}/cancel"))

    def wait(
        self, job: Job | str, *, timeout: float | None = None, progress: bool | None = None
    ) -> JobResult:
        """Wait for the result, through a restart of the service if need be.

        The progress bar is shown on a terminal, unless `progress` says otherwise.
        Raises `JobFailed` or `TimeoutError`.
        """
        began = answered = time.monotonic()
        job = self.status(job)
        with progress_bar(progress) as show:
            while not job.done:
                if timeout is not None and time.monotonic() - began > timeout:
                    raise TimeoutError(f"Job {job.id} is still {job.state} after {timeout} s.")
                try:
                    job, answered = self.status(job, wait=0.25), time.monotonic()
                except ConnectionError:
                    if time.monotonic() - answered > PATIENCE_SECONDS:
                        raise
                    time.sleep(0.5)
                show(job.progress)
        if job.state != "succeeded":
            raise JobFailed(job)
        return self.result(job)

    def result(self, job: Job | str) -> JobResult:
        return JobResult(**self._call("GET", f"{_path(job)}/result"))

    def events(
        self, job: Job | str, min_score: float | None = None, limit: int = 100
    ) -> list[dict[str, Any]]:
        """Each fault once, strongest first: `start`, `end`, `score`, `culprits` and `kind`."""
        query = {"limit": limit} | ({} if min_score is None else {"min_score": min_score})
        return EventPage(**self._call("GET", f"{_path(job)}/events", params=query)).events

    def open(
        self, job: Job | str, data_root: str | os.PathLike[str] | None = None
    ) -> "xarray.Dataset":
        """The result, read from storage. Give `data_root` if it is mounted elsewhere here."""
        import xarray

        output = self.result(job).output
        if data_root:
            output = os.path.join(data_root, self.status(job).request["output"])
        dataset: xarray.Dataset = xarray.open_zarr(output)
        return dataset

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, method: str, path: str, **options: Any) -> Any:
        try:
            response = self._http.request(method, path, **options)
            body = response.json()
            if response.is_error:
                raise ServiceError(Problem(**body))
        except (httpx.TransportError, ValueError) as error:
            raise ConnectionError(
                f"No lrcore service answers at {self.url}. Start one with `lrcore serve`, "
                "or give its address."
            ) from error
        return body


def _is_here(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified


def _path(job: Job | str) -> str:
    return f"/v1/jobs/{job if isinstance(job, str) else job.id}"
