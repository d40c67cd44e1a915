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

import pandas

from lrcore.api import decompose
from lrcore.engine.blocks import Array
from lrcore.result import Result

_FLOATS = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that outliers and gaps do not move.

    Args:
        n_components: Estimated if None.
        method: Any method of `lrcore.decompose`.
        center: Give components about the mean, as `sklearn.decomposition.PCA` does. The mean is
            that of the low-rank part, so it is robust too. Otherwise an offset takes a component.
        scale_columns: Weigh columns with different units alike.
        params: Further parameters of the method.
        random_state: A seed, a `RandomState`, or None.

    Attributes:
        components_, singular_values_, n_components_, noise_scale_: As `vt`, `s`, `rank` and
            `noise_scale` of `result_`, which is the whole `lrcore.Result`. With `center`, the
            first three are those of its `pca()`.
        mean_: Of each feature; 0 unless `center` is set.
        explained_variance_ratio_: Each component's share of the low-rank part's variance.
    """

    center = False  # For models that were pickled without it.

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: str = "auto",
        center: bool = False,
        scale_columns: bool = False,
        params: dict[str, Any] | None = None,
        random_state: Any = 0,
    ):
        self.n_components = n_components
        self.method = method
        self.center = center
        self.scale_columns = scale_columns
        self.params = params
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        data = validate_data(self, X, **_FLOATS)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        params = {"seed": int(seed), "scale_columns": self.scale_columns, "auto_keep": False}
        params |= self.params or {}
        result = self._decompose(X if hasattr(X, "select_dtypes") else None, data, params)
        for message in result.warnings:
            warnings.warn(message, stacklevel=2)
        self.result_, self.components_, self.singular_values_ = result, result.vt, result.s
        if self.center and len((pca := result.pca()).components):
            self.components_ = pca.components[: self.n_components]
            self.singular_values_ = np.linalg.norm(pca.scores[:, : self.n_components], axis=0)
        self.n_components_ = self._n_features_out = len(self.components_)
        self.noise_scale_ = result.noise_scale
        return self

    def _decompose(self, frame: Any, data: Any, params: dict[str, Any]) -> Result:
        if frame is not None:  # So that warnings name its rows and columns.
            data = pandas.DataFrame(data, frame.index, frame.columns, copy=False)
        rank = self.n_components
        if self.center and isinstance(rank, int | np.integer) and 0 < rank < min(data.shape):
            with_mean = decompose(data, self.method, rank + 1, **params)
            if not with_mean.warnings:
                return with_mean
            # The mean may need no component of its own.
            without = decompose(data, self.method, rank, **params)
            return min(with_mean, without, key=lambda one: len(one.warnings))
        result = decompose(data, self.method, rank, **params)
        # A pipeline needs at least one feature.
        return result if result.rank else decompose(data, self.method, 1, **params)

    @property
    def mean_(self) -> Array:
        result = self.result_
        return np.asarray(result.u.mean(axis=0) * result.s @ result.vt * bool(self.center))

    @property
    def explained_variance_ratio_(self) -> Array:
        result = self.result_
        coefficients = result.u * (result.s / (result.s.max() or 1)).astype(float)
        variances = np.var(coefficients @ (result.vt @ self.components_.T), axis=0)
        return np.asarray(variances / (np.var(coefficients, axis=0).sum() or 1))

    def transform(self, X: Any) -> Array:
        """Each row's coefficients, fitted to its inliers alone."""
        check_is_fitted(self)
        scores = self.result_.scores(validate_data(self, X, reset=False, **_FLOATS))
        if not self.center:
            return scores
        turned = scores @ (self.result_.vt @ self.components_.T) - self.components_ @ self.mean_
        return np.asarray(turned, scores.dtype)

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_ + self.mean_)

    def score_samples(self, X: Any) -> Array:
        """The negated `row_score`: lower is more anomalous, as elsewhere in scikit-learn."""
        check_is_fitted(self)
        return -self.result_.project(validate_data(self, X, reset=False, **_FLOATS)).row_score

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
