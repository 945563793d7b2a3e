"""Any metric of SciPy's, a function of two points, or POT's "kl"."""

from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.dense.cost import RowCost
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems import checks

#: What POT's "kl" adds to each coordinate before taking its logarithm.
KL_SMOOTHING = 1e-10
_NEVER_NEGATIVE = (
    "braycurtis", "canberra", "chebyshev", "hamming", "jaccard", "jensenshannon", "mahalanobis",
    "minkowski", "seuclidean",
)  # fmt: skip
# A strip takes a fraction of a second. A call of a function counts as this many terms.
_TERMS_PER_STRIP, _TERMS_PER_CALL = 2**23, 300


class OtherCost(RowCost):
    """The distance to the power `exponent`. `p` and `w` are SciPy's."""

    def __init__(
        self, x: Floats, y: Floats, metric: Any, p: float, w: Any = None, exponent: float = 1.0
    ) -> None:
        self._x, self._y, self._metric, self._exponent = x, y, metric, exponent
        self.shape, self._is_divergence = (len(x), len(y)), metric == "kl" and w is None
        self._extras = _shared_scales(x, y, metric) | ({"p": p} if metric == "minkowski" else {})
        if w is not None:
            self._extras["w"] = checks.finite("w", w)
        if self._is_divergence and min(x.min(), y.min()) < 0:
            raise InvalidInputError("metric 'kl' needs points with no negative coordinate")

    def _between(self, x: Floats, y: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        try:
            costs = (
                _divergences(x, y)
                if self._is_divergence
                else cdist(x, y, self._metric, **self._extras)
            )
        except (TypeError, ValueError) as error:
            raise InvalidInputError(f"metric {self._metric!r}: {error}") from error
        return costs if self._exponent == 1 else costs**self._exponent

    def rows(self, start: int, stop: int) -> Floats:
        x, (sinks, axes) = self._x[start:stop], self._y.shape
        require_memory("the dense cost", (len(x), sinks), 8, checks.LAZY_ROUTE)
        terms = axes + _TERMS_PER_CALL * callable(self._metric)
        # A divergence is a matrix product, whose terms are far quicker.
        height = 1 + _TERMS_PER_STRIP // (sinks * (1 if self._is_divergence else terms))
        costs = np.empty((len(x), sinks))
        for first in range(0, len(x), height):
            checkpoint()
            costs[first : first + height] = self._between(x[first : first + height], self._y)
        return costs

    def values(self, rows: Integers, columns: Integers) -> Floats:
        pairs = zip(rows.tolist(), columns.tolist(), strict=True)
        costs = np.array(
            [self._between(self._x[i : i + 1], self._y[j : j + 1]).item() for i, j in pairs]
        )
        if not (costs > -np.inf).all():
            raise InvalidInputError(f"metric {self._metric!r} gives NaN or -inf on these points")
        return costs

    def cost_range(self) -> tuple[float, float]:
        return 0.0 if self._metric in _NEVER_NEGATIVE else -np.inf, np.inf


def _shared_scales(x: Floats, y: Floats, metric: Any) -> dict[str, Any]:
    """What SciPy would estimate from all the points, so that each strip uses the same."""
    name = (metric if isinstance(metric, str) else getattr(metric, "__name__", "")).lower()
    if name in ("seuclidean", "se", "s"):
        return {"V": np.vstack((x, y)).var(axis=0, ddof=1)}
    if name in ("mahalanobis", "mahal", "mah") and len(x) + len(y) > x.shape[1]:
        try:
            return {"VI": np.linalg.inv(np.atleast_2d(np.cov(np.vstack((x, y)).T)))}
        except np.linalg.LinAlgError as error:
            raise InvalidInputError(f"metric {metric!r}: {error}") from error
    return {}


def _divergences(x: Floats, y: Floats) -> Floats:
    """The sum of y log(y / x) over the coordinates."""
    return (y * np.log(y + KL_SMOOTHING)).sum(axis=1) - np.log(x + KL_SMOOTHING) @ y.T
