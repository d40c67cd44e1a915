"""Zarr to Zarr on the caller's Dask cluster."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask.array
import numpy as np
import zarr
from distributed import Client

from lrcore.engine.run import Progress
from lrcore.engine.sources import unfolded_shape, working_dtype
from lrcore.errors import InputError
from workers.cluster.connecting import some_client
from workers.jobs.lifecycle import execute
from workers.jobs.spec import Spec, parse_spec
from workers.jobs.validation import inspect
from workers.storage import locations, results

Location = str | os.PathLike[str]
Report = Callable[[Progress], object] | None


class Summary(dict[str, Any]):
    """`output`, `rank`, `converged`, `warnings` and the rest, as keys and as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def decompose(
    input: Any,
    output: Location,
    *,
    client: Client | None = None,
    method: str = "auto",
    rank: int | None = None,
    progress: Report = None,
    **options: Any,
) -> Summary:
    """Split a Zarr array, or a Dask array, and write the result as a Zarr group.

    Args:
        input, output: Paths or s3:// URLs that the workers can reach too.
        client: By default the current one; if there is none, a local cluster is started.
        progress: Called with a `lrcore.Progress`. Raise from it to cancel.
        **options: `variable`, `sample_axis`, `mask`, `missing_value`, `seed`, `outputs` and
            `overwrite`, as in a REST job; and the method's parameters.
    """
    return _run("decompose", input, output, client, progress, method=method, rank=rank, **options)


def project(
    input: Any,
    output: Location,
    *,
    basis: Location,
    client: Client | None = None,
    progress: Report = None,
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
    progress: Report = None,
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
    progress: Report = None,
    **options: Any,
) -> Summary:
    """Write `boxes`, following the object at `box` in the first frame. See `decompose`."""
    return _run("track", input, output, client, progress, box=list(box), **options)


def _run(
    kind: str,
    data: Any,
    output: Location,
    client: Client | None,
    progress: Report,
    /,
    **options: Any,
) -> Summary:
    plain = {name: _plain(value) for name, value in options.items()}
    fields = {name: plain.pop(name) for name in Spec.model_fields if name in plain}
    fields |= {
        "kind": kind,
        "output": os.fspath(output),
        "params": fields.get("params", {}) | plain,
    }
    with contextlib.ExitStack() as stack:
        target = locations.resolve(output)
        if isinstance(data, dask.array.Array):
            results.check_output(target, fields.get("overwrite", False))
            client = stack.enter_context(some_client(client))
            data = stack.enter_context(_stored(data, target, client))
        elif not isinstance(data, str | os.PathLike):
            raise InputError(
                "The input must be a location or a Dask array. "
                "For data in memory, use `lrcore.decompose`."
            )
        job = inspect(parse_spec(fields | {"input": os.fspath(data)}))
        summary = execute(job, stack.enter_context(some_client(client)), progress=progress)
    if progress:
        progress(Progress("done", summary["iterations"], 1.0))
    return Summary(summary, output=job.output)


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value


@contextlib.contextmanager
def _stored(array: Any, output: str, client: Client) -> Iterator[str]:
    """Computed once into Zarr, since every pass would otherwise run its graph again."""
    if np.isnan(array.shape).any():
        raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() first.")
    unfolded_shape(array.shape)
    dtype = working_dtype(array.dtype)
    if isinstance(array._meta, np.ma.MaskedArray):
        array = dask.array.ma.filled(array.astype(dtype), np.nan)
    parent, _, name = output.rpartition("/")
    location = f"{parent}/.{name}.input-{secrets.token_hex(4)}"
    try:
        regular = array.rechunk(array.chunksize)
        stored: Any = zarr.create_array(
            location, shape=array.shape, chunks=regular.chunksize, dtype=array.dtype
        )
        dask.array.store(regular, stored, lock=False, scheduler=client)
        yield location
    finally:
        locations.remove(location)
