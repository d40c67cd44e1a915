"""The result of a decomposition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lrcore.containers.unpacking import as_source, column_labels
from lrcore.engine.blocks import Array, cut, tiles
from lrcore.engine.linalg import entries_of
from lrcore.engine.memory_backend import MemoryMatrix, available_threads, in_threads, serial_blas
from lrcore.engine.run import Run
from lrcore.engine.sources import View
from lrcore.errors import InputError
from lrcore.scene.split import on_objects, with_halo, within
from lrcore.solver.decomposition import Decomposition
from lrcore.solver.decomposition import Subspace as Subspace  # Pickles look for it here.
from lrcore.solver.request import parse_params
from lrcore.uses import projection

TILE_PIXELS = 1 << 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Decomposition):
    """A decomposition of data in memory. Its attributes are those of `Decomposition`."""

    _mask: Array | None = None
    _labels: list[str] | None = None

    @classmethod
    def _of(cls, found: Decomposition, data: Any, mask: Any) -> "Result":
        observed = None if mask is None else np.asarray(mask, bool)
        return cls(**vars(found), _mask=observed, _labels=column_labels(data))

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
        data, subspace = new_rows, self._subspace()
        if np.ndim(data) == 1:
            data, mask = (
                part if part is None else np.asanyarray(part)[None] for part in (data, mask)
            )
        source = as_source(data, mask)
        checked = parse_params(projection.ProjectParams, "project", {"update": update, **params})
        projection.check(source.full_shape, source.entries, len(subspace.basis))
        projection.check_shapes(source.full_shape[1:], self.shape[1:])
        projection.check_alike("column labels", column_labels(data), self._labels)
        matrix = MemoryMatrix(View(source), available_threads())
        result = projection.project(matrix, source.full_shape, subspace, checked, Run())
        return self._of(result, data, mask)

    def __repr__(self) -> str:
        return (
            f"<lrcore.Result {self.method}: rank {self.rank} of {self.shape}, {self.stop_reason}, "
            f"noise {self.noise_scale:.3g}, {self.outlier_share:.1%} outliers, "
            f"{len(self.warnings)} warnings>"
        )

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
