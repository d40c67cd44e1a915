"""The scikit-learn transformer."""

import warnings
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("RobustPCA needs scikit-learn. Install lrcore's `sklearn` extra.") from error

from lrcore.api import decompose
from lrcore.engine.blocks import Array
from lrcore.engine.memory_backend import serial_blas
from lrcore.uses.projection import fit_rows

_FLOATS = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that outliers and gaps do not move.

    The data is not centred, since a mean is not robust: an offset takes one component.

    Args:
        n_components: Estimated if None.
        method: Any method of `lrcore.decompose`.
        scale_columns: Weigh columns with different units alike.
        params: Further parameters of the method.
        random_state: A seed, a `RandomState`, or None.

    Attributes:
        components_, singular_values_, n_components_, noise_scale_: As `vt`, `s`, `rank` and
            `noise_scale` of `result_`, which is the whole `lrcore.Result`.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: str = "auto",
        scale_columns: bool = False,
        params: dict[str, Any] | None = None,
        random_state: Any = 0,
    ):
        self.n_components = n_components
        self.method = method
        self.scale_columns = scale_columns
        self.params = params
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        data = validate_data(self, X, **_FLOATS)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        params = {"seed": int(seed), "scale_columns": self.scale_columns, **(self.params or {})}
        result = decompose(data, self.method, self.n_components, **params)
        if not result.rank:  # A pipeline needs at least one feature.
            result = decompose(data, self.method, 1, **params)
        for message in result.warnings:
            warnings.warn(message, stacklevel=2)
        self.result_, self.components_, self.singular_values_ = result, result.vt, result.s
        self.n_components_ = self._n_features_out = result.rank
        self.noise_scale_ = result.noise_scale
        return self

    def transform(self, X: Any) -> Array:
        """Each row's coefficients, fitted to its inliers alone."""
        check_is_fitted(self)
        data = validate_data(self, X, reset=False, **_FLOATS)
        with serial_blas():
            found = fit_rows(data, self.result_._subspace()).coefficients
        return np.pad(found, ((0, 0), (0, self.n_components_ - found.shape[1]))).astype(data.dtype)

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_)

    def score_samples(self, X: Any) -> Array:
        """The negated `row_score`: lower is more anomalous, as elsewhere in scikit-learn."""
        check_is_fitted(self)
        return -self.result_.project(validate_data(self, X, reset=False, **_FLOATS)).row_score

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
