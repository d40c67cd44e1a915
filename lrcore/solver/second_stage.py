"""Hands a decomposition to `lrcore.normal`: learns what is normal, and mends windows by it."""

import numbers
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lrcore.containers.layout import Layout, labelled_errors
from lrcore.containers.times import times_of
from lrcore.engine.blocks import Array, Index, Matrix, Window
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.numbers import is_complex
from lrcore.engine.run import Run
from lrcore.errors import InputError
from lrcore.judging.threshold import Threshold
from lrcore.normal.factors import learn_factors
from lrcore.normal.learning import for_new_rows, learn, sample
from lrcore.normal.mending import mend
from lrcore.normal.model import Normal
from lrcore.normal.patch import Mended, Patch
from lrcore.normal.sparing import learn_sparing
from lrcore.scene.split import within
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import anomalies_of, strong_part, without_weak

SAFE_SIZES = 1e-9, 1e9  # Of the noise. Other data is brought to 1 first, since it is squared.


class FirstStage(NamedTuple):
    """A decomposition's part in one window: small enough to send along with it."""

    scores: Array
    vt: Array
    threshold: Threshold
    noise_scale: float
    times: Array | None
    coverage: Array | None

    @classmethod
    def of(
        cls,
        result: Decomposition,
        layout: Layout,
        rows: slice,
        columns: Index,
        coverage: Array | None = None,
    ) -> "FirstStage":
        """`coverage` is the observed share of each of these rows, if the window has only some of
        their columns. Factors that are in storage are read only there."""
        used = int(np.count_nonzero(result.s))
        scores, vt = result.u[rows][:, :used] * result.s[:used], result.vt[:, columns][:used]
        if result._followed and result._inherited is not None:
            scores = (scores @ result._inherited[:used]).astype(scores.dtype)
            vt = np.asarray(result._followed.basis[columns]).T.astype(scores.dtype)
        threshold = result._judge().threshold.part(rows, columns)
        return cls(scores, vt, threshold, result.noise_scale, times_of(layout, rows), coverage)

    @property
    def unit(self) -> float:
        safe = SAFE_SIZES[0] < self.noise_scale < SAFE_SIZES[1]
        return 1.0 if safe or not self.noise_scale else 2.0 ** round(np.log2(self.noise_scale))

    def patch(self, data: Array) -> Patch:
        threshold, unit, usual = self.threshold, self.unit, self.noise_scale or 1.0
        outliers = threshold.sparse(data, self.scores @ self.vt) != 0
        coverage = self.coverage
        if coverage is None:
            coverage = 1 - np.count_nonzero(np.isnan(data), axis=1) / data.shape[1]
        noise = np.maximum(threshold.columns * (usual / unit), 1e-30)
        row_noise = np.maximum(threshold.rows / usual / (threshold.deviations or 1), 1e-3)
        scores = self.scores
        if unit != 1:
            with np.errstate(over="ignore"):
                data, scores = (
                    (own / np.float64(unit)).astype(own.dtype) for own in (data, scores)
                )
        return Patch(data, outliers, scores, self.vt, noise, row_noise, coverage, self.times)


def mend_window(
    data: Array,
    first: FirstStage,
    normal: Normal,
    rows: slice,
    columns: slice,
    height: int,
    bars: bool = False,
    min_score: float = 0.0,
) -> Mended:
    """`data` and `first` are of the window `normal.reach(rows, columns, height)`."""
    values, outliers, deviations = mend(normal, first.patch(data), rows, columns, height, bars)
    if first.unit != 1:
        values, deviations = (
            (own * np.float64(first.unit)).astype(own.dtype) for own in (values, deviations)
        )
    mended = Mended(values, outliers, deviations)
    if not min_score:
        return mended
    if normal.plain:
        outliers = strong_part(first.threshold, data, values, outliers, min_score)
    else:
        own = tuple(map(within, (rows, columns), normal.reach(rows, columns, height)))
        outliers = without_weak(outliers, anomalies_of(data[own], mended, (0, 0)), min_score)
    return mended._replace(outliers=outliers)


def check_min_score(given: object) -> float:
    """0 stands for no limit."""
    if given is None:
        return 0.0
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not float(given) >= 0:
        raise InputError(f"`min_score` is {given!r}. Give a number of deviations, from 0 up.")
    return float(given)


def check_ordered(ordered: object) -> bool | None:
    if ordered is not None and not isinstance(ordered, bool | np.bool_):
        raise InputError(f"`ordered` is {ordered!r}. Give true or false, or leave it out.")
    return None if ordered is None else bool(ordered)


def with_normal(
    result: Decomposition, matrix: Matrix, layout: Layout, ordered: bool | None, run: Run
) -> Decomposition:
    """With the second stage learned, for dense data that is real, and not a scene."""
    if result._objects or is_complex(matrix.dtype):
        return result
    run.report("normal")
    began = time.perf_counter()
    with serial_blas(), labelled_errors(layout):
        patches = _patches(result, matrix, layout, run.random(25))
        call = partial(learn, patches, layout.unfolded, ordered, run.random(26))
        ((normal, note),) = matrix.call([call])
    timings = result.timings | {"normal": time.perf_counter() - began}
    return replace(result, _normal=normal, notes=[*result.notes, note], timings=timings)


def with_sparing(result: Decomposition, matrix: Matrix, layout: Layout) -> Decomposition:
    """All of the second stage that a sparse matrix gets, if what it does not store is zero."""
    if matrix.entries is not None or not result.outlier_share or is_complex(matrix.dtype):
        return result
    with serial_blas(), labelled_errors(layout):
        patches = _patches(result, matrix, layout, Run().random(25))
        factors = learn_factors(patches, layout.unfolded)
        sparing = learn_sparing(patches, factors, ordered=False)
    return replace(result, _normal=Normal(False, factors, sparing=sparing)) if sparing else result


def with_inherited_normal(
    result: Decomposition, earlier: Normal | None, matrix: Matrix, layout: Layout, moved: bool
) -> Decomposition:
    """For a projection. If the subspace has `moved`, what is normal is learned anew."""
    if is_complex(matrix.dtype):
        return result
    if not earlier:
        note = (
            "The basis has no model of normal data, so `anomaly_score` and `events` judge these "
            "samples by each other."
        )
        return replace(result, notes=[*result.notes, note])
    run = Run()
    if moved:
        return with_normal(result, matrix, layout, None if earlier.ordered else False, run)
    assert result._followed
    basis, turn = result._followed.basis, np.zeros((result.rank, len(result._followed.sizes)))
    for start in range(0, layout.unfolded[1], 1 << 16):
        features = slice(start, start + (1 << 16))
        turn += result.vt[:, features] @ basis[features]
    result = replace(result, _inherited=turn)
    with serial_blas():
        patches = _patches(result, matrix, layout, run.random(25)) if earlier.ordered else []
        return replace(result, _normal=for_new_rows(earlier, patches))


def plain_normal(result: Decomposition, matrix: Matrix, layout: Layout) -> Normal:
    """For a result that has no second stage: it gives the first stage's fills their deviations."""
    patches = _patches(result, matrix, layout, np.random.default_rng(0))
    return Normal(False, learn_factors(patches, layout.unfolded))


def _patches(
    result: Decomposition, matrix: Matrix, layout: Layout, random: np.random.Generator
) -> list[Patch]:
    windows = [
        Window(rows, columns, _patch, (FirstStage.of(result, layout, rows, columns),))
        for rows, columns in sample(layout.unfolded, random)
    ]
    with labelled_errors(layout):
        return matrix.original().map(windows)


def _patch(data: Array, first: FirstStage) -> Patch:
    return first.patch(data)
