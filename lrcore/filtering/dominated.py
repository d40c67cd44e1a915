"""Robust regression on a basis that a few entries dominate.

An outlier in such an entry outvotes all the others, so it is damped at first. But a fit without it
misses it by far more than the noise, so it then rejoins if it is as near as the rest can predict.
"""

import numpy as np

from lrcore.engine.blocks import Array, cut
from lrcore.engine.linalg import orthonormalise, triangular_inverse, unpack
from lrcore.engine.numbers import real, row_energies
from lrcore.filtering.trimming import Expected, regress
from lrcore.model.reweighting import Regression
from lrcore.model.support import FAR_OFF, Grams

ROUNDS = 4
LEAST_LEVERAGE = 0.05  # Below it, an entry is judged as if it had none.


def regress_damped(values: Array, basis: Array, damping: Array, expected: Expected) -> Regression:
    weights = np.sqrt(damping).astype(real(values.dtype))
    coefficients, scales = regress(values * weights, basis * weights[:, None], expected)
    axes, root = orthonormalise(basis)
    grams, coefficients = Grams(axes), coefficients @ root.T
    limits = FAR_OFF * np.maximum(scales, expected.deviation)[:, None]
    leading = np.flatnonzero(row_energies(axes) > LEAST_LEVERAGE)
    for part in cut(len(values), grams.batch):
        residuals = values[part] - coefficients[part] @ axes.T
        kept = np.abs(residuals) * weights < limits[part]
        for _ in range(ROUNDS):
            curvatures = unpack(grams.of(1.0 * kept), len(root)) + 1e-9 * np.eye(len(root))
            covariances = np.linalg.inv(curvatures)
            pulls = np.where(kept, residuals, 0) @ axes.conj()
            coefficients[part] += np.einsum("nij,nj->ni", covariances, pulls)
            residuals = values[part] - coefficients[part] @ axes.T
            along = (axes[leading] @ covariances * axes[leading].conj()).sum(axis=2).real
            variances = np.ones(kept.shape)
            variances[:, leading] = np.where(kept[:, leading], (1 - along).clip(1e-6), 1 + along)
            kept, before = np.abs(residuals) < limits[part] * np.sqrt(variances), kept
            if (kept == before).all():
                break
    return Regression(coefficients @ triangular_inverse(root).T, scales)
