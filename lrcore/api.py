"""The functions for data in memory."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

from lrcore.containers.alignment import observed_of
from lrcore.containers.frames import with_keep
from lrcore.containers.kept import Keep, columns_named, kept_of
from lrcore.containers.layout import Layout, SampleAxis, labelled_errors
from lrcore.containers.unpacking import as_source, check_missing_value, unpack
from lrcore.engine.blocks import Array, Source
from lrcore.engine.memory_backend import MemoryMatrix, available_threads
from lrcore.engine.run import Progress, Run
from lrcore.engine.sources import Hiding, View
from lrcore.result import Result
from lrcore.solver import complex_data
from lrcore.solver.account import with_account
from lrcore.solver.keeping import with_kept
from lrcore.solver.request import Reading, make_request, parse_params, whole_number
from lrcore.solver.second_stage import check_ordered, with_normal, with_sparing
from lrcore.solver.solve import solve
from lrcore.solver.watching import Watcher, with_scores
from lrcore.uses import clustering, tracking


def decompose(
    data: Any,
    method: str = "auto",
    rank: int | None = None,
    *,
    mask: Any = None,
    seed: int = 0,
    max_iter: int | None = None,
    tol: float | None = None,
    progress: Callable[[Progress], object] | None = None,
    sample_axis: SampleAxis = None,
    unstored: str | None = None,
    ordered: bool | None = None,
    keep: Keep = (),
    auto_keep: bool = True,
    missing_value: float | None = None,
    **params: Any,
) -> Result:
    """Split a matrix into a low-rank part and sparse outliers.

    Args:
        data: Samples x features, with NaN for gaps; further axes are unfolded into the features.
            A NumPy, masked or Dask array, a frame of pandas, Polars, Arrow or Dask, a DataArray, a
            Dataset of variables over the same samples, or a SciPy sparse matrix.
        method: `auto`, `l1_filter`, `pcp`, `arg_a`, `arg_d`, `arg_ad`, `facten`, `cwm`, `route`
            or `scene`.
        rank: Estimated if not given.
        mask: True where an entry is observed.
        seed: Fixes every random choice.
        max_iter, tol: Limits for the method's iteration; each method has its own defaults.
        progress: Called with a `Progress` as the work goes on. Raise from it to cancel.
        sample_axis: The axis or axes that give the rows, by number or name. If left out it is the
            first, with a warning where another seems meant.
        unstored: What a sparse matrix's absent entries are: "missing" or "zero". If left out they
            are missing, with a warning where zeros seem meant.
        ordered: Whether the samples are consecutive times, so that cleaning may use their
            neighbours. If left out the data decides, and `notes` says how.
        keep: Columns, by label or position, that take no part and come back untouched.
        auto_keep: Keep a table's ids, codes, years and flags too. `notes` names them.
        missing_value: A number that marks gaps, such as -200.
        **params: The method's own parameters, and `scale_columns`.

    Raises:
        InputError: A `ValueError` that names the cause and the remedy.
    """
    data, keep, notes = with_keep(data, keep)
    source, layout, observed, reading = _read(data, mask, sample_axis, unstored, missing_value)
    with labelled_errors(layout):
        kept = kept_of(source, layout, columns_named(keep, layout), recognise=auto_keep)
    reading = reading._replace(kept=kept._replace(notes=(*notes, *kept.notes)))
    source = Hiding.of(source, kept.columns)
    params = {"max_iter": max_iter, "tol": tol, **params}
    request = make_request(layout.stacked, source.entries, method, rank, seed, params, reading)
    complex_data.check_method(source.dtype, request)
    ordered, run = check_ordered(ordered), Run(request.seed, progress)
    matrix = MemoryMatrix(View(source, request.turned(source.shape)), available_threads())
    found = with_kept(solve(matrix, layout, request, run), reading.kept, layout)
    if source.stored_entries is None:
        found = with_normal(found, matrix, layout, ordered, run)
    else:
        found = with_sparing(found, matrix, layout)
    watcher = Watcher.of(found, layout, source.stored_entries is None, matrix.original())
    found = with_scores(found, watcher, ordered)
    found = with_account(found, matrix, layout)
    if progress:
        progress(Progress("done", found.iterations, 1.0))
    return Result._of(found, layout, observed, reading.unstored, reading.missing_value)


def cluster(
    data: Any,
    n_clusters: int,
    *,
    method: str = "auto",
    rank: int | None = None,
    mask: Any = None,
    seed: int = 0,
    sample_axis: SampleAxis = None,
    unstored: str | None = None,
    **params: Any,
) -> Array:
    """Group the rows by the subspace that they lie in, despite outliers and gaps.

    Returns a label from 0 to `n_clusters - 1` for each row, numbered in order of appearance.
    `rank` is that of all the subspaces together; the other arguments are those of `decompose`.
    Reasons to doubt the labels are issued as `UserWarning`s.
    """
    source, layout, _, reading = _read(data, mask, sample_axis, unstored)
    request = make_request(layout.stacked, source.entries, method, rank, seed, params, reading)
    complex_data.check_use(source.dtype, "cluster")
    clustering.check(layout.stacked, n_clusters)
    matrix = MemoryMatrix(View(source, request.turned(source.shape)), available_threads())
    found = clustering.cluster(matrix, layout, request, n_clusters, Run(request.seed))
    _issue(found.result.warnings)
    return found.labels


@overload
def track(
    frames: Any, box: Sequence[float], *, return_confidence: Literal[False] = False, **options: Any
) -> Array: ...
@overload
def track(
    frames: Any, box: Sequence[float], *, return_confidence: Literal[True], **options: Any
) -> tuple[Array, Array]: ...
def track(
    frames: Any,
    box: Sequence[float],
    *,
    seed: int = 0,
    progress: Callable[[Progress], object] | None = None,
    return_confidence: bool = False,
    **params: Any,
) -> Array | tuple[Array, Array]:
    """Follow an object through `frames` (frames x height x width, with or without channels).

    `box` is (x, y, width, height) in the first frame, x and y being its top left corner. Returns
    such a box for each frame; with `return_confidence`, also a confidence from 0 to 1 for each.
    Under 0.5 the object is hidden or lost, and a `UserWarning` names those frames.
    """
    source, layout, _, _ = _read(frames)
    checked = parse_params(tracking.TrackParams, "track", params)
    complex_data.check_use(source.dtype, "track")
    tracking.check(layout.stacked, box)
    run = Run(whole_number("seed", seed, 0), progress)
    with labelled_errors(layout):
        found = tracking.track(MemoryMatrix(View(source)), layout.stacked, box, checked, run)
    _issue(run.warnings)
    return (found.boxes, found.confidence) if return_confidence else found.boxes


def _read(
    data: Any,
    mask: Any = None,
    sample_axis: SampleAxis = None,
    unstored: str | None = None,
    missing_value: float | None = None,
) -> tuple[Source, Layout, Array | None, Reading]:
    values, layout = unpack(data, sample_axis)
    observed = observed_of(mask, data, layout, sample_axis)
    missing_value = check_missing_value(missing_value)
    with labelled_errors(layout):
        source = as_source(values, layout, observed, unstored, missing_value)
    unstored = None if source.stored_entries is None else unstored
    reading = Reading(sample_axis is not None, mask is not None, unstored, missing_value)
    return source, layout, observed, reading


def _issue(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
