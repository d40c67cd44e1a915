"""A decomposition as the solver gives it, whichever back end ran it."""

from dataclasses import dataclass
from typing import NamedTuple, TypedDict, cast

import numpy as np

from lrcore.engine.blocks import Array, Index, Sliceable
from lrcore.engine.sources import Turned
from lrcore.events.watch import Watch
from lrcore.judging.threshold import Threshold
from lrcore.methods.base import Weighting
from lrcore.normal.model import Normal
from lrcore.scene.split import Objects
from lrcore.solver.judge import Census, Judge


class Subspace(NamedTuple):
    """What projecting new samples needs."""

    basis: Array  # Features x rank, orthonormal.
    sizes: Array  # The root mean square of each coefficient.
    feature_noise: Array  # Of each feature, relative to `deviation`.
    deviation: float
    weight: float  # How many samples it stands for, after forgetting.

    def of(self, features: Index) -> "Subspace":
        """In memory, though the whole may be in storage."""
        return self._replace(basis=self.basis[features], feature_noise=self.feature_noise[features])

    def whitened(self) -> "Subspace":
        """In units of each feature's noise."""
        noise = self.feature_noise
        return self._replace(basis=self.basis / noise[:, None], feature_noise=np.ones(len(noise)))


class ChangedColumn(TypedDict):
    position: int
    name: str
    filled: int
    replaced: int


class Changed(TypedDict):
    """How many cells cleaning fills and replaces."""

    filled: int
    replaced: int
    exact: bool  # Otherwise they are estimated from a few tiles.
    column_count: int
    columns: list[ChangedColumn]  # The most changed of them, in that order.


def basis_of(vt: Sliceable, rank: int) -> Array:
    """A `vt` that is in storage stays there, and the basis is then read by its rows."""
    turned = Turned(vt, rank)
    return turned[:] if isinstance(vt, np.ndarray) else cast(Array, turned)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decomposition:
    """The low-rank part as `u * s @ vt`, and how it was found.

    Attributes:
        u, s, vt: Shapes (samples, rank), (rank,) and (rank, features); `u` and `vt` are
            orthonormal, and `s` descends.
        shape: The input's. Below `lrcore.Result`, its samples come first.
        method: The method that gave the answer, which may have taken over from the one asked for.
        history: One figure for each iteration: the cost for the ARG methods and `cwm`, the
            constraints' relative gap for `pcp`, `facten` and `route`, and otherwise the
            size of the step, in the data's units.
        noise_scale: The typical standard deviation of the inliers.
        outlier_share, missing_share: Of the observed entries, and of all entries.
        row_score: How anomalous each sample is: the root mean square of its residual.
        warnings: Reasons to doubt the answer.
        notes: What was chosen, and why.
        timings: Seconds for each stage.
        kept: The features that took no part, by position. The low-rank part is 0 there.
        changed: How many cells `cleaned` changes, and in which columns. None for a video.
    """

    u: Array
    s: Array
    vt: Array
    shape: tuple[int, ...]
    method: str
    converged: bool
    history: list[float]
    noise_scale: float
    outlier_share: float
    missing_share: float
    row_score: Array
    warnings: list[str]
    notes: list[str]
    timings: dict[str, float]
    kept: tuple[int, ...] = ()
    changed: Changed | None = None
    _threshold: Threshold
    _units: Array
    _weighting: Weighting | None = None
    _objects: Objects | None = None
    _unseen: Array | None = None  # The features that were never observed.
    _followed: Subspace | None = None  # Where an updating projection got to.
    _census: Census | None = None  # Of a long matrix, whose check takes it on the way.
    _observed: Array | None = None  # How many entries each sample has.
    _column_counts: Array | None = None  # A `Tally`'s totals for the features, if they are few.
    _normal: Normal | None = None  # The second stage.
    # If `_normal` is an earlier result's: from `u * s` to scores in the basis of `_followed`.
    _inherited: Array | None = None
    _dense: bool | None = None  # None for an earlier release's result.
    _ordered: bool | None = None  # For events; None if nothing has decided it.
    _watch: Watch | None = None  # These two are left out where they need no data.
    _scores: Array | None = None

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def stop_reason(self) -> str:
        """`converged` or `max_iter`."""
        return "converged" if self.converged else "max_iter"

    def _subspace(self) -> Subspace:
        return self._followed or self._own_subspace()

    def _own_subspace(self) -> Subspace:
        count, used = float(self.u.shape[0]), int(np.count_nonzero(self.s))
        basis, sizes = basis_of(self.vt, used), self.s[:used] / np.sqrt(count)
        return Subspace(basis, sizes, self._threshold.columns, self.noise_scale, count)

    def _judge(self) -> Judge:
        threshold = self._threshold
        if not threshold.deviations:  # The first release did not record it.
            usual = float(np.median(threshold.rows))
            threshold = threshold._replace(deviations=usual / (self.noise_scale or usual or 1))
        return Judge(threshold, self._weighting, self._units, self._sample_shape)

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.shape[1:]
