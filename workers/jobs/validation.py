"""Checks a request against everything that can be known before the job runs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from lrcore.containers.alignment import check_features, check_mask
from lrcore.containers.answers import CLEANING, FULL_SIZE, SCORE
from lrcore.containers.kept import columns_named, kept_of
from lrcore.containers.layout import Layout
from lrcore.engine.sampling import is_long
from lrcore.errors import InputError, TooLargeError
from lrcore.solver import complex_data
from lrcore.solver.request import Reading, Request, make_request, method_params, parse_params
from lrcore.uses import clustering, projection, tracking
from workers.errors import Conflict, Forbidden
from workers.importing.conversion import convert_for_job
from workers.importing.formats import kind_of, needs_converting, reader_for
from workers.importing.loaded import TABLE_OPTIONS, Options
from workers.jobs.job import Convert, Job, Limits, UnreadJob
from workers.jobs.masks import with_own_mask
from workers.jobs.spec import Spec
from workers.storage import locations, results
from workers.storage.inputs import Selection, layout_of, open_input, origin_of
from workers.storage.locations import Roots
from workers.storage.stored_result import StoredResult
from workers.storage.workspace import SUFFIX
from workers.storage.zarr_sources import Input

_OWN_FIELD = {"project": "basis", "cluster": "n_clusters", "track": "box"}


def inspect(
    spec: Spec, roots: Roots = None, limits: Limits | None = None, private: Sequence[str] = ()
) -> Job | UnreadJob:
    """Raises `InputError` for whatever is wrong, except for what already lies at the output.

    The output may not touch any of the `private` folders, nor the input lie in one.
    """
    data = locations.resolve(spec.input, roots)
    if any(locations.inside(data, locations.resolve(folder)) for folder in private):
        raise Forbidden(f"{spec.input} is the service's own. Give another input.")
    options = Options(**spec.model_dump(include=set(Options._fields)))
    if spec.basis and kind_of(data) == "table":
        labels = StoredResult(locations.resolve(spec.basis, roots), roots).layout.labels(1)
        options = options._replace(features=tuple(map(str, next(iter(labels.values()), ())[:])))
    most = limits.entries if limits else None
    spec, mask = with_own_mask(spec, data, options, roots)
    convert = partial(convert_for_job, data, options, roots, most, mask=mask)
    job = unread(spec, convert, Bounds(roots, limits, private), data)
    if mask or needs_converting(data, options):
        reader_for(data)
        return job
    if given := [name for name in TABLE_OPTIONS if getattr(spec, name) is not None]:
        raise InputError(f"`{given[0]}` is for tables, and the input is Zarr. Leave it out.")
    return opened(job, data, None)


class Bounds(NamedTuple):
    """What a service allows."""

    roots: Roots = None
    limits: Limits | None = None
    private: Sequence[str] = ()


def unread(spec: Spec, convert: Convert, bounds: Bounds, data: str | None = None) -> UnreadJob:
    """The checks that need no look at the data."""
    roots, limits, private = bounds
    for kind, field in _OWN_FIELD.items():
        if (spec.kind == kind) != (getattr(spec, field) is not None):
            raise InputError(f"`{field}` is needed by `{kind}` jobs, and is only for them.")
    if spec.ordered is not None and spec.kind not in ("decompose", "cluster"):
        raise InputError(f"A `{spec.kind}` job takes no `ordered`. Leave it out.")
    if spec.keep and spec.kind == "track":
        raise InputError("A `track` job takes no `keep`. Leave it out.")
    output = locations.resolve(spec.output, roots)
    mask, basis = (place and locations.resolve(place, roots) for place in (spec.mask, spec.basis))
    reads = tuple(place for place in (data, mask, basis) if place)
    if any(locations.overlap(output, place) for place in reads):
        raise Conflict("The output would overwrite, hold or lie inside an input. Choose another.")
    if not locations.is_writable(output):
        raise InputError(f"{spec.output} can only be read. Give a folder or s3:// for the output.")
    bucket = locations.is_remote(output) and output.count("/") == 2
    touches = any(locations.overlap(output, locations.resolve(folder)) for folder in private)
    if output in (roots or ()) or bucket or touches or SUFFIX in output:
        raise Forbidden(f"{spec.output} cannot be an output. Name a new folder, such as out.zarr.")
    params = _params(spec)
    if limits and (getattr(params, "max_iter", None) or 0) > limits.iterations:
        raise TooLargeError(f"`max_iter` is over the limit. Give at most {limits.iterations}.")
    return UnreadJob(spec, output, reads, roots, limits, convert)


def opened(job: UnreadJob, location: str, conversion: str | None) -> Job:
    """The remaining checks, once the input lies at `location` as Zarr."""
    spec, roots = job.spec, job.roots
    mask, basis = (place and locations.resolve(place, roots) for place in (spec.mask, spec.basis))
    variable = None if conversion else Options(spec.variable).only_variable
    selection = Selection(variable, spec.sample_axis, spec.missing_value, mask, spec.unstored)
    source = open_input(location, roots, selection)
    if job.limits:
        _check_limits(spec, source, job.limits)
    layout = layout_of(source)
    kept_of(source, layout, columns_named(spec.keep, layout))
    if mask:
        check_mask(layout_of(open_input(mask, roots)), layout)
    request, outputs = _request(spec, source, layout, basis, roots), _outputs(spec, source, layout)
    return Job(
        spec, source, layout, job.output, basis, job.reads, request, outputs, roots, conversion
    )


def _params(spec: Spec) -> Any:
    if spec.kind in ("decompose", "cluster"):
        return method_params(spec.method, spec.params)
    if spec.method != "auto" or spec.rank:
        raise InputError(f"A `{spec.kind}` job takes no `method` or `rank`. Leave them out.")
    model = projection.ProjectParams if spec.kind == "project" else tracking.TrackParams
    return parse_params(model, spec.kind, spec.params)


def _request(spec: Spec, source: Input, layout: Layout, basis: str | None, roots: Roots) -> Request:
    shape, rank = layout.stacked, None
    if spec.kind in ("decompose", "cluster"):
        if spec.kind == "cluster":
            complex_data.check_use(source.dtype, "cluster")
            clustering.check(shape, spec.n_clusters)
        masked = spec.method == "auto" and "foreground" in (spec.outputs or ())
        params = {"video": True} | spec.params if masked else spec.params
        origin = origin_of(source.stored.open())
        unstored = source.stored_entries and (spec.unstored or origin.get("unstored"))
        axis_given = spec.sample_axis is not None or "sample_axis" in origin
        reading = Reading(axis_given, bool(spec.mask or origin.get("mask")), unstored or None)
        request = make_request(
            shape, source.entries, spec.method, spec.rank, spec.seed, params, reading
        )
        complex_data.check_method(source.dtype, request)
        return request
    if basis:
        rank = results.subspace_shape(basis, roots)[1]
        projection.check(source.entries)
        check_features(layout, (earlier := StoredResult(basis, roots)).layout)
        complex_data.check_basis(source.dtype, earlier.dtype)
    else:
        complex_data.check_use(source.dtype, "track")
        tracking.check(shape, spec.box or ())
    return Request(spec.kind, rank or None, spec.seed, _params(spec))


def _outputs(spec: Spec, source: Input, layout: Layout) -> tuple[str, ...]:
    weighs, dense = spec.method == "route", source.stored_entries is None
    if spec.kind == "track" and spec.outputs:
        raise InputError("A `track` job writes boxes alone. Leave `outputs` out.")
    if spec.max_gap and (not dense or spec.kind == "track"):
        raise InputError("`max_gap` is for cleaning dense data, with NaN for gaps. Leave it out.")
    wanted = {"max_gap": spec.max_gap, "uncertainty": "uncertainty" in (spec.outputs or ())}
    complex_data.check_options(source.dtype, wanted)
    scores = "row_score", SCORE, "events"
    if spec.min_score and (not dense or spec.kind == "track"):
        raise InputError(
            "`min_score` is for cleaning dense data. Leave it out, or give it to the export."
        )
    if spec.outputs is None:
        if spec.kind not in ("decompose", "project"):
            return ("row_score",)
        if not dense:
            return scores
        optional = {"weights": weighs, "components": len(source.full_shape) > 2}
        # A foreground is written only if `scene` turns out to be used.
        return (*scores, "low_rank", "sparse", "foreground", *filter(optional.get, optional))
    finds = spec.kind != "project" and spec.method in ("auto", "scene")
    if "foreground" in spec.outputs and (not finds or spec.params.get("video") is False):
        raise InputError("Only `scene` gives a `foreground`. Choose that method, or leave it out.")
    if "weights" in spec.outputs and not weighs:
        raise InputError("Only `route` gives `weights`. Choose that method, or leave them out.")
    if not dense and set(spec.outputs) & {*FULL_SIZE, *CLEANING}:
        raise InputError("A sparse matrix is never made dense. Ask for `factors` or `row_score`.")
    if taken := {*layout.dims, *layout.coordinates} & {*CLEANING, SCORE} & set(spec.outputs):
        raise InputError(
            f"The input has an axis or a coordinate named `{min(taken)}`, as that output would be. "
            "Rename it; or leave the output out, and export it afterwards."
        )
    known = *scores, "components", *FULL_SIZE, *CLEANING
    return tuple(name for name in known if name in spec.outputs)


def _check_limits(spec: Spec, source: Input, limits: Limits) -> None:
    height, width = source.shape
    short, long = sorted(source.shape)
    held = short if source.stored_entries is None and is_long((long, short), None) else long
    if (source.entries or height * width) > limits.entries or held > limits.side:
        raise TooLargeError(
            f"The matrix is {height:,} x {width:,}, over the limit of {limits.entries:,} entries "
            f"and {limits.side:,} to a side. Split it, or have the limits raised."
        )
    if source.chunk_bytes > limits.chunk_bytes:
        raise TooLargeError(
            f"A chunk takes {math.ceil(source.chunk_bytes / 2**20):,} MiB, over the limit of "
            f"{limits.chunk_bytes >> 20:,} MiB. Save the array with smaller chunks."
        )
    if (spec.rank or 0) > limits.rank:
        raise TooLargeError(f"The rank is over the limit. Give at most {limits.rank}.")
