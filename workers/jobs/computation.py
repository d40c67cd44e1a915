"""Carries a job out on any matrix, and writes what it yields to the staging folder."""

import time
from typing import Any, cast

import lrcore
from lrcore.engine.blocks import Matrix
from lrcore.engine.run import Run
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.solve import solve
from lrcore.uses import clustering, projection, tracking
from workers.jobs.validation import Job
from workers.output.preview import add_preview
from workers.output.writer import Writer
from workers.storage import results
from workers.storage.workspace import Attempt


def carry_out(
    job: Job, name: str, attempt: Attempt, matrix: Matrix, run: Run, memory: float, tile_bytes: int
) -> dict[str, Any]:
    """Returns the summary."""
    writer = Writer(job.source, job.outputs, attempt)
    subspace = None
    if job.spec.kind == "track":
        summary = _track(job, matrix, run, writer)
    else:
        result = _decompose(job, matrix, run, writer, memory)
        subspace, summary = _write(result, matrix.original(), run, writer, tile_bytes)
    summary |= {"kind": job.spec.kind, "shape": list(job.source.grid.shape)}
    writer.finish({
        "format_version": results.FORMAT_VERSION,
        "version": lrcore.__version__,
        "job": name,
        "request": job.spec.model_dump(mode="json"),
        "summary": summary,
        "subspace": subspace,
    })  # fmt: skip
    return summary


def _track(job: Job, matrix: Matrix, run: Run, writer: Writer) -> dict[str, Any]:
    shape, params = job.source.full_shape, cast(tracking.TrackParams, job.request.params)
    tracked = tracking.track(matrix, shape, job.spec.box or (), params, run)
    writer.add("boxes", tracked.boxes, writer.sample, "box_field")
    writer.add("misfit", tracked.scores, writer.sample)
    summary = {"converged": True, "stop_reason": "converged", "warnings": run.warnings}
    return summary | {
        "method": "track",
        "iterations": shape[0],
        "notes": [],
        "timings": run.timings,
    }


def _decompose(job: Job, matrix: Matrix, run: Run, writer: Writer, memory: float) -> Decomposition:
    shape, request = job.source.full_shape, job.request
    if job.basis:
        earlier = results.read_subspace(job.basis, job.roots)
        params = cast(projection.ProjectParams, request.params)
        return projection.project(matrix, shape, earlier, params, run)
    if count := job.spec.n_clusters:
        labels, result = clustering.cluster(matrix, shape, request, count, run, memory)
        writer.add("labels", labels, writer.sample)
        return result
    return solve(matrix, shape, request, run, memory)


def _write(
    result: Decomposition, matrix: Matrix, run: Run, writer: Writer, tile_bytes: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the subspace's description, and the summary."""
    run.report("write", gain=0.5)
    began = time.perf_counter()
    subspace = writer.add_factors(result)
    writer.add_full_size(matrix, result, tile_bytes)
    run.report("preview", gain=0.9)
    add_preview(writer, matrix, result)
    summary = summarise(result)
    summary["timings"]["write"] = time.perf_counter() - began
    return subspace, summary


def summarise(result: Decomposition) -> dict[str, Any]:
    fields = (
        "method", "rank", "converged", "stop_reason", "iterations", "noise_scale", "outlier_share",
        "missing_share", "warnings", "notes", "timings",
    )  # fmt: skip
    return {field: getattr(result, field) for field in fields}
