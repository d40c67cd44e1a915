"""Runs a method on any back end: scaling before it; the check and the final form after it."""

import math

import numpy as np

from lrcore.blocks import Array, Matrix, Window, cut
from lrcore.linalg import orthonormalise, singular_form
from lrcore.memory import serial_blas
from lrcore.methods import METHODS, scene
from lrcore.methods.base import Fit, Problem, StartParams
from lrcore.model import diagnosis
from lrcore.model.inspection import inspect
from lrcore.model.outliers import OBSERVED, Tally, tally
from lrcore.request import Request
from lrcore.result import Result
from lrcore.run import Run
from lrcore.sampling import NO_SURVEY, Survey, observed_entries, spread_out, survey
from lrcore.scene.recognition import RULE, is_plainly_video, may_be_video

# Beyond this many powers of two from 1, squares of the data could leave float32's range.
SAFE_EXPONENT = 24


def solve(
    matrix: Matrix, shape: tuple[int, ...], request: Request, run: Run, memory: float = math.inf
) -> Result:
    """`matrix` is the unfolded input of that `shape`, transposed if the request says so."""
    turned = request.turned((shape[0], math.prod(shape[1:])))
    with serial_blas():
        if _is_for_scene(matrix, shape, request, run):
            frames = matrix.original()
            fit = scene.solve(
                Problem(frames, run, NO_SURVEY, request.rank, shape[1:], memory), request.params
            )
            assert fit.tally
            return finish(
                fit, fit.tally, np.ones(frames.shape[1]), request, run, shape, matrix.dtype, False
            )
        most = _rank_of_scene(matrix, shape, request, run, memory)
        seen, units = prepare(matrix, run, turned, request.params.scale_columns)
        problem = Problem(matrix, run, seen, request.rank, shape[1:], memory, turned, most)
        if request.method == "auto" and matrix.entries is not None:
            run.note("Used `cwm`, since the matrix is given as its observed entries.")
            fit = METHODS["cwm"].solve(
                problem, StartParams(**request.params.model_dump(exclude={"video"}))
            )
            fit = fit._replace(method="cwm")
        else:
            fit = METHODS[request.method].solve(problem, request.params)
        checked = fit.tally or run.once("assess", lambda: tally(matrix, seen, fit.estimate))
        for message in diagnosis.warnings_for(fit.estimate, checked, seen, request.rank, turned):
            run.warn(message)
        findings = run.once(
            "inspect", lambda: inspect(matrix, fit.estimate, checked, run.random(12))
        )
        for message in diagnosis.inspection_warnings(findings, turned):
            run.warn(message)
        for message in diagnosis.notes_for(fit.estimate, checked, turned):
            run.note(message)
        return finish(fit, checked, units, request, run, shape, matrix.dtype, turned)


def _is_for_scene(matrix: Matrix, shape: tuple[int, ...], request: Request, run: Run) -> bool:
    asked = request.method == "scene" or getattr(request.params, "video", False)
    if asked is not None or not may_be_video(shape) or run.recall("survey"):
        return bool(asked)
    plainly = run.once("look", lambda: is_plainly_video(matrix.original(), shape))
    if plainly:
        run.note(f"Used `scene`, since the data is {RULE}. Set `video` to false to prevent that.")
    return plainly


def _rank_of_scene(
    matrix: Matrix, shape: tuple[int, ...], request: Request, run: Run, memory: float
) -> int | None:
    """On video, more components than the background has would only take in the objects."""
    if request.rank or request.method in ("auto", "pcp") or not may_be_video(shape):
        return None
    frames = Problem(matrix.original(), run, NO_SURVEY, None, shape[1:], memory)
    if not run.once("look", lambda: is_plainly_video(frames.matrix, shape)):
        return None
    rank: int = run.once("rank", lambda: len(scene.background_of(frames)[0].images))
    run.note(f"This is video, so the rank is at most its background's, {rank}. `scene` suits it.")
    return rank


