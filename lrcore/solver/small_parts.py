"""A result's summary and its arrays that are not of the input's size, as they are stored."""

from collections.abc import Container
from typing import Any

import numpy as np

from lrcore.containers.answers import Dims
from lrcore.containers.layout import Layout
from lrcore.engine.blocks import Array
from lrcore.solver.decomposition import Decomposition

FORMAT_VERSION = 1


def small_arrays(
    result: Decomposition, layout: Layout, outputs: Container[str]
) -> dict[str, tuple[tuple[str, ...], Array]]:
    dims, subspace = Dims.of(layout), result._subspace()
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {
        "u": ((dims.sample, "component"), result.u),
        "s": (("component",), result.s),
        "vt": (("component", dims.feature), result.vt),
        "feature_noise": ((dims.feature,), subspace.feature_noise),
    }
    if "row_score" in outputs:
        arrays["row_score"] = ((dims.sample,), result.row_score)
    if "components" in outputs and isinstance(result.vt, np.ndarray):
        arrays["components"] = (
            ("component", *dims.features),
            shaped(result.vt, layout, result._unseen),
        )
    if result._followed:
        basis: Any = subspace.basis  # If it is in storage, that is the earlier result's own array.
        followed = basis.T if isinstance(basis, np.ndarray) else basis.stored
        arrays["followed_vt"] = (("followed_component", dims.feature), followed)
    return arrays


def shaped(vectors: Array, layout: Layout, unseen: Array | None) -> Array:
    """Vectors over the features in a sample's shape, with NaN where nothing was observed."""
    if unseen is not None and unseen.size:
        vectors = vectors.copy()
        vectors[..., unseen] = np.nan
    return vectors.reshape(*vectors.shape[:-1], *layout.features)


def summarise(result: Decomposition) -> dict[str, Any]:
    fields = (
        "method", "rank", "converged", "stop_reason", "iterations", "noise_scale", "outlier_share",
        "missing_share", "warnings", "notes", "timings", "changed",
    )  # fmt: skip
    return {field: getattr(result, field) for field in fields} | {"kept": list(result.kept)}
