"""Carries a job out on any matrix, and writes what it yields to the staging folder."""

import contextlib
import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import lrcore
from lrcore.containers.layout import free_name, labelled_errors
from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.numbers import is_complex
from lrcore.engine.run import Run
from lrcore.errors import InputError
from lrcore.solver.account import with_account
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.keeping import with_kept
from lrcore.solver.second_stage import with_inherited_normal, with_normal, with_sparing
from lrcore.solver.small_parts import FORMAT_VERSION, summarise
from lrcore.solver.solve import Write, solve
from lrcore.solver.watching import Watcher, order_of
from lrcore.uses import clustering, projection, tracking
from workers.importing.loaded import remarks
from workers.jobs.job import Job
from workers.output.writer import Writer
from workers.storage import locations, results
from workers.storage.fingerprints import fingerprint
from workers.storage.inputs import describe_origin
from workers.storage.patience import patiently
from workers.storage.stored_result import StoredResult
from workers.storage.workspace import Attempt

MOST_COUNTING_TILES = 4096
SMALL_INPUT = 1 << 22  # Entries.


class Setting(NamedTuple):
    """Where a job is carried out, and with how much room."""

    name: str
    attempt: Attempt
    memory: float  # For one dense matrix in the driver.
    tile_bytes: int
    streaming: bool = False


def carry_out(job: Job, matrix: Matrix, run: Run, setting: Setting) -> dict[str, Any]:
    """Returns the summary."""
    name, attempt, memory, tile_bytes, streaming = setting
    writer = Writer(job.source, job.layout, job.outputs, attempt)
    result = subspace = data = None
    _pass_on_remarks(job, run)
    if job.spec.kind == "track":
        summary = _track(job, matrix, run, writer)
    else:
        # Every tile then sends back its rows' and columns' totals.
        few = math.prod(matrix.shape) * matrix.dtype.itemsize <= MOST_COUNTING_TILES * tile_bytes
        at_once = streaming and few and "sparse" in job.outputs and not job.may_be_scene
        write = partial(_write_counting, matrix, writer, tile_bytes) if at_once else None
        result = _decompose(job, matrix, run, writer, memory, write)
        result = with_kept(result, job.request.reading.kept, job.layout)
        matrix = matrix.original()
        result = _with_second_stage(job, result, matrix, run)
        result = with_account(result, matrix, job.layout, job.spec.max_gap, job.spec.min_score or 0)
        with labelled_errors(job.layout):
            _plan_events(job, result, matrix, writer, tile_bytes)
            subspace, summary = _write(result, matrix, run, writer, tile_bytes)
        data = _way_to_data(job, matrix, writer)
    summary |= {"kind": job.spec.kind, "shape": list(job.source.grid.shape)}
    description = {
        "format_version": FORMAT_VERSION,
        "version": lrcore.__version__,
        "job": name,
        "request": job.spec.model_dump(mode="json"),
        "summary": summary,
        "subspace": subspace,
    }
    patiently(writer.describe, description, data)
    if result:
        with _timed(summary, "write"), labelled_errors(job.layout):
            run.report("write: cleaned", gain=0.3)
            writer.add_cleaned(matrix, result, tile_bytes)
    patiently(writer.finish, description)
    return summary


def _pass_on_remarks(job: Job, run: Run) -> None:
    notes, warnings = remarks(describe_origin(job.source), job.spec.missing_value)
    for note in notes:
        run.note(note)
    for warning in warnings:
        run.warn(warning)


def _way_to_data(job: Job, matrix: Matrix, writer: Writer) -> dict[str, Any] | None:
    """How the result finds its input again, for cleaned values and plots."""
    spec, source = job.spec, job.source
    way: dict[str, Any] = {
        "variable": None,
        "missing_value": None,
        "unstored": spec.unstored,
        "stamps": {},
    }
    places, stamps = {"input": results.KEPT_INPUT}, {}
    if job.conversion and not job.keeps_input:
        return None
    small = source.stored_entries is None and math.prod(source.shape) <= SMALL_INPUT
    if small and job.keeps_input and not job.conversion:
        writer.keep_input(matrix)
        return way | {"places": places}
    if not job.conversion:
        places["input"] = locations.relative(source.stored.location, job.output)
        stamps["input"] = fingerprint(source.stored.own_location, job.roots, movable=True)
        way["variable"] = source.stored.path or None
    if spec.mask:
        mask = locations.resolve(spec.mask, job.roots)
        places["mask"] = locations.relative(mask, job.output)
        stamps["mask"] = fingerprint(mask, job.roots, movable=True)
    return way | {"places": places, "stamps": stamps, "missing_value": spec.missing_value}