def prepare(matrix: Matrix, run: Run, turned: bool, scale_columns: bool) -> tuple[Survey, Array]:
    """Survey the data, and divide each of the input's columns by its unit where that is needed."""
    height, width = matrix.shape
    seen = run.once("survey", lambda: survey(matrix, run.random(0)))
    units, exponent = np.ones(height if turned else width), round(math.log2(seen.magnitude))
    if scale_columns:
        units = run.once("units", lambda: _column_sizes(matrix, run, turned, seen.magnitude))
    elif abs(exponent) > SAFE_EXPONENT:
        units *= 2.0**exponent
    else:
        return seen, units
    matrix.rescale(*((1 / units, np.ones(width)) if turned else (np.ones(height), 1 / units)))
    return run.once("survey, scaled", lambda: survey(matrix, run.random(0))), units


def finish(
    fit: Fit, checked: Tally, units: Array, request: Request, run: Run, shape: tuple[int, ...],
    dtype: np.dtype, turned: bool,
) -> Result:  # fmt: skip
    u, v = fit.estimate.u, fit.estimate.v
    threshold, samples, features = checked.threshold, checked.rows, checked.columns
    if turned:
        u, v, threshold, samples, features = v, u, threshold.transposed(), features, samples
    unit = float(np.median(units))
    left, s, vt = singular_form(u, v * (units / unit)[:, None])
    left, s, vt = _padded(left, s * unit, vt, request.rank or 0)
    if not run.converged:
        run.warn(
            f"Stopped at max_iter, after {len(run.history)} iterations, before converging. "
            "Raise `max_iter`."
        )
    # Only the product of the two is fixed; the columns' part is kept at a median of 1.
    middle = float(np.median(threshold.columns * units))
    if levels := threshold.per_level:
        threshold = threshold._replace(per_level=(levels[0], levels[1] / units))
    return Result(
        u=left.astype(dtype),
        s=s.astype(dtype),
        vt=vt.astype(dtype),
        shape=shape,
        method=fit.method or request.method,
        converged=run.converged,
        history=run.history,
        noise_scale=checked.deviation * unit,
        outlier_share=checked.outlier_share,
        missing_share=float(1 - samples[:, OBSERVED].sum() / len(samples) / len(features)),
        row_score=diagnosis.row_scores(samples) * unit,
        warnings=list(run.warnings),
        notes=list(run.notes),
        timings=dict(run.timings),
        _threshold=threshold._replace(
            rows=threshold.rows * middle, columns=threshold.columns * units / middle
        ),
        _weighting=fit.weighting,
        _objects=fit.objects,
        _units=units,
    )


def _padded(u: Array, s: Array, vt: Array, rank: int) -> tuple[Array, Array, Array]:
    """Reach the rank that was asked for with directions of zero weight."""
    missing = rank - len(s)
    if missing <= 0:
        return u, s, vt
    random = np.random.default_rng(0)
    wider = []
    for basis in (u, vt.T):
        both = np.hstack([basis, random.normal(size=(len(basis), missing))])
        wider.append(np.hstack([basis, orthonormalise(both)[0][:, len(s) :]]))
    return wider[0], np.pad(s, (0, missing)), wider[1].T


def _typical_sizes(labels: Array, values: Array, count: int = 0) -> Array:
    """The lower quartile of the non-zero sizes under each label: outliers cannot reach it."""
    labels, sizes = labels[values != 0], np.abs(values[values != 0])
    ordered = np.append(sizes[np.lexsort((sizes, labels))], 0)
    counts = np.bincount(labels, minlength=count)
    return np.asarray(ordered[np.where(counts, counts.cumsum() - counts + counts // 4, -1)], float)


def _column_sizes(matrix: Matrix, run: Run, turned: bool, default: float) -> Array:
    samples, features = matrix.shape[::-1] if turned else matrix.shape
    picks = spread_out(samples, samples if matrix.entries else 2048, run.random(10))
    windows = [
        Window(part, picks, line_sizes, (0,)) if turned else Window(picks, part, line_sizes, (1,))
        for part in cut(features, 2048)
    ]
    sizes = np.concatenate(matrix.map(windows))
    return np.where(sizes > 0, sizes, default)


def line_sizes(values: Array, axis: int) -> Array:
    entries = observed_entries(values)
    return _typical_sizes(entries[axis], entries[2], values.shape[axis])
