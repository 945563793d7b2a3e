"""Cost matrices between points, and uniform weights."""

import numbers
from typing import Any

import numpy as np

from otexact.errors import InvalidInputError
from otexact.problems import checks
from otexact.problems.libraries import Array, eager, library_for
from otexact.problems.metrics import is_native, native_distances, other_distances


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

    No entry suffers from cancellation, so a point is at distance 0 from itself. In float32, each
    is right to a relative 1e-5.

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
    x2 = x1 if x2 is None else x2
    library = library_for(x1, x2)
    x, y = checks.points("x1", x1), checks.points("x2", x2)
    checks.require_same_axes(("x1", "x2"), x.shape[1], y.shape[1])
    if is_native(metric) and w is None:
        costs = native_distances(("x1", "x2"), x, y, metric, library.like.dtype.itemsize < 8)
    else:
        costs = other_distances(checks.finite("x1", x), checks.finite("x2", y), metric, p, w)
    return library.distances(costs, x1, x2, metric, p, w)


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
