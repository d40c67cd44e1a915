"""Zarr to Zarr on the caller's Dask cluster."""

import contextlib
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
from distributed import Client

from lrcore.containers.events import checked_score
from lrcore.containers.kept import listed
from lrcore.containers.unpacking import is_data_array, is_dataset
from lrcore.engine.run import Progress, Report
from lrcore.errors import InputError
from workers.clusters.connecting import current_client, local_client
from workers.importing.dask_arrays import ArrayInput
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec, parse_spec
from workers.jobs.validation import Bounds, inspect, unread
from workers.storage.stored_result import StoredResult
from workers.storage.stored_subject import subject_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Location = str | os.PathLike[str]


class Summary(dict[str, Any]):
    """`output`, `rank`, `converged`, `warnings` and the rest, as keys and as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def plot(self, *, min_score: float | None = None) -> "Figure":
        """As `lrcore.Result.plot`, from the stored result and its input."""
        from lrcore.showing.figure import figure_of

        result, min_score = StoredResult(self["output"]), checked_score(min_score)
        events = result.events(min_score)
        return figure_of(subject_of(result), result.anomaly_score, events, min_score)

    def _repr_html_(self) -> str:
        from lrcore.showing.notebook import html_of
        from lrcore.showing.words import Listing

        hint = f"Stored at {self['output']}"
        with contextlib.suppress(InputError):  # It may have been moved since.
            if (result := StoredResult(self["output"])).holds_events:
                listing = Listing.of(result.events(), result.layout, self["method"])
                return html_of(self, f"{hint}. Next: plot()", result.anomaly_score, listing)
        return html_of(self, hint)


def decompose(
    input: Any,
    output: Location,
    *,
    client: Client | None = None,
    method: str = "auto",
    rank: int | None = None,
    progress: Report | None = None,
    **options: Any,
) -> Summary:
    """Split an array, and write the result as a Zarr group.

    Args:
        input: A Zarr store or a file that `lrcore convert` reads; or a Dask array, a DataArray or
            a Dataset, which is stored once beside the output.
        output: A path or URL that the workers can reach too.
        client: By default the current one; if there is none, a local cluster is started.
        progress: Called with a `lrcore.Progress`. Raise from it to cancel.
        **options: Any other field of a REST job, and the method's parameters.
    """
    return _run("decompose", input, output, client, progress, method=method, rank=rank, **options)


def project(
    input: Any,
    output: Location,
    *,
    basis: Location,
    client: Client | None = None,
    progress: Report | None = None,
    **options: Any,
) -> Summary:
    """Split new samples against the subspace of the result at `basis`. See `decompose`."""
    return _run("project", input, output, client, progress, basis=basis, **options)


def cluster(
    input: Any,
    output: Location,
    *,
    n_clusters: int,
    client: Client | None = None,
    progress: Report | None = None,
    **options: Any,
) -> Summary:
    """Write `labels`, the subspace of each row. See `decompose`."""
    return _run("cluster", input, output, client, progress, n_clusters=n_clusters, **options)


def track(
    input: Any,
    output: Location,
    *,
    box: Sequence[float],
    client: Client | None = None,
    progress: Report | None = None,
    **options: Any,
) -> Summary:
    """Write `boxes` and `confidence` for the object at `box` in frame 0. See `decompose`."""
    return _run("track", input, output, client, progress, box=list(box), **options)


def _run(
    kind: str,
    data: Any,
    output: Location,
    client: Client | None,
    progress: Report | None,
    /,
    **options: Any,
) -> Summary:
    plain = {name: _plain(value) for name, value in options.items()}
    fields = {name: plain.pop(name) for name in Spec.model_fields if name in plain}
    if "keep" in fields:
        fields["keep"] = _plain(listed(fields["keep"]))
    fields |= {
        "kind": kind,
        "output": os.fspath(output),
        "params": fields.get("params", {}) | plain,
    }
    with contextlib.ExitStack() as stack:
        client = client or current_client()
        if isinstance(data, str | os.PathLike):
            job = inspect(parse_spec(fields | {"input": os.fspath(data)}))
        elif _is_array(data):
            client = client or stack.enter_context(local_client())
            spec = parse_spec(fields | {"input": type(data).__name__})
            job = unread(
                spec, ArrayInput(data, spec.variable, spec.sample_axis, client).store, Bounds()
            )
        else:
            raise InputError(
                "The input must be a location, a Dask array, or an xarray object. "
                "For other data in memory, use `lrcore.decompose`."
            )
        summary = execute(job, client or local_client, progress=progress)
    if progress:
        progress(Progress("done", summary["iterations"], 1.0))
    return Summary(summary, output=job.output)


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _is_array(data: Any) -> bool:
    return isinstance(data, dask.array.Array) or is_data_array(data) or is_dataset(data)
