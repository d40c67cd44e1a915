"""The functions for data in memory."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from lrcore.containers.unpacking import as_source
from lrcore.engine.blocks import Array
from lrcore.engine.memory_backend import MemoryMatrix, available_threads
from lrcore.engine.run import Progress, Run
from lrcore.engine.sources import View
from lrcore.result import Result
from lrcore.solver.request import make_request, parse_params, whole_number
from lrcore.solver.solve import solve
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
    **params: Any,
) -> Result:
    """Split a matrix into a low-rank part and sparse outliers.

    Args:
        data: Samples x features, with NaN for gaps; further axes are unfolded into the features.
            A NumPy, masked, pandas or xarray array, or a SciPy sparse matrix of observed entries.
        method: `auto`, `l1_filter`, `pcp`, `arg_a`, `arg_d`, `arg_ad`, `facten`, `cwm` or `route`.
        rank: Estimated if not given.
        mask: True where an entry is observed.
        seed: Fixes every random choice.
        max_iter, tol: Limits for the method's iteration; each method has its own defaults.
        progress: Called with a `Progress` as the work goes on. Raise from it to cancel.
        **params: The method's own parameters, and `scale_columns`.

    Raises:
        InputError: A `ValueError` that names the cause and the remedy.
    """
    source = as_source(data, mask)
    params = {"max_iter": max_iter, "tol": tol, **params}
    request = make_request(source.full_shape, source.entries, method, rank, seed, params)
    matrix = MemoryMatrix(View(source, request.turned(source.shape)), available_threads())
    result = solve(matrix, source.full_shape, request, Run(request.seed, progress))
    if progress:
        progress(Progress("done", result.iterations, 1.0))
    return Result._of(result, data, mask)


def cluster(
    data: Any,
    n_clusters: int,
    *,
    method: str = "auto",
    rank: int | None = None,
    mask: Any = None,
    seed: int = 0,
    **params: Any,
) -> Array:
    """Group the rows by the subspace that they lie in, despite outliers and gaps.

    Returns a label from 0 to `n_clusters - 1` for each row, numbered in order of appearance.
    `rank` is that of all the subspaces together; the other arguments are those of `decompose`.
    Reasons to doubt the labels are issued as `UserWarning`s.
    """
    source = as_source(data, mask)
    request = make_request(source.full_shape, source.entries, method, rank, seed, params)
    clustering.check(source.full_shape, n_clusters)
    matrix = MemoryMatrix(View(source, request.turned(source.shape)), available_threads())
    found = clustering.cluster(matrix, source.full_shape, request, n_clusters, Run(request.seed))
    _issue(found.result.warnings)
    return found.labels


def track(
    frames: Any,
    box: Sequence[float],
    *,
    seed: int = 0,
    progress: Callable[[Progress], object] | None = None,
    **params: Any,
) -> Array:
    """Follow an object through `frames` (frames x height x width, with or without channels).

    `box` is (x, y, width, height) in the first frame, x and y being its top left corner. Returns
    such a box for each frame. Reasons to doubt the track are issued as `UserWarning`s.
    """
    source = as_source(frames)
    checked = parse_params(tracking.TrackParams, "track", params)
    tracking.check(source.full_shape, box)
    run = Run(whole_number("seed", seed, 0), progress)
    found = tracking.track(MemoryMatrix(View(source)), source.full_shape, box, checked, run)
    _issue(run.warnings)
    return found.boxes


def _issue(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
