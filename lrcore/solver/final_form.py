"""From a method's factors to orthonormal ones, in the input's units and orientation."""

import numpy as np

from lrcore.engine.blocks import Array
from lrcore.engine.linalg import orthonormalise, singular_form
from lrcore.engine.run import Run
from lrcore.methods.base import Fit
from lrcore.model import messages
from lrcore.model.outlier_rule import OBSERVED, Tally
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.request import Request


def finish(
    fit: Fit, checked: Tally, units: Array, request: Request, run: Run, shape: tuple[int, ...],
    dtype: np.dtype, turned: bool,
) -> Decomposition:  # fmt: skip
    u, v = fit.estimate.u, fit.estimate.v
    threshold, samples, features = checked.threshold, checked.rows, checked.columns
    if turned:
        u, v, threshold, samples, features = v, u, threshold.transposed(), features, samples
    unit = float(np.median(units))
    left, s, vt = singular_form(u, v * (units / unit)[:, None])
    left, s, vt = _padded(left, s * unit, vt, request.rank or 0)
    # Only the product of the two is fixed; the columns' part is kept at a median of 1.
    middle = float(np.median(threshold.columns * units))
    if levels := threshold.per_level:
        threshold = threshold._replace(per_level=(levels[0], levels[1] / units))
    return Decomposition(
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
        row_score=messages.row_scores(samples) * unit,
        warnings=list(run.warnings),
        notes=list(run.notes),
        timings=dict(run.timings),
        _threshold=threshold._replace(
            rows=threshold.rows * middle, columns=threshold.columns * units / middle
        ),
        _weighting=fit.weighting,
        _objects=fit.objects,
        _units=units,
        _unseen=np.flatnonzero(features[:, OBSERVED] == 0) if features.size else None,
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
