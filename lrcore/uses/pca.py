"""The principal components of the low-rank part, about its mean."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lrcore.containers.answers import Dims, attrs_for, xarray_coordinates
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array
from lrcore.engine.numbers import adjoint, double, is_single, real, squared
from lrcore.solver.small_parts import shaped


@dataclass(frozen=True, eq=False)
class Pca:
    """The low-rank part as `mean + scores @ components`.

    Attributes:
        mean: Of each feature.
        components: Components x features, orthonormal; each has its largest entry positive.
        scores: Samples x components.
        explained_variance_ratio: Each component's share of the low-rank part's variance.
        total_variance_ratio: The share of the cleaned data's whole variance that lies along each
            component, as in ordinary PCA. None unless `pca` was given the data.
    """

    mean: Array
    components: Array
    scores: Array
    explained_variance_ratio: Array
    _layout: Layout = field(repr=False)
    _unseen: Array | None = field(repr=False)
    total_variance_ratio: Array | None = None

    def of_data(self, tiles: Iterable[Array]) -> "Pca":
        """`tiles` are runs of the cleaned data's rows. Only empty lines are still NaN."""
        unit = float(np.abs(self.scores).max(initial=0)) or 1.0  # So that no square overflows.
        count, sums, squares = (
            0,
            np.zeros(len(self.mean), double(self.mean.dtype)),
            np.zeros(len(self.components) + 1),
        )
        for tile in tiles:
            seen = tile[~np.isnan(tile).all(axis=1)]
            centred = np.nan_to_num((seen.astype(sums.dtype) - self.mean) / unit)
            along = squared(centred @ adjoint(self.components)).sum(axis=0)
            count, sums = count + len(seen), sums + centred.sum(axis=0)
            squares += np.append(along, squared(centred).sum())
        squares -= np.append(squared(self.components.conj() @ sums), squared(sums).sum()) / max(
            count, 1
        )
        shares = (squares[:-1] / (squares[-1] or 1)).astype(real(self.scores.dtype))
        return replace(self, total_variance_ratio=shares)

    def to_xarray(self) -> Any:
        """The same in the data's own shape, with its labels: for a grid, maps and time series."""
        import xarray

        layout, dims = self._layout, Dims.of(self._layout)
        samples = [dims.full[axis] for axis in layout.sample_axes]
        mean, components = (
            shaped(one, layout, self._unseen) for one in (self.mean, self.components)
        )
        arrays = {
            "mean": (dims.features, mean, attrs_for("low_rank", layout.attrs)),
            "components": (("component", *dims.features), components),
            "scores": (
                (*samples, "component"),
                self.scores.reshape(*layout.samples, len(components)),
            ),
            "explained_variance_ratio": ("component", self.explained_variance_ratio),
        }
        if self.total_variance_ratio is not None:
            arrays["total_variance_ratio"] = ("component", self.total_variance_ratio)
        return xarray.Dataset(arrays, xarray_coordinates(layout))


def pca_of(coefficients: Array, vt: Array, layout: Layout, unseen: Array | None) -> Pca:
    """Of `coefficients @ vt`, where `vt` is orthonormal."""
    dtype = vt.dtype
    coefficients, vt = coefficients.astype(double(dtype)), vt.astype(double(dtype))
    size = np.abs(coefficients).max(initial=0) * np.sqrt(len(coefficients))
    centre = coefficients.mean(axis=0)
    left, s, turn = np.linalg.svd(coefficients - centre, full_matrices=False)
    # If an offset took a component, nothing is left of that one.
    kept = s > size * (1e-6 if is_single(dtype) else 1e-10)
    components, scores, s = turn[kept] @ vt, left[:, kept] * s[kept], s[kept]
    signs = np.sign(components[np.arange(len(s)), np.abs(components).argmax(axis=1)])
    shares = np.square(s / s.max(initial=0))
    found = centre @ vt, components * signs.conj()[:, None], scores * signs
    mean, components, scores = (one.astype(dtype) for one in found)
    return Pca(
        mean, components, scores, (shares / shares.sum()).astype(real(dtype)), layout, unseen
    )
