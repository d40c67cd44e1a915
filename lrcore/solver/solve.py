"""Runs a method on any back end: scaling before it; the check and the final form after it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from lrcore.containers.layout import Layout, labelled_errors
from lrcore.engine.blocks import Array, Matrix
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.run import Run
from lrcore.engine.sampling import NO_SURVEY
from lrcore.methods import METHODS, scene
from lrcore.methods.base import Fit, Problem
from lrcore.model import messages
from lrcore.model.outlier_patterns import inspect
from lrcore.model.outlier_rule import Tally, tally, threshold_of
from lrcore.scene.recognition import RULE, is_plainly_video, may_be_video
from lrcore.solver import misreadings
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.final_form import finish
from lrcore.solver.request import Request
from lrcore.solver.scaling import prepare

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
        survey, units = prepare(matrix, run, turned, request.params.scale_columns)
        problem = Problem(
            matrix=matrix, run=run, survey=survey, rank=request.rank, sample_shape=shape[1:],
            memory=memory, turned=turned, most_rank=most_rank,
        )  # fmt: skip
        fit = METHODS[request.method].solve(problem, request.params)
        final = partial(
            finish, fit, units=units, request=request, run=run, shape=shape, dtype=matrix.dtype,
            turned=turned,
        )  # fmt: skip
        if write and not fit.tally and (units == 1).all():
            fit = fit._replace(
                tally=run.once("write", lambda: _written(problem, fit, final, write))
            )
        checked = _check(problem, fit, messages.sides_of(layout, turned))
        gappy = matrix.entries is not None
        for message in misreadings.value_warnings(survey, checked, request.reading, gappy):
            run.warn(message)
        return final(checked)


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


def _check(problem: Problem, fit: Fit, sides: messages.Sides) -> Tally:
    """Hold every entry against the fit, and say what there is to doubt."""
    matrix, run, estimate = problem.matrix, problem.run, fit.estimate
    checked = fit.tally or run.once("assess", lambda: tally(matrix, problem.survey, estimate))
    for message in messages.warnings_for(estimate, checked, problem.survey, problem.rank, sides):
        run.warn(message)
    findings = run.once("inspect", lambda: inspect(matrix, estimate, checked, run.random(12)))
    for message in messages.inspection_warnings(findings, sides):
        run.warn(message)
    if not run.converged:
        run.warn(
            f"Stopped at max_iter, after {len(run.history)} iterations, before converging. "
            "Raise `max_iter`."
        )
    for message in messages.notes_for(estimate, checked, sides):
        run.note(message)
    return checked


def _solve_scene(
    matrix: Matrix, shape: tuple[int, ...], request: Request, run: Run, memory: float
) -> Decomposition:
    frames = _as_frames(matrix, shape, request.rank, run, memory)
    fit = scene.solve(frames, request.params)
    assert fit.tally
    units = np.ones(frames.matrix.shape[1])
    return finish(fit, fit.tally, units, request, run, shape, matrix.dtype, turned=False)


def _as_frames(
    matrix: Matrix, shape: tuple[int, ...], rank: int | None, run: Run, memory: float
) -> Problem:
    return Problem(
        matrix=matrix.original(), run=run, survey=NO_SURVEY, rank=rank, sample_shape=shape[1:],
        memory=memory,
    )  # fmt: skip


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
    frames = _as_frames(matrix, shape, None, run, memory)
    if not run.once("look", lambda: is_plainly_video(frames.matrix, shape)):
        return None
    rank: int = run.once("rank", lambda: len(scene.background_of(frames)[0].images))
    run.note(f"This is video, so the rank is at most its background's, {rank}. `scene` suits it.")
    return rank
