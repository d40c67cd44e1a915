"""A job that has been checked against everything that its metadata can tell."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lrcore.errors import InputError, TooLargeError
from lrcore.methods import METHODS
from lrcore.scene.recognition import may_be_video
from lrcore.solver.request import Request, make_request, parse_params
from lrcore.uses import clustering, projection, tracking
from workers.errors import Conflict, Forbidden, NotFound
from workers.jobs.spec import Spec
from workers.storage import locations, results
from workers.storage.locations import Roots
from workers.storage.results import FULL_SIZE
from workers.storage.workspace import SUFFIX
from workers.storage.zarr_sources import Input, Stored, open_input

_OWN_FIELD = {"project": "basis", "cluster": "n_clusters", "track": "box"}


@dataclass(frozen=True)
class Limits:
    rank: int = 2000
    iterations: int = 100_000
    chunk_bytes: int = 4 << 30
    entries: int = 10**13
    side: int = 10**8


@dataclass(frozen=True)
class Job:
    spec: Spec
    source: Input
    output: str
    basis: str | None
    reads: tuple[str, ...]
    request: Request
    outputs: tuple[str, ...]
    roots: Roots

    @property
    def turned(self) -> bool:
        by_rows = self.spec.kind in ("project", "track")
        return not by_rows and self.request.turned(self.source.shape)

    @property
    def may_be_scene(self) -> bool:
        asked = self.request.method == "scene" or getattr(self.request.params, "video", False)
        return may_be_video(self.source.full_shape) if asked is None else asked

    @property
    def full_states(self) -> int:
        method = METHODS.get(self.request.method)
        return method.full_states if method else 0


def inspect(
    spec: Spec, roots: Roots = None, limits: Limits | None = None, private: Sequence[str] = ()
) -> Job:
    """Raises `InputError` for whatever is wrong, except for what already lies at the output.

    The output may not touch any of the `private` folders.
    """
    for kind, field in _OWN_FIELD.items():
        if (spec.kind == kind) != (getattr(spec, field) is not None):
            raise InputError(f"`{field}` is needed by `{kind}` jobs, and is only for them.")
    data, output = (locations.resolve(place, roots) for place in (spec.input, spec.output))
    mask, basis = (place and locations.resolve(place, roots) for place in (spec.mask, spec.basis))
    reads = tuple(place for place in (data, mask, basis) if place)
    if any(locations.overlap(output, place) for place in reads):
        raise Conflict("The output would overwrite, hold or lie inside an input. Choose another.")
    bucket = locations.is_remote(output) and output.count("/") == 2
    touches = any(locations.overlap(output, locations.resolve(folder)) for folder in private)
    if output in (roots or ()) or bucket or touches or SUFFIX in output:
        raise Forbidden(f"{spec.output} cannot be an output. Name a new folder, such as out.zarr.")

    source = open_input(data, roots, spec.variable, spec.sample_axis, spec.missing_value, mask)
    if limits:
        _check_limits(spec, source, limits)
    request = _request(spec, source, basis, roots)
    if limits and (getattr(request.params, "max_iter", None) or 0) > limits.iterations:
        raise TooLargeError(f"`max_iter` is over the limit. Give at most {limits.iterations}.")
    return Job(spec, source, output, basis, reads, request, _outputs(spec, source), roots)


def _request(spec: Spec, source: Input, basis: str | None, roots: Roots) -> Request:
    shape = source.full_shape
    if spec.kind in ("decompose", "cluster"):
        if spec.kind == "cluster":
            clustering.check(shape, spec.n_clusters)
        masked = spec.method == "auto" and "foreground" in (spec.outputs or ())
        params = {"video": True} | spec.params if masked else spec.params
        return make_request(shape, source.entries, spec.method, spec.rank, spec.seed, params)
    if spec.method != "auto" or spec.rank:
        raise InputError(f"A `{spec.kind}` job takes no `method` or `rank`. Leave them out.")
    model: Any
    if basis:
        model, (features, rank) = projection.ProjectParams, results.subspace_shape(basis, roots)
        projection.check(shape, source.entries, features)
        _check_features(source, basis, roots)
    else:
        model, rank = tracking.TrackParams, 0
        tracking.check(shape, spec.box or ())
    return Request(spec.kind, rank or None, spec.seed, parse_params(model, spec.kind, spec.params))


def _check_features(source: Input, basis: str, roots: Roots) -> None:
    earlier = (results.describe(basis) or {})["subspace"]["sample_shape"]
    projection.check_shapes(source.full_shape[1:], earlier)
    homes = (source.stored.coordinates(), Stored(basis, "", roots))
    for axis, name in enumerate(source.dimensions):
        if name and axis != source.grid.axis:
            with contextlib.suppress(NotFound):
                new, old = (home.open(name) for home in homes)
                if all(
                    getattr(one, "shape", 0) == (source.grid.shape[axis],) for one in (new, old)
                ):
                    projection.check_alike(f"`{name}` labels", new[:].tolist(), old[:].tolist())


def _outputs(spec: Spec, source: Input) -> tuple[str, ...]:
    weighs = spec.method == "route"
    if spec.kind == "track" and spec.outputs:
        raise InputError("A `track` job writes boxes alone. Leave `outputs` out.")
    if spec.outputs is None:
        full = spec.kind in ("decompose", "project") and source.entries is None
        # A foreground is written only if `scene` turns out to be used.
        return ("row_score", *FULL_SIZE[: (2 + weighs) * full], *FULL_SIZE[3:] * full)
    finds = spec.kind != "project" and spec.method in ("auto", "scene")
    if "foreground" in spec.outputs and (not finds or spec.params.get("video") is False):
        raise InputError("Only `scene` gives a `foreground`. Choose that method, or leave it out.")
    if "weights" in spec.outputs and not weighs:
        raise InputError("Only `route` gives `weights`. Choose that method, or leave them out.")
    if source.entries is not None and set(spec.outputs) & set(FULL_SIZE):
        raise InputError("Observed entries are never made dense. Ask for `factors` or `row_score`.")
    return tuple(name for name in ("row_score", *FULL_SIZE) if name in spec.outputs)


def _check_limits(spec: Spec, source: Input, limits: Limits) -> None:
    height, width = source.shape
    if (source.entries or height * width) > limits.entries or max(height, width) > limits.side:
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
