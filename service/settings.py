"""The service's settings. Each is a flag of `lrcore serve`, and an LRCORE_* variable."""

import os
from typing import Annotated, Any

from pydantic import Field, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

PATH_PREFIX = r"(/[\w~-][\w.~-]*)*"
Several = Annotated[list[str], NoDecode]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="LRCORE_", env_ignore_empty=True)

    host: str = Field("127.0.0.1", description="address to listen on")
    port: int = Field(8000, ge=0, le=65535, description="port to listen on; 0 picks a free one")
    data_root: str = Field(".", description="folder or s3:// prefix that locations start at")
    allow: Several = Field([], description="a further folder or URL prefix that jobs may use")
    state_dir: str = Field(".lrcore", description="folder for the job database")
    scheduler: str | None = Field(None, description="a Dask scheduler, in place of local workers")
    workers: int | None = Field(
        None, ge=0, description="local workers (default: one for each core)"
    )
    memory_limit: str | None = Field(None, description="of each local worker, such as 4GiB")
    dashboard_port: int = Field(8787, ge=0, le=65535, description="of the local Dask dashboard")
    dashboard_url: str | None = Field(None, description="the dashboard as browsers reach it")
    root_path: str = Field(
        "", pattern=f"^{PATH_PREFIX}$", description="the path prefix under which a proxy serves it"
    )
    token: Several = Field([], repr=False, description="a bearer token that requests must give")
    allow_unauthenticated: bool = Field(False, description="listen beyond loopback with no token")
    allow_host: Several = Field([], description="a further Host name accepted with no token")
    jobs: int = Field(4, ge=1, description="large jobs that run at once; as many small ones may")
    checkpoint_seconds: float = Field(60, ge=0, description="time between checkpoints")
    max_queue: int = Field(1000, ge=1, description="most jobs that wait or run")
    max_request_bytes: int = Field(1 << 20, ge=1024, description="largest body, bar uploads")
    max_upload_bytes: int = Field(2 << 30, ge=0, description="largest uploaded file; 0 allows none")
    max_rank: int = Field(2000, ge=1, description="largest rank")
    max_iterations: int = Field(100_000, ge=1, description="largest max_iter")
    max_chunk_bytes: int = Field(4 << 30, ge=1, description="largest input chunk")
    max_entries: int = Field(10**13, ge=1, description="most entries in a matrix")

    @field_validator("allow", "token", "allow_host", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        items = value.split(",") if isinstance(value, str) else value
        return [item.strip() for item in items if item.strip()]

    @property
    def downloads(self) -> str:
        """Where an export waits while it is sent."""
        return os.path.join(self.state_dir, "downloads")

    @property
    def roots(self) -> tuple[str, ...]:
        return tuple(
            root.rstrip("/") if "://" in root else os.path.realpath(root).replace(os.sep, "/")
            for root in (self.data_root, *self.allow)
        )
