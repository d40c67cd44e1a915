"""Carries a job out on any matrix, and writes what it yields to the staging folder."""

import time
from typing import Any

import lrcore
from lrcore import clustering, projection, tracking
from lrcore.blocks import Matrix
from lrcore.result import Result
from lrcore.run import Run
from lrcore.solve import solve
from workers import results
from workers.job import Job
from workers.preview import add_preview
from workers.workspace import Attempt
from workers.writing import Writer


def carry_out(
    job: Job, name: str, attempt: Attempt, matrix: Matrix, run: Run, memory: float, tile_bytes: int
) -> dict[str, Any]:
    """Returns the summary."""
    spec, shape, request = job.spec, job.source.full_shape, job.request
    params: Any = request.params
    summary: dict[str, Any]
    labels = subspace = None
    if spec.kind == "track":
        tracked = tracking.track(matrix, shape, spec.box or (), params, run)
        writer = Writer(job, attempt)
        writer.add("boxes", tracked.boxes, writer.sample, "box_field")
        writer.add("misfit", tracked.scores, writer.sample)
        summary = {"converged": True, "stop_reason": "converged", "warnings": run.warnings}
        summary |= {"method": "track", "iterations": shape[0], "notes": [], "timings": run.timings}
    else:
        if job.basis:
            earlier = results.read_subspace(job.basis, job.roots)
            result = projection.project(matrix, shape, earlier, params, run)
        elif spec.n_clusters:
            labels, result = clustering.cluster(
                matrix, shape, request, spec.n_clusters, run, memory
            )
        else:
            result = solve(matrix, shape, request, run, memory)
        run.report("write", gain=0.5)
        began, matrix = time.perf_counter(), matrix.original()
        writer = Writer(job, attempt)
        subspace = writer.add_factors(result)
        if labels is not None:
            writer.add("labels", labels, writer.sample)
        writer.add_full_size(matrix, result, tile_bytes)
        run.report("preview", gain=0.9)
        add_preview(writer, job, matrix, result)
        summary = summarise(result)
        summary["timings"]["write"] = time.perf_counter() - began
    summary |= {"kind": spec.kind, "shape": list(job.source.grid.shape)}
    writer.finish({
        "format_version": results.FORMAT_VERSION,
        "version": lrcore.__version__,
        "job": name,
        "request": spec.model_dump(mode="json"),
        "summary": summary,
        "subspace": subspace,
    })  # fmt: skip
    return summary


def summarise(result: Result) -> dict[str, Any]:
    fields = (
        "method", "rank", "converged", "stop_reason", "iterations", "noise_scale", "outlier_share",
        "missing_share", "warnings", "notes", "timings",
    )  # fmt: skip
    return {field: getattr(result, field) for field in fields}
