"""Decomposition of data in memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lrcore.inputs import as_source
from lrcore.memory import MemoryMatrix, available_threads
from lrcore.request import make_request
from lrcore.result import Result
from lrcore.run import Progress, Run
from lrcore.solve import solve
from lrcore.sources import View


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
    return replace(result, _mask=None if mask is None else np.asarray(mask, bool))
