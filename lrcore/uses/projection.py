"""Online subspace learning: new samples are split against a known subspace, which may follow them.

This is section 5.1 of the l1 filtering paper; the update is an incremental SVD with forgetting.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from lrcore.containers.layout import Layout, labelled_errors
from lrcore.engine.blocks import Array, Block, Matrix, PerRow, Window, cut, uniform
from lrcore.engine.linalg import orthonormalise
from lrcore.engine.memory_backend import serial_blas
from lrcore.engine.numbers import adjoint, double, is_complex, row_energies
from lrcore.engine.run import Advance, Run
from lrcore.engine.sampling import NO_SURVEY, is_long
from lrcore.errors import InputError
from lrcore.filtering.dominated import regress_damped
from lrcore.filtering.trimming import Expected, regress
from lrcore.judging import messages
from lrcore.judging.tally import Summary, tally
from lrcore.long.check import Checker, Fitter, fit_rows_step
from lrcore.long.fit import LongFit
from lrcore.long.sample import draw
from lrcore.methods.base import Fit, Params
from lrcore.model.estimate import Estimate, Lines, Noise, rounding
from lrcore.model.reweighting import Regression
from lrcore.model.support import damping_of, is_dominated
from lrcore.solver.decomposition import Decomposition, Subspace
from lrcore.solver.final_form import FinalForm, final_form, finish
from lrcore.solver.long_form import long_form

# An updating projection reports every batch in one basis, of at most this many times the rank.
SPAN_GROWTH = 20


class ProjectParams(BaseModel):
    model_config = Params.model_config

    update: bool = Field(False, description="Let the subspace follow the samples.")
    batch_size: int = Field(50, ge=1, le=100_000, description="Samples between updates.")
    forget: float = Field(
        0.5, gt=0, le=1, description="Weight that the past keeps at each update; 1 forgets nothing."
    )


class Followed(NamedTuple):
    subspace: Subspace
    span: Array  # Orthonormal, and wide enough for every batch so far.
    fits: list[Regression]  # Of each batch, in as much of the span as there was then.


def check(entries: int | None) -> None:
    if entries is not None:
        raise InputError(
            'New samples must be dense, with NaN for gaps; or set `unstored` to "zero".'
        )


def is_turned(shape: tuple[int, int], params: ProjectParams) -> bool:
    """Whether the features are so many that they must be the rows, and stay with the blocks."""
    return is_long((shape[1], shape[0]), None) and not params.update


def project(
    matrix: Matrix, layout: Layout, subspace: Subspace, params: ProjectParams, run: Run
) -> Decomposition:
    """`matrix` has the samples as its rows, unless it `is_turned`."""
    turned = is_turned(layout.unfolded, params)
    with serial_blas(), labelled_errors(layout):
        if turned or (is_long(matrix.shape, None) and not params.update):
            form, fit, summary = _project_long(matrix, subspace, turned, run)
        else:
            subspace = subspace.of(slice(None))
            form, fit, summary, subspace = _project_whole(matrix, subspace, params, run)
        for message in messages.projection_warnings(summary, messages.sides_of(layout), turned):
            run.warn(message)
    return replace(finish(form, fit, "project", run, layout.stacked), _followed=subspace)


def _project_whole(
    matrix: Matrix, subspace: Subspace, params: ProjectParams, run: Run
) -> tuple[FinalForm, Fit, Summary, Subspace]:
    if params.update and subspace.sizes.size:
        followed, v, found = _follow(matrix, subspace, params, run)
    else:
        stacked = run.once("project", lambda: matrix.sum(project_step, subspace))
        followed, v, found = subspace, subspace.basis, Regression(*(one.values for one in stacked))
    # In units of each feature's noise, so that the earlier thresholds carry over as they are.
    units = subspace.feature_noise
    matrix.rescale(uniform(1, matrix.shape[0]), units)
    estimate = _estimate(found, v / units[:, None], subspace, matrix.dtype)
    checked = run.once("assess", lambda: tally(matrix, None, estimate))
    form = final_form(estimate, checked, units, 0, matrix.dtype, turned=False)
    return form, Fit(estimate), checked.summary(estimate.rank), followed


def _project_long(
    matrix: Matrix, subspace: Subspace, turned: bool, run: Run
) -> tuple[FinalForm, Fit, Summary]:
    """Many samples are each fitted where they lie. Long ones are fitted on a sample of features."""
    subspace = subspace if turned else subspace.of(slice(None))
    units, alike = subspace.feature_noise, uniform(1, matrix.shape[turned])
    matrix.rescale(*((units, alike) if turned else (alike, units)))
    sample = draw(matrix, run)._replace(survey=NO_SURVEY)
    white = subspace.of(sample.rows if turned else slice(None)).whitened()
    samples = sample.matrix.transposed() if turned else sample.matrix
    found = Regression(*(one.values for one in samples.sum(project_step, white)))
    estimate = _estimate(found, white.basis, white, matrix.dtype)
    fitter: Fitter = partial(_fit_samples, white)
    if turned:
        noise = estimate.noise
        noise = noise._replace(rows=noise.columns, columns=noise.rows, turned=True)
        estimate = Estimate(estimate.v, estimate.u, noise)
        fitter = partial(_read_features, subspace, noise.magnitude)
    checker = Checker(matrix, sample, estimate, units if turned else None, 0)
    checked = run.once("project: rows", lambda: matrix.sum(fit_rows_step, fitter, checker))
    form = long_form(matrix, LongFit(sample, estimate, checker, checked), units)
    return form, Fit(estimate), checker.summary(checked, matrix.shape[0])


def _fit_samples(subspace: Subspace, values: Array, rows: slice) -> tuple[Array, Lines]:
    estimate = _estimate(fit_rows(values, subspace), subspace.basis, subspace, values.dtype)
    return estimate.u, estimate.noise.rows


def _read_features(
    subspace: Subspace, magnitude: float, values: Array, rows: slice
) -> tuple[Array, Lines]:
    return subspace.of(rows).whitened().basis, _features(len(values), values.shape[1], magnitude)


def _estimate(found: Regression, v: Array, subspace: Subspace, dtype: np.dtype) -> Estimate:
    """`v` is in units of each feature's noise."""
    (u, scales), magnitude = found, _magnitude(subspace)
    floor = rounding(dtype) * magnitude
    usual = max(subspace.deviation, floor)
    # A strange sample is held to the earlier samples' noise, however many there are like it.
    scales = np.where((scales > 1.5 * usual) & (scales < 8 * usual), scales, usual)
    sides = Lines.plain(scales, len(v)), _features(len(v), len(u), magnitude)
    noise = Noise(*sides, floor, magnitude, exact=usual < 100 * floor, parts=1 + is_complex(dtype))
    return Estimate(u, v, noise)


