"""What the transformers share: reading X, and their tags."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from otexact.errors import InvalidInputError
from otexact.problems.distributions import Ground, Samples, holds_clouds, samples_from


class DistributionTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Fitted state is plain arrays, so that a pickle depends on no private class."""

    ground: Any
    normalize: bool

    def _read(self, X: Any, *, fitting: bool) -> Samples:
        if not fitting:
            check_is_fitted(self)
        if not hasattr(X, "ndim") and hasattr(X, "__array__"):
            X = np.asarray(X)
        if not holds_clouds(X):
            X = validate_data(self, X, reset=fitting, accept_sparse="csr", ensure_all_finite=False)
        elif fitting:
            for stale in ("n_features_in_", "feature_names_in_"):
                self.__dict__.pop(stale, None)
        # Fitted samples are the sinks of every later solve.
        return samples_from("X", X, Ground(self.ground), self.normalize, side=int(fitting))

    def _stored(self, plain: Any, like: Samples) -> Samples:
        return samples_from(
            "the fitted data", plain, getattr(like, "ground", Ground(None)), False, side=1
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags


def count(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InvalidInputError(f"{name} must be a positive integer, not {value!r}")
    return int(value)
