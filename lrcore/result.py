"""The result of a decomposition."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lrcore.blocks import Array, Index, cut, tiles
from lrcore.errors import InputError
from lrcore.inputs import as_source
from lrcore.linalg import entries_of
from lrcore.memory import available_threads, in_threads, serial_blas
from lrcore.methods.base import Weighting
from lrcore.methods.route import weights_of
from lrcore.model.outliers import Threshold
from lrcore.scene.split import Objects, on_objects, with_halo, within

TILE_PIXELS = 1 << 20


class Subspace(NamedTuple):
    """What projecting new samples needs."""

    basis: Array  # Features x rank, orthonormal.
    sizes: Array  # The root mean square of each coefficient.
    feature_noise: Array  # Of each feature, relative to `deviation`.
    deviation: float
    weight: float  # How many samples it stands for, after forgetting.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The low-rank part as `u * s @ vt`, and how it was found.

    Attributes:
        u, s, vt: Shapes (samples, rank), (rank,) and (rank, features); `u` and `vt` are
            orthonormal, and `s` descends.
        shape: The input's, with the samples first.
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
    _threshold: Threshold
    _units: Array
    _weighting: Weighting | None = None
    _objects: Objects | None = None
    _mask: Array | None = None
    _labels: list[str] | None = None
    _followed: Subspace | None = None  # Where an updating projection got to.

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

    def low_rank(self) -> Array:
        """In the input's shape, with the gaps filled."""
        return np.asarray(self.u * self.s @ self.vt).reshape(self.shape)

    def sparse(self, data: Any) -> Any:
        """The residual at the outliers; 0 elsewhere, and at gaps. Sparse data gives a COO array."""
        source = self._source(data)
        if self._objects:
            values = source.read(slice(None), slice(None))
            fit = self.low_rank().reshape(values.shape)
            return on_objects(values, fit, self.foreground(data)).reshape(self.shape)
        if source.entries is None:
            return self._by_tiles(source, "sparse")
        coo = source.read(slice(None), slice(None)).tocoo()
        fit = entries_of(self.u * self.s, np.ascontiguousarray(self.vt.T), coo.row, coo.col)
        residual = (coo.data - fit).astype(self.u.dtype)
        far = np.abs(residual) > self._threshold.at(coo.row, coo.col, fit)
        return sparse.coo_array((residual[far], (coo.row[far], coo.col[far])), shape=coo.shape)

    def foreground(self, data: Any) -> Array:
        """`scene` only: true on the objects, as frames x height x width."""
        if self._objects is None:
            raise InputError(f"`{self.method}` finds no objects. Use method='scene'.")
        source = self._source(data)

        def find(frames: slice) -> Array:
            assert self._objects
            read = with_halo(frames, self.shape[0])
            return self._objects.part(read).find(
                source.read(read, slice(None)), within(frames, read)
            )

        parts = list(cut(self.shape[0], max(TILE_PIXELS // source.shape[1], 16)))
        with serial_blas():
            return np.concatenate(in_threads(find, parts, available_threads()))

    def weights(self, data: Any) -> Array:
        """`route` only: each entry's weight, from 0 for an outlier or a gap to 1 for an inlier."""
        if self._weighting is None:
            raise InputError(f"`{self.method}` gives no weights. Use method='route'.")
        return self._by_tiles(self._source(data), "weights")

    def project(
        self, new_rows: Any, *, mask: Any = None, update: bool = False, **params: Any
    ) -> "Result":
        """Split new samples against this subspace, without a refit.

        With `update`, the subspace follows the samples batch by batch (see `batch_size` and
        `forget`), and the result's `project` carries on from where it got to.
        """
        from lrcore.api import project  # The API builds results, so it is imported late.

        return project(self, new_rows, mask, {"update": update, **params})

    def __repr__(self) -> str:
        return (
            f"<lrcore.Result {self.method}: rank {self.rank} of {self.shape}, {self.stop_reason}, "
            f"noise {self.noise_scale:.3g}, {self.outlier_share:.1%} outliers, "
            f"{len(self.warnings)} warnings>"
        )

    def _subspace(self) -> Subspace:
        if self._followed:
            return self._followed
        count, used = len(self.u), self.s > 0
        return Subspace(
            self.vt[used].T.astype(np.float64), self.s[used] / np.sqrt(count, dtype=np.float64),
            self._threshold.columns, self.noise_scale, float(count),
        )  # fmt: skip

    def _source(self, data: Any) -> Any:
        if np.shape(data) != self.shape:
            raise InputError(
                f"The data has shape {np.shape(data)}, but this result is for {self.shape}. "
                "Give the data that was decomposed, or use `project` for new samples."
            )
        return as_source(data, self._mask)

    def _by_tiles(self, source: Any, name: str) -> Array:
        out, everything = np.empty(source.shape, self.u.dtype), slice(0, source.shape[1])
        for tile in tiles(len(out), out.shape[-1], self.rank):
            data = np.ascontiguousarray(source.read(tile, everything))
            low_rank = self.u[tile] * self.s @ self.vt
            out[tile] = self._judge().part(tile, everything).outputs(data, low_rank, [name])[name]
        return out.reshape(self.shape)

    def _judge(self) -> "Judge":
        return Judge(self._threshold, self._weighting, self._units, self.shape[1:])


class Judge(NamedTuple):
    """Makes the full-size outputs for the matrix, or a window of it."""

    threshold: Threshold
    weighting: Weighting | None
    units: Array
    sample_shape: tuple[int, ...]

    def part(self, rows: Index, columns: Index) -> "Judge":
        threshold = self.threshold.part(rows, columns)
        return self._replace(threshold=threshold, units=self.units[columns])

    def outputs(self, data: Array, low_rank: Array, names: list[str]) -> dict[str, Array]:
        made = {"low_rank": low_rank}
        if "sparse" in names:
            made["sparse"] = self.threshold.sparse(data, low_rank)
        if self.weighting and "weights" in names:
            seen, fit = ((part / self.units).astype(low_rank.dtype) for part in (data, low_rank))
            made["weights"] = weights_of(seen, fit, self.weighting, self.sample_shape)
        return {name: made[name] for name in names}
