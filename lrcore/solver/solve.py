"""Runs a method on any back end: scaling before it; the check and the final form after it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrcore.containers.layout import Layout, labelled_errors
from lrcore.engine.blocks import Array, Matrix, Sliceable
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.numbers import is_complex
from lrcore.engine.run import Run
from lrcore.engine.sampling import NO_SURVEY, is_long
from lrcore.judging import messages
from lrcore.judging.outlier_patterns import Findings, inspect
from lrcore.judging.outlier_rule import threshold_of
from lrcore.judging.tally import Summary, Tally, tally
from lrcore.judging.threshold import Threshold
from lrcore.long.fit import fit_long
from lrcore.long.sample import Sample
from lrcore.methods import METHODS, scene
from lrcore.methods.base import Fit, Problem
from lrcore.methods.shared.robust_start import robust_estimate
from lrcore.model.estimate import Estimate
from lrcore.scene.recognition import RULE, is_plainly_video, may_be_video
from lrcore.solver import keeping, misreadings
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.final_form import final_form, finish
from lrcore.solver.long_form import long_form
from lrcore.solver.request import Request
from lrcore.solver.scaling import prepare
from lrcore.solver.unseen import with_typical_lines

# Writes a result's full-size parts, and returns a `Tally`'s totals for its samples and features.
Write = Callable[[Decomposition], tuple[Array, Array]]


def solve(
    matrix: Matrix,
    layout: Layout,
    request: Request,
    run: Run,
    memory: float = math.inf,
    write: Write | None = None,
) -> Decomposition:
    """`matrix` is the unfolded input, transposed if the request says so.

    With `write`, the check of every entry may be left to the pass that writes the output.
    """
    shape, turned = layout.stacked, request.turned(layout.unfolded)
    with serial_blas(), labelled_errors(layout):
        _check_reading(matrix, layout, request, run)
        if _is_for_scene(matrix, shape, request, run):
            return _solve_scene(matrix, shape, request, run, memory)
        most_rank = _rank_of_scene(matrix, shape, request, run, memory)
        long = _goes_by_sample(matrix, run)
        survey, units = prepare(matrix, run, turned, request.params.scale_columns, long)
        problem = Problem(
            matrix, run, survey, request.rank, shape[1:], memory, turned, most_rank=most_rank
        )
        if long:
            return _solve_long(problem, layout, request, units)
        return _solve_whole(problem, layout, request, np.array(units), write)


def _goes_by_sample(matrix: Matrix, run: Run) -> bool:
    """A job that an earlier release began goes on as it was, with its long factor whole."""
    if not is_long(matrix.shape, matrix.entries):
        return False
    return run.once("survey: long", lambda: not (run.recall("survey") or run.recall("start")))


def _solve_whole(
    problem: Problem, layout: Layout, request: Request, units: Array, write: Write | None
) -> Decomposition:
    matrix, run, survey = problem.matrix, problem.run, problem.survey
    fit = METHODS[request.method].solve(problem, request.params)
    estimate, rank = fit.estimate, request.rank or 0
    at_once = write and not fit.tally and (units == 1).all()

    def final(checked: Tally) -> Decomposition:
        own, kept, is_table = estimate, request.reading.kept.columns, len(layout.shape) == 2
        if not at_once:  # Or the output is written before it is known which lines are empty.
            own = with_typical_lines(estimate, checked, kept, problem.turned, is_table)
        form = final_form(own, checked, units, rank, matrix.dtype, problem.turned)
        return finish(form, fit, request.method, run, layout.stacked)

    if write and at_once:
        checked = run.once("write", lambda: _written(problem, fit, final, write))
    else:
        checked = fit.tally or run.once("assess", lambda: tally(matrix, survey, estimate))
    findings = run.once("inspect", lambda: inspect(matrix, estimate, checked, run.random(12)))
    summary = checked.summary(estimate.rank)
    _say_doubts(problem, layout, request, Verdict(estimate, checked.threshold, summary, findings))
    return final(checked)


def _solve_long(
    problem: Problem, layout: Layout, request: Request, units: Sliceable
) -> Decomposition:
    matrix, run, params = problem.matrix, problem.run, request.params
    is_final = request.method in ("auto", "l1_filter")  # For the others, the model is a start.

    def settle(sample: Sample, own: Run) -> Estimate:
        part = problem._replace(matrix=sample.matrix, run=own, survey=sample.survey)
        limits = (params.max_iter, params.tol) if is_final else (None, None)
        return robust_estimate(part, *limits).estimate

    row_units = units if problem.turned and params.scale_columns else None
    before = len(run.notes)
    long = fit_long(matrix, run, settle, row_units, request.rank)
    del run.notes[before:]  # They speak of the sample as if it were all.
    side = "columns" if problem.turned else "rows"
    run.note(
        f"Settled the model on {len(long.sample.rows):,} {side} from all over, and fitted all "
        f"{matrix.shape[0]:,} against it."
    )
    problem = problem._replace(survey=long.sample.survey, long=long)
    fit = METHODS[request.method].solve(problem, params)
    if (estimate := fit.estimate).u is not long.estimate.u:
        long = long.rechecked(matrix, run, estimate, request.rank or 0)
    threshold = long.checker.rule.threshold(estimate.u, estimate.noise.rows)
    summary = long.checker.summary(long.checked, matrix.shape[0])
    _say_doubts(problem, layout, request, Verdict(estimate, threshold, summary, long.findings))
    return finish(long_form(matrix, long, units), fit, request.method, run, layout.stacked)


def _check_reading(matrix: Matrix, layout: Layout, request: Request, run: Run) -> None:
    for message in misreadings.shape_warnings(layout):
        run.warn(message)
    if len(layout.shape) > 2 and not run.recall("survey"):
        for message in run.once("axes", lambda: misreadings.axis_warnings(matrix, layout, request)):
            run.warn(message)


def _written(
    problem: Problem, fit: Fit, final: Callable[[Tally], Decomposition], write: Write
) -> Tally:
    threshold, deviation = threshold_of(problem.matrix, problem.survey, fit.estimate)
    rows, columns = (np.ones((side, 3)) for side in problem.matrix.shape)
    totals = write(final(Tally(threshold, deviation, rows, columns)))
    return Tally(threshold, deviation, *totals[:: -1 if problem.turned else 1])


class Verdict(NamedTuple):
    estimate: Estimate
    threshold: Threshold  # Of the estimate's rows.
    summary: Summary
    findings: Findings


def _say_doubts(problem: Problem, layout: Layout, request: Request, verdict: Verdict) -> None:
    run, survey, sides = problem.run, problem.survey, messages.sides_of(layout, problem.turned)
    estimate, threshold, summary, findings = verdict
    summary = keeping.measured(summary, request.reading.kept, problem.turned)
    stopped = f"Stopped at max_iter, after {len(run.history)} iterations, before converging."
    gappy = problem.matrix.entries is not None
    for message in (
        *messages.warnings_for(estimate, summary, problem.rank, sides),
        *messages.dropout_warnings(estimate, threshold, survey),
        *messages.inspection_warnings(findings, sides),
        *[f"{stopped} Raise `max_iter`."] * (not run.converged),
        *misreadings.value_warnings(survey, summary, request.reading, gappy),
        *misreadings.marker_warnings(survey, request.reading, run.warnings),
    ):
        run.warn(message)
    for message in messages.notes_for(summary, sides):
        run.note(message)


def _solve_scene(
    matrix: Matrix, shape: tuple[int, ...], request: Request, run: Run, memory: float
) -> Decomposition:
    frames = _as_frames(matrix, shape, request.rank, run, memory)
    fit = scene.solve(frames, request.params)
    assert fit.tally
    units = np.ones(frames.matrix.shape[1])
    form = final_form(fit.estimate, fit.tally, units, request.rank or 0, matrix.dtype, turned=False)
    return finish(form, fit, request.method, run, shape)


def _as_frames(
    matrix: Matrix, shape: tuple[int, ...], rank: int | None, run: Run, memory: float
) -> Problem:
    return Problem(matrix.original(), run, NO_SURVEY, rank, shape[1:], memory)


def _is_for_scene(matrix: Matrix, shape: tuple[int, ...], request: Request, run: Run) -> bool:
    asked = request.method == "scene" or getattr(request.params, "video", False)
    if (
        asked is not None
        or not may_be_video(shape)
        or is_complex(matrix.dtype)
        or run.recall("survey")
    ):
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
    frames = _as_frames(matrix, shape, None, run, memory)
    if not run.once("look", lambda: is_plainly_video(frames.matrix, shape)):
        return None
    rank: int = run.once("rank", lambda: len(scene.background_of(frames)[0].images))
    run.note(f"This is video, so the rank is at most its background's, {rank}. `scene` suits it.")
    return rank
