"""The distances that users name: as the engine's metrics where it has them, else as matrices."""

from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.costs.points.metric import Metric
from otexact.costs.points.products import DOUBLE, MIN_PRODUCT_DIMS, SINGLE, fill_costs
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems import checks, offsets
from otexact.problems.other_metrics import OtherCost

NATIVE_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine")
_SHIFT_INVARIANT = ("sqeuclidean", "euclidean", "cityblock", "minkowski", "chebyshev")
# A matrix is made and checked a strip at a time. A product wants its strips tall.
_ENTRIES_PER_STRIP, _FEWEST_STRIP_ROWS = 2**20, 1024


def is_native(name: Any) -> bool:
    return isinstance(name, str) and name in NATIVE_METRICS


def is_shift_invariant(name: Any) -> bool:
    return isinstance(name, str) and name in _SHIFT_INVARIANT


def native_metric(name: str, p: float | None) -> Metric:
    """A named distance to the power p, between the points that `native_points` gives."""
    if name == "cityblock":
        return Metric(True, p or 1.0)
    if name == "cosine":
        # Between unit vectors, 1 - cos is half the squared distance, which does not cancel.
        return Metric(False, p or 1.0, 0.5)
    return Metric(False, (p or (2.0 if name == "sqeuclidean" else 1.0)) / 2)


def unit_vectors(points: np.ndarray) -> Floats:
    """The points' directions; NaN for a point that is zero."""
    with np.errstate(invalid="ignore"):
        scaled = points.astype(np.float64)
        scaled /= np.abs(scaled).max(axis=1, keepdims=True)
        scaled /= np.sqrt(np.einsum("nd,nd->n", scaled, scaled))[:, None]
    return scaled


def native_points(names: tuple[str, str], x: Floats, y: Floats, name: str) -> tuple[Floats, Floats]:
    if name != "cosine":
        return x, y
    for side, points in zip(names, (x, y), strict=True):
        if not (is_nonzero := points.any(axis=1)).all():
            raise InvalidInputError(
                f"{side}: point {is_nonzero.argmin()} is zero, so it has no cosine distance"
            )
    return unit_vectors(x), unit_vectors(y)


def in_one_type(x: np.ndarray, y: np.ndarray) -> tuple[Floats, Floats]:
    """Two clouds as kernels read them: in float32 if both are, and else in float64."""
    dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
    return np.ascontiguousarray(x, dtype), np.ascontiguousarray(y, dtype)


def _native_distances(
    names: tuple[str, str], x: np.ndarray, y: np.ndarray, name: str, is_single: bool
) -> Floats:
    """The matrix of a native metric: in float32 if `is_single`, and else in float64."""
    dtype: np.dtype[Any] = np.dtype(np.float32 if is_single else np.float64)
    metric = native_metric(name, None)
    require_memory("the dense cost", (len(x), len(y)), dtype.itemsize, checks.LAZY_ROUTE)
    costs = np.empty((len(x), len(y)), dtype)
    # float32 sums pay only where they are long.
    if is_single and x.shape[1] >= MIN_PRODUCT_DIMS and name != "cosine":
        sources, sinks = in_one_type(x, y)
    else:
        doubles = checks.finite(names[0], x), checks.finite(names[1], y)
        sources, sinks = in_one_type(*native_points(names, *doubles, name))
    precision = SINGLE if sources.dtype == np.float32 else DOUBLE
    height = max(_ENTRIES_PER_STRIP // len(y), _FEWEST_STRIP_ROWS)
    for first in range(0, len(x), height):
        rows = costs[first : first + height]
        strip = np.empty(rows.shape) if is_single else rows
        fill_costs(metric, sources[first : first + height], sinks, precision, strip)
        if not strip.max() <= np.finfo(dtype).max:
            checks.finite(names[0], x)
            checks.finite(names[1], y)
            raise InvalidInputError(
                f"{names[0]} and {names[1]} are so far apart that their distances overflow {dtype}"
            )
        if is_single:
            rows[:] = strip
    return costs


def distance_matrix(x1: Any, x2: Any, w: Any, *, metric: Any, p: float, is_single: bool) -> Floats:
    """What `dist` returns. It may be float32 if `is_single`."""
    names = "x1", "x2"
    x = checks.points(names[0], x1, may_be_empty=True)
    y = x if x2 is x1 else checks.points(names[1], x2, may_be_empty=True)
    checks.require_same_axes(names, x.shape[1], y.shape[1])
    if not (x.size and y.size):
        return np.zeros((len(x), len(y)))
    if is_shift_invariant(metric) and (offsets.is_wide(x) or offsets.is_wide(y)):
        x, y = offsets.less(names[0], x, x[0]), offsets.less(names[1], y, x[0])
    # As in POT, a point that is zero has the cosine distance NaN.
    is_undefined = metric == "cosine" and not (x.any(axis=1).all() and y.any(axis=1).all())
    if is_native(metric) and w is None and not is_undefined:
        return _native_distances(names, x, y, metric, is_single)
    points = checks.finite(names[0], x), checks.finite(names[1], y)
    return OtherCost(*points, metric, p, w).rows(0, len(x))
