"""The HTTP application: errors, the web page, health and metrics."""

from collections.abc import Iterator
from typing import Any, get_args

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.exceptions import HTTPException

import lrcore
from lrcore.errors import InputError
from service.api import file_routes, job_routes, result_routes, service_routes
from service.api.guard import Guard, problem_response
from service.api.parts import Parts
from service.jobs.cluster_link import ClusterLink
from service.jobs.database import JobStore
from service.models import Health, Problem, State
from service.page.report import PAGE, bokeh_script
from service.problems import Refusal

_REFUSED = {
    "description": "Refused; `detail` gives the cause and the remedy.",
    "content": {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def create_app(parts: Parts) -> FastAPI:
    settings = parts.settings
    # FastAPI's own documentation pages load scripts from other hosts.
    app = FastAPI(
        title="lrcore",
        version=lrcore.__version__,
        docs_url=None,
        redoc_url=None,
        summary="Splits a matrix into low-rank and sparse parts.",
    )
    app.add_middleware(Guard, settings=settings)
    for kind in (Refusal, InputError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _answer)
    app.state.parts = parts
    for routes in (job_routes, result_routes, file_routes, service_routes):
        app.include_router(routes.router, prefix="/v1", responses={"4XX": _REFUSED})

    @app.get("/page/bokeh.js", include_in_schema=False)
    def bokeh() -> Response:
        headers = {"Cache-Control": "max-age=3600"}
        return Response(bokeh_script(), media_type="text/javascript", headers=headers)

    app.mount("/page", StaticFiles(directory=PAGE))
    registry = CollectorRegistry()
    registry.register(Metrics(parts.store, parts.link))
    ProcessCollector(registry=registry)

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(PAGE / "index.html")

    @app.get("/docs", include_in_schema=False)
    async def reference() -> FileResponse:
        return FileResponse(PAGE / "reference.html")

    @app.get("/health", summary="Whether the service is up")
    async def health() -> Health:
        return Health(version=lrcore.__version__)

    @app.get("/metrics", summary="Prometheus metrics", response_class=Response)
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    schema = app.openapi()
    schema["components"]["schemas"]["Problem"] = Problem.model_json_schema()
    if settings.root_path:
        schema["servers"] = [{"url": settings.root_path}]
    if settings.token:
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}]
    return app


async def _answer(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = InputError(" ".join(map(_mistake, error.errors()[:5])))
    elif isinstance(error, HTTPException):
        detail = f"{error.detail}. /docs lists the routes."
        error = Refusal(error.status_code, detail, dict(error.headers or {}))
    return problem_response(error)


def _mistake(error: dict[str, Any]) -> str:
    """Leaves the value out, since it may be a credential."""
    name = ".".join(map(str, error["loc"][1:]))[:80]
    if error["type"] == "json_invalid" or not name:
        return "The body must be a JSON object, sent with Content-Type: application/json."
    if error["type"] == "extra_forbidden":
        return f"There is no field `{name}`: check its spelling, or put it in `params`."
    return f"`{name}`: {error['msg']}."


class Metrics(Collector):
    def __init__(self, store: JobStore, link: ClusterLink):
        self._store, self._link = store, link

    def collect(self) -> Iterator[GaugeMetricFamily]:
        counts, cluster = self._store.counts(), self._link.info
        jobs = GaugeMetricFamily("lrcore_jobs", "Jobs in each state.", labels=["state"])
        for state in get_args(State):
            jobs.add_metric([state], counts.get(state, 0))
        yield jobs
        yield GaugeMetricFamily("lrcore_workers", "Dask workers.", len(cluster.workers))
        yield GaugeMetricFamily("lrcore_scheduler_up", "1 if it answers.", int(cluster.connected))
