"""What the transformers share: reading X, and their tags."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from otexact.arrays.kinds import unnested
from otexact.arrays.labels import warn_of_any_reordered, warn_of_bins
from otexact.arrays.tables import is_frame
from otexact.arrays.validation import from_tensor, read_numbers, require_convertible
from otexact.errors import InvalidInputError
from otexact.problems.pairwise.ground import Ground
from otexact.problems.pairwise.reading import holds_clouds, samples_from
from otexact.problems.pairwise.samples import Samples


class DistributionTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Fitted state is plain arrays, so that a pickle depends on no private class."""

    ground: Any
    normalize: bool

    def _read(self, X: Any, ground: Ground, *, fitting: bool) -> Samples:
        if not fitting:
            check_is_fitted(self)
        warn_of_any_reordered(("X", "X"), X, None)
        warn_of_bins("X", X, self.ground, int(fitting))
        X = for_validation(X)
        if not holds_clouds(X):
            X = validate_data(self, X, reset=fitting, accept_sparse="csr", ensure_all_finite=False)
        elif fitting:
            for stale in ("n_features_in_", "feature_names_in_"):
                self.__dict__.pop(stale, None)
        # Fitted samples are the sinks of every later solve.
        return samples_from("X", X, ground, self.normalize, side=int(fitting))

    def _stored(self, plain: Any, ground: Ground, side: int = 1) -> Samples:
        return samples_from("the fitted data", plain, ground, False, side)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags


def for_validation(X: Any) -> Any:
    """`X` as scikit-learn's `validate_data` takes it. What that would misread is refused."""
    X = unnested(X)
    require_convertible("X", X)
    if is_frame(X):
        read_numbers("X", X)  # scikit-learn would take a column of dates for numbers
        return X
    return np.asarray(X) if not hasattr(X, "ndim") and hasattr(X, "__array__") else from_tensor(X)


def count(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InvalidInputError(f"{name} must be a positive integer, not {value!r}")
    return int(value)