def _features(count: int, length: int, magnitude: float) -> Lines:
    return Lines.plain(np.ones(count), length)._replace(size=np.full(count, magnitude))


def fit_rows(values: Array, subspace: Subspace) -> Regression:
    noise, magnitude = subspace.feature_noise, _magnitude(subspace)
    floor = rounding(values.dtype)
    # In units of the data's size, so that any finite data is safe in float32.
    with np.errstate(over="ignore"):
        white = (values / (noise * magnitude)).astype(values.dtype)
    expected = max(subspace.deviation / magnitude, floor)
    # An l1 solve of long noisy rows, such as frames, is slow and gains nothing.
    recheck = expected < 1e-4 or values.shape[1] < 5000
    usual, basis = Expected(floor, expected), subspace.basis / noise[:, None]
    damping = damping_of(row_energies(basis * (subspace.sizes / magnitude))) if recheck else None
    if damping is not None and damping.min() < 1 and is_dominated(basis):
        fit = regress_damped(white, basis, damping, usual)
    else:
        fit = regress(white, basis, usual, recheck)
    return Regression(fit.coefficients * magnitude, fit.scales * magnitude)


def project_step(block: Block, subspace: Subspace) -> tuple[PerRow, PerRow]:
    fits = [fit_rows(block.data[tile], subspace) for tile in block.tiles(128)]
    coefficients, scales = (np.concatenate(field) for field in zip(*fits, strict=True))
    return PerRow(coefficients), PerRow(scales)


def _magnitude(subspace: Subspace) -> float:
    white = subspace.basis / subspace.feature_noise[:, None] * subspace.sizes
    largest = np.abs(white).max(initial=0)
    return float(largest * np.linalg.norm(white / largest) / len(white) ** 0.5) if largest else 1.0


def _follow(
    matrix: Matrix, subspace: Subspace, params: ProjectParams, run: Run
) -> tuple[Subspace, Array, Regression]:
    height, width = matrix.shape
    batches = list(cut(height, params.batch_size))

    def advance(state: Followed, number: int) -> Advance:
        arguments = (state.subspace, state.span, params.forget)
        window = Window(batches[number], slice(0, width), follow_batch, arguments)
        ((moved, span, fit),) = matrix.map([window])
        followed = Followed(moved, span, [*state.fits, fit])
        return Advance(followed, np.median(fit.scales), number + 1 == len(batches))

    first = Followed(subspace, subspace.basis, [])
    moved, span, fits = run.loop("follow", first, advance, len(batches))
    u = np.zeros((height, span.shape[1]), double(matrix.dtype))
    for rows, fit in zip(batches, fits, strict=True):
        u[rows, : fit.coefficients.shape[1]] = fit.coefficients
    return moved, span, Regression(u, np.concatenate([fit.scales for fit in fits]))


def follow_batch(
    values: Array, subspace: Subspace, span: Array, forget: float
) -> tuple[Subspace, Array, Regression]:
    rank, past = len(subspace.sizes), forget * subspace.weight
    fit = fit_rows(values, subspace)
    fitted = fit.coefficients @ subspace.basis.T
    typical = np.minimum(fit.scales, 3 * np.median(fit.scales))  # Strange rows teach nothing.
    sizes = np.abs(values - fitted)
    # A feature that is off in most of the batch has moved, and must not be shut out for good.
    drift = np.median(np.nan_to_num(sizes), axis=0) * (len(values) >= 10)
    inlier = sizes < 4 * np.maximum(typical[:, None] * subspace.feature_noise, drift)
    memory = subspace.basis.T * (subspace.sizes * np.sqrt(past))[:, None]
    usable = fit.scales <= typical
    cleaned = np.where(inlier, values, fitted)[usable]
    _, s, vt = np.linalg.svd(np.vstack([memory, cleaned]), full_matrices=False)
    weight = past + usable.sum()
    moved = subspace._replace(basis=vt[:rank].T, sizes=s[:rank] / np.sqrt(weight), weight=weight)

    fit = fit_rows(values, moved)
    outside = moved.basis - span @ (adjoint(span) @ moved.basis)
    left, strengths, _ = np.linalg.svd(outside * moved.sizes, full_matrices=False)
    faint = 0.1 * np.median(fit.scales) * np.linalg.norm(subspace.feature_noise)
    room = min(SPAN_GROWTH * rank, len(span)) - span.shape[1]
    fresh = left[:, strengths > faint][:, :room]
    span = np.hstack([span, orthonormalise(np.hstack([span, fresh]))[0][:, span.shape[1] :]])
    return moved, span, Regression(fit.coefficients @ (moved.basis.T @ span.conj()), fit.scales)
