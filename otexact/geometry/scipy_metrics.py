"""A metric that has no compiled kernel: one of SciPy's, a function of two points, or POT's "kl"."""

from typing import Any

import numpy as np

from otexact.arrays.libraries import backend_for
from otexact.arrays.metrics import Distance, FunctionOfTensors, Pairs
from otexact.arrays.validation import AVOID_THE_MATRIX, read_finite
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.dense.cost import RowCost
from otexact.errors import InvalidInputError
from otexact.limits import require_memory

# Rows are computed in strips of about this many terms, so that a time limit is noticed.
_TERMS_PER_STRIP = 2**23
# One call of the user's function takes as long as this many terms.
_TERMS_PER_CALL = 300


class ScipyCost(RowCost):
    """`w` holds the weights of the coordinates, as in SciPy."""

    def __init__(self, x: Floats, y: Floats, distance: Distance, w: Any = None) -> None:
        self._x, self._y, self._distance = x, y, distance
        self.shape = len(x), len(y)
        self._uses_formula = not distance.entry.is_in_scipy and w is None
        self._keywords = _shared_scales(x, y, distance.name)
        if distance.entry.order is None:
            self._keywords["p"] = distance.order
        if w is not None:
            self._keywords["w"] = read_finite("w", w)
        if distance.entry.needs_nonnegative_points and min(x.min(), y.min()) < 0:
            raise InvalidInputError(
                f"metric {distance.name!r} needs points with no negative coordinate"
            )

    def _between(self, x: Floats, y: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        distance, backend = self._distance, backend_for()
        name, entry, power, order = distance
        if self._uses_formula and entry.formula is not None:
            x, y = distance.embedded(backend, x), distance.embedded(backend, y)
            costs = entry.formula(Pairs(backend, order, is_all=True), x, y)
            exponent = distance.exponent
        else:
            try:
                if isinstance(name, FunctionOfTensors):
                    costs = name.matrix(x, y)
                else:
                    costs = cdist(x, y, name, **self._keywords)
            except (TypeError, ValueError) as error:
                raise InvalidInputError(f"metric {name!r}: {error}") from error
            exponent = power / entry.default_power
        return costs if exponent == 1 else costs**exponent

    def rows(self, start: int, stop: int) -> Floats:
        x, (sinks, dims) = self._x[start:stop], self._y.shape
        require_memory("the dense cost", (len(x), sinks), 8, AVOID_THE_MATRIX)
        # A formula is a matrix product, whose terms are far quicker.
        terms = 1 if self._uses_formula else dims + _TERMS_PER_CALL * callable(self._distance.name)
        height = 1 + _TERMS_PER_STRIP // (sinks * terms)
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
            raise InvalidInputError(
                f"metric {self._distance.name!r} gives NaN or -inf on these points"
            )
        return costs

    def cost_range(self) -> tuple[float, float]:
        return 0.0 if self._distance.entry.is_distance else -np.inf, np.inf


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
