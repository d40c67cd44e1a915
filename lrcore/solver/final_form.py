"""From a method's factors to orthonormal ones, in the input's units and orientation."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.linalg import orthonormalise, singular_form
from lrcore.engine.numbers import real
from lrcore.engine.run import Run
from lrcore.judging import messages
from lrcore.judging.tally import Tally
from lrcore.judging.threshold import OBSERVED, Threshold
from lrcore.methods.base import Fit
from lrcore.model.estimate import Estimate
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.judge import Census


class FinalForm(NamedTuple):
    """The numbers of a `Decomposition`, which says what they are."""

    u: Array
    s: Array
    vt: Array
    noise_scale: float
    outlier_share: float
    missing_share: float
    row_score: Array
    threshold: Threshold
    units: Array
    unseen: Array | None
    observed: Array
    column_counts: Array | None
    census: Census | None = None


def finish(
    form: FinalForm, fit: Fit, method: str, run: Run, shape: tuple[int, ...]
) -> Decomposition:
    return Decomposition(
        u=form.u,
        s=form.s,
        vt=form.vt,
        shape=shape,
        method=fit.method or method,
        converged=run.converged,
        history=run.history,
        noise_scale=form.noise_scale,
        outlier_share=form.outlier_share,
        missing_share=form.missing_share,
        row_score=form.row_score,
        warnings=list(run.warnings),
        notes=list(run.notes),
        timings=dict(run.timings),
        _threshold=form.threshold,
        _weighting=fit.weighting,
        _objects=fit.objects,
        _units=form.units,
        _unseen=form.unseen,
        _census=form.census,
        _observed=form.observed,
        _column_counts=form.column_counts,
    )


def final_form(
    estimate: Estimate, checked: Tally, units: Array, rank: int, dtype: np.dtype, turned: bool
) -> FinalForm:
    """It is padded up to `rank` with directions of zero weight."""
    u, v = estimate.u, estimate.v
    threshold, samples, features = checked.threshold, checked.rows, checked.columns
    if turned:
        u, v, threshold, samples, features = v, u, threshold.transposed(), features, samples
    unit = float(np.median(units))
    left, s, vt = singular_form(u, v * (units / unit)[:, None])
    return FinalForm(
        u=padded(left, rank).astype(dtype),
        s=np.pad(s * unit, (0, max(rank - len(s), 0))).astype(real(dtype)),
        vt=padded(vt.T, rank).T.astype(dtype),
        noise_scale=checked.deviation * unit,
        outlier_share=checked.outlier_share,
        missing_share=float(1 - samples[:, OBSERVED].sum() / len(samples) / len(features)),
        row_score=messages.row_scores(samples) * unit,
        threshold=in_units(threshold, units, float(np.median(threshold.columns * units))),
        units=units,
        unseen=np.flatnonzero(features[:, OBSERVED] == 0) if features.size else None,
        observed=samples[:, OBSERVED].astype(np.int64),
        column_counts=features,
    )


def in_units(threshold: Threshold, units: Array, middle: float) -> Threshold:
    """Only the product of its two parts is fixed; the features' part is divided by its `middle`."""
    levels = threshold.per_level
    return threshold._replace(
        rows=threshold.rows * middle,
        columns=threshold.columns * units / middle,
        per_level=levels and (levels[0], levels[1] / units),
    )


def padded(basis: Array, rank: int) -> Array:
    if (missing := rank - basis.shape[1]) <= 0:
        return basis
    both = np.hstack([basis, np.random.default_rng(0).normal(size=(len(basis), missing))])
    return np.hstack([basis, orthonormalise(both)[0][:, -missing:]])