def _track(job: Job, matrix: Matrix, run: Run, writer: Writer) -> dict[str, Any]:
    shape, params = job.source.full_shape, cast(tracking.TrackParams, job.request.params)
    with labelled_errors(job.layout):
        tracked = tracking.track(matrix, shape, job.spec.box or (), params, run)
    writer.add("boxes", tracked.boxes, writer.dims.sample, "box_field")
    writer.add("misfit", tracked.misfit, writer.dims.sample)
    # An axis or a coordinate of that name keeps it.
    name = free_name("confidence", {*job.layout.dims, *job.layout.coordinates})
    writer.add(name, tracked.confidence, writer.dims.sample)
    summary = {"converged": True, "stop_reason": "converged", "warnings": run.warnings}
    return summary | {
        "method": "track",
        "iterations": shape[0],
        "notes": [],
        "timings": run.timings,
    }


def _decompose(
    job: Job, matrix: Matrix, run: Run, writer: Writer, memory: float, write: Write | None
) -> Decomposition:
    layout, request = job.layout, job.request
    if job.basis:
        earlier = results.read_subspace(job.basis, job.roots)
        params = cast(projection.ProjectParams, request.params)
        return projection.project(matrix, layout, earlier, params, run)
    if count := job.spec.n_clusters:
        labels, result = clustering.cluster(matrix, layout, request, count, run, memory)
        writer.add("labels", labels, writer.dims.sample)
        return result
    return solve(matrix, layout, request, run, memory, write)


def _with_second_stage(job: Job, result: Decomposition, matrix: Matrix, run: Run) -> Decomposition:
    spec, layout = job.spec, job.layout
    if job.source.stored_entries is not None:
        return with_sparing(result, matrix, layout)
    if job.basis:
        earlier = StoredResult(job.basis, job.roots)
        moved = bool(spec.params.get("update")) or earlier.has_moved
        result = with_inherited_normal(result, earlier.normal, matrix, layout, moved)
    else:
        result = with_normal(result, matrix, layout, spec.ordered, run)
    if not (result._normal or is_complex(matrix.dtype)) and (
        spec.max_gap or spec.min_score or "uncertainty" in job.outputs
    ):
        cause = "The basis is an earlier release's, or a video's" if job.basis else "This is video"
        remedy = "Decompose its data again" if job.basis else "Set `video` to false"
        raise InputError(
            f"{cause}, so there is no model of normal data, which `uncertainty`, `max_gap` "
            f"and `min_score` need. {remedy}, or leave them out."
        )
    return result


def _plan_events(
    job: Job, result: Decomposition, matrix: Matrix, writer: Writer, tile_bytes: int
) -> None:
    watcher = Watcher.of(result, job.layout, job.source.stored_entries is None, matrix)
    if job.basis and result._inherited is not None:
        watch = StoredResult(job.basis, job.roots).watch
    else:
        asked = bool(result._objects) or job.spec.ordered
        watch = watcher.learn(order_of(job.layout, asked, result._normal))
    writer.plan_events(watcher, watch, tile_bytes)


def _write_counting(
    matrix: Matrix, writer: Writer, tile_bytes: int, result: Decomposition
) -> tuple[Array, Array]:
    writer.add_factors(matrix, result)
    totals = writer.add_full_size(matrix.original(), result, tile_bytes, counting=True)
    assert totals
    return totals


def _write(
    result: Decomposition, matrix: Matrix, run: Run, writer: Writer, tile_bytes: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the subspace's description, and the summary."""
    run.report("write", gain=0.5)
    summary = summarise(result)
    with _timed(summary, "write"):
        subspace = writer.add_factors(matrix, result)
        writer.add_full_size(matrix, result, tile_bytes)
        writer.add_events()
        writer.add_census(result)
    return subspace, summary


@contextlib.contextmanager
def _timed(summary: dict[str, Any], stage: str) -> Iterator[None]:
    timings, began = summary["timings"], time.perf_counter()
    yield
    timings[stage] = timings.get(stage, 0) + time.perf_counter() - began
