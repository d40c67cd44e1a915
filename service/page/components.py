"""The principal components of a stored fit, from one pass over each of its factors."""

from typing import NamedTuple

import numpy as np

from lrcore.engine.blocks import Array, cut
from workers.storage.long_arrays import Values

PIECE_ENTRIES = 1 << 18


class Components(NamedTuple):
    """As `Result.pca` has them: the scores are `(u - centre) @ turn.T`, the weights `turn @ vt`."""

    centre: Array
    turn: Array
    shares: Array

    @classmethod
    def of(cls, u: Values, vt: Values) -> "Components":
        """`u` carries the singular values, and `vt` is orthonormal."""
        rank, step = len(vt), max(PIECE_ENTRIES // max(len(vt), 1), 1)
        centre, scatter, unit = _moments(u, step)
        variances, directions = np.linalg.eigh(scatter)
        variances, turn = variances[::-1], directions.T[::-1]
        # If an offset took a component, nothing is left of that one but rounding.
        size = len(u) * np.square(centre / unit).sum() + variances.sum()
        rounding = size * (1e-12 if vt.dtype == np.float32 else 1e-20)
        kept = variances > max(rounding, 1e-15 * rank * variances.sum())
        variances, turn = variances[kept], turn[kept]
        largest = np.zeros((len(turn), 1))
        for columns in cut(vt.shape[1], step):
            weights = np.hstack([largest, turn @ vt[:, columns]])
            largest = np.take_along_axis(weights, np.abs(weights).argmax(1, keepdims=True), 1)
        return cls(centre, turn * np.sign(largest), variances / variances.sum())


def _moments(u: Values, step: int) -> tuple[Array, Array, float]:
    """The mean; and the scatter about it, in a unit whose square does not overflow."""
    centre, scatter, unit = np.zeros(u.shape[1]), np.zeros((u.shape[1],) * 2), 1e-300
    for rows in cut(len(u), step):
        piece = np.ascontiguousarray(u[rows].T, float)
        own, share = piece.mean(axis=1), piece.shape[1] / rows.stop
        earlier, unit = unit, max(unit, piece.max(initial=0), -piece.min(initial=0))
        piece, shift = (piece - own[:, None]) / unit, (own - centre) / unit
        scatter *= (earlier / unit) ** 2
        scatter += piece @ piece.T + rows.start * share * np.outer(shift, shift)
        centre += share * (own - centre)
    return centre, scatter, unit
