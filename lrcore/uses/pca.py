"""The principal components of the low-rank part, about its mean. Only the factors are used."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lrcore.containers.answers import Dims, attrs_for, xarray_coordinates
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array
from lrcore.solver.small_parts import shaped


@dataclass(frozen=True, eq=False)
class Pca:
    """The low-rank part as `mean + scores @ components`.

    Attributes:
        mean: Of each feature.
        components: Components x features, orthonormal; each has its largest entry positive.
        scores: Samples x components.
        explained_variance_ratio: Each component's share of the low-rank part's variance.
    """

    mean: Array
    components: Array
    scores: Array
    explained_variance_ratio: Array
    _layout: Layout = field(repr=False)
    _unseen: Array | None = field(repr=False)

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
        return xarray.Dataset(arrays, xarray_coordinates(layout))


def pca_of(coefficients: Array, vt: Array, layout: Layout, unseen: Array | None) -> Pca:
    """Of `coefficients @ vt`, where `vt` is orthonormal."""
    dtype, coefficients, vt = vt.dtype, coefficients.astype(float), vt.astype(float)
    size = np.abs(coefficients).max(initial=0) * np.sqrt(len(coefficients))
    centre = coefficients.mean(axis=0)
    left, s, turn = np.linalg.svd(coefficients - centre, full_matrices=False)
    # If an offset took a component, nothing is left of that one.
    kept = s > size * (1e-6 if dtype == np.float32 else 1e-10)
    components, scores, s = turn[kept] @ vt, left[:, kept] * s[kept], s[kept]
    signs = np.sign(components[np.arange(len(s)), np.abs(components).argmax(axis=1)])
    shares = np.square(s / s.max(initial=0))
    found = (centre @ vt, components * signs[:, None], scores * signs, shares / shares.sum())
    mean, components, scores, ratio = (one.astype(dtype) for one in found)
    return Pca(mean, components, scores, ratio, layout, unseen)
