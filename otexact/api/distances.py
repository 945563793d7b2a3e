"""Cost matrices between points, and uniform weights."""

import numbers
from typing import Any

import numpy as np

from otexact.api import inputs
from otexact.arrays import Array, eager, library_for, require_memory
from otexact.costs.metric import Metric
from otexact.costs.points import PointCost
from otexact.errors import InvalidInputError
from otexact.jit import Floats

NATIVE_METRICS = ("sqeuclidean", "euclidean", "cityblock", "cosine")


def native_form(
    names: tuple[str, str], x: Floats, y: Floats, name: str, p: float | None
) -> tuple[Floats, Floats, Metric]:
    """The points and `Metric` of a named distance to the power p."""
    if name == "cityblock":
        return x, y, Metric(True, p or 1.0)
    if name == "cosine":
        # Between unit vectors, 1 - cos is half the squared distance, which does not cancel.
        return _directions(names[0], x), _directions(names[1], y), Metric(False, p or 1.0, 0.5)
    return x, y, Metric(False, (p or (2.0 if name == "sqeuclidean" else 1.0)) / 2)


def _directions(name: str, points: Floats) -> Floats:
    largest = np.abs(points).max(axis=1, keepdims=True)
    if not largest.all():
        raise InvalidInputError(
            f"{name}: point {largest.argmin()} is zero, so it has no cosine distance"
        )
    return points / largest / np.linalg.norm(points / largest, axis=1, keepdims=True)


def scipy_distances(x: Floats, y: Floats, metric: Any, p: float, w: Any) -> Floats:
    from scipy.spatial.distance import cdist

    require_memory("the dense cost", (len(x), len(y)), 8, inputs.LAZY_ROUTE)
    extras: dict[str, Any] = {"p": p} if metric == "minkowski" else {}
    if w is not None:
        extras["w"] = inputs.finite("w", w)
    try:
        return cdist(x, y, metric, **extras)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(f"metric {metric!r}: {error}") from error


@eager
def dist(
    x1: Array,
    x2: Array | None = None,
    metric: Any = "sqeuclidean",
    p: float = 2,
    w: Array | None = None,
    backend: str = "auto",
    nx: Any = None,
    use_tensor: bool = False,
) -> Array:
    """The matrix of `metric` between the rows of `x1` and of `x2`.

    It is computed in float64 and without cancellation, so a point is at distance 0 from itself.

    Parameters
    ----------
    x1, x2 : (m, d) and (n, d) arrays or tensors
        `x2` defaults to `x1`.
    metric : str or callable
        Anything that `scipy.spatial.distance.cdist` takes.
    p : float
        The order of the "minkowski" metric.
    w : (d,) array, optional
        Weights of the coordinates.
    backend, nx, use_tensor
        POT's; they have no effect.

    Examples
    --------
    >>> dist([[0, 0], [3, 4]], metric="euclidean")
    array([[0., 5.],
           [5., 0.]])
    """
    x2, names = x1 if x2 is None else x2, ("x1", "x2")
    x, y = inputs.point_pair(names, x1, x2)
    if isinstance(metric, str) and metric in NATIVE_METRICS and w is None:
        require_memory("the dense cost", (len(x), len(y)), 8, inputs.LAZY_ROUTE)
        costs = PointCost(*native_form(names, x, y, metric, None)).rows(0, len(x))
        if max(np.abs(x).max(), np.abs(y).max()) > 1e140 and not np.isfinite(costs).all():
            raise InvalidInputError(
                "x1 and x2 are so far apart that their squared distances overflow"
            )
    else:
        costs = scipy_distances(x, y, metric, p, w)
    return library_for(x1, x2).distances(costs, x1, x2, metric, p, w)


def unif(n: int, type_as: Array | None = None) -> Array:
    """`n` equal weights that sum to 1, in the library and dtype of `type_as`.

    Examples
    --------
    >>> unif(4)
    array([0.25, 0.25, 0.25, 0.25])
    """
    if not isinstance(n, numbers.Integral) or n < 1:
        raise InvalidInputError(f"n must be a positive integer, not {n!r}")
    return library_for(type_as).array(np.full(n, 1 / n))
