"""Cost matrices between points, and uniform weights."""

import numbers
from typing import Any

import numpy as np

from otexact.costs.points.cost import PointCost
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems import checks as inputs
from otexact.problems.libraries import Array, eager, library_for
from otexact.problems.metrics import NATIVE_METRICS, native_form, scipy_distances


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
