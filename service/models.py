"""What the API sends back."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field

State = Literal["queued", "running", "cancelling", "succeeded", "failed", "cancelled"]
LIVE: tuple[State, ...] = ("queued", "running", "cancelling")


class Problem(BaseModel):
    """An error, as in RFC 9457."""

    type: str = Field(examples=["urn:lrcore:bad-input"])
    title: str = Field(examples=["Bad input"])
    status: int = Field(examples=[422])
    detail: str = Field(
        examples=["A 40 x 30 matrix cannot have rank 50. Give a rank from 1 to 30."]
    )


class JobProgress(BaseModel):
    stage: str = Field(examples=["strips"])
    description: str = Field("", examples=["Fitting a sample"], description="The stage in words.")
    iteration: int = 0
    fraction: float = Field(0.0, description="An estimate from 0 to 1.")


class Job(BaseModel):
    id: str = Field(examples=["3f9c2a71b0de"])
    state: State
    progress: JobProgress
    request: dict[str, Any] = Field(examples=[{"input": "video.zarr", "output": "split.zarr"}])
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    error: Problem | None
    links: dict[str, str]

    @property
    def done(self) -> bool:
        return self.state not in LIVE


class JobPage(BaseModel):
    jobs: list[Job]
    next: str | None = Field(description="Where the next page is, if there is one.")


class ChangedColumn(BaseModel):
    position: int
    name: str
    filled: int
    replaced: int


class Changed(BaseModel):
    """How many cells cleaning fills and replaces."""

    filled: int
    replaced: int
    exact: bool = Field(description="Otherwise they are estimated from a few tiles.")
    column_count: int
    columns: list[ChangedColumn] = Field(description="The 20 most changed, in that order.")


class JobResult(BaseModel):
    """A job that succeeded need not have converged: read `converged` and `warnings`."""

    output: str = Field(examples=["/data/split.zarr"])
    kind: str
    method: str = Field(examples=["auto"])
    shape: list[int]
    rank: int | None = Field(None, examples=[3])
    converged: bool
    stop_reason: str = Field(examples=["converged"])
    iterations: int
    noise_scale: float | None = None
    outlier_share: float | None = None
    missing_share: float | None = None
    warnings: list[str]
    notes: list[str] = Field(description="What was chosen, and why.")
    timings: dict[str, float] = Field(description="Seconds for each stage.")
    kept: list[int] = Field([], description="The columns that took no part, by position.")
    changed: Changed | None = None


class AnomalyPage(BaseModel):
    anomalies: list[dict[str, Any]] = Field(
        description="Strongest first: each one's labels, then `value`, `expected` and `score`."
    )
    next: str | None = Field(description="Where the next page is, if there is one.")


class EventPage(BaseModel):
    events: list[dict[str, Any]] = Field(
        description="Strongest first: `start`, `end`, `score`, `culprits`, `kind` and `samples`; "
        "and in a grid or a video, the start and the end on each other axis."
    )
    total: int = Field(description="How many have at least `min_score`.")
    next: str | None = Field(description="Where the next page is, if there is one.")


class File(BaseModel):
    name: str
    path: str = Field(description="From the data root, as a job's `input`.")
    kind: str = Field(
        description="folder, zarr, result, table, array, netcdf, video, images or other."
    )
    size: int | None = Field(description="In bytes; not given for folders and stores.")


class FilePage(BaseModel):
    files: list[File]
    next: str | None = Field(description="Where the next page is, if there is one.")
    max_upload_bytes: int


class MethodInfo(BaseModel):
    name: str
    summary: str
    params: dict[str, Any] = Field(description="A JSON Schema.")


class Methods(BaseModel):
    methods: list[MethodInfo]


class WorkerInfo(BaseModel):
    address: str
    threads: int
    memory_limit: int | None


class ClusterInfo(BaseModel):
    connected: bool
    dashboard: str | None = None
    workers: list[WorkerInfo] = []
    warnings: list[str] = []


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    version: str
