"""Cost matrices between points, and uniform weights."""

import numbers
from typing import Any, SupportsIndex, cast

import numpy as np

from otexact.arrays import labels
from otexact.arrays.kinds import eager, is_tensor
from otexact.arrays.libraries import backend_for, metric_for
from otexact.arrays.metrics import DEFAULT_P, MetricInput, read_dist_metric
from otexact.arrays.types import ArrayInput, ArrayT
from otexact.errors import InvalidInputError
from otexact.geometry.distances import distance_matrix


@eager
def dist(
    x1: ArrayInput[ArrayT, Any],
    x2: ArrayInput[ArrayT, Any] | None = None,
    metric: MetricInput = "sqeuclidean",
    p: float = DEFAULT_P,
    w: ArrayInput[Any, Any] | None = None,
    backend: str = "auto",
    nx: Any = None,
    use_tensor: bool = False,
) -> ArrayT:
    """The matrix of `metric` between the rows of `x1` and of `x2`.

    No entry suffers from cancellation, so a point is at distance 0 from itself. In float32, each
    is right to a relative 1e-5.

    Parameters
    ----------
    x1, x2 : (m, d) and (n, d) arrays or tensors
        The points. `x2` defaults to `x1`.
    metric : str or callable
        Anything that `scipy.spatial.distance.cdist` takes; "kl"; or "haversine", between points
        that are a latitude and a longitude in radians.
    p : float
        The order of the "minkowski" metric. Other metrics ignore it, with a warning.
    w : (d,) array, optional
        Weights of the coordinates.
    backend, nx, use_tensor
        POT's; they have no effect.

    Returns
    -------
    (m, n) array or tensor
        It is differentiable in the points and in `w`.

    Examples
    --------
    >>> dist([[0, 0], [3, 4]], metric="euclidean")
    array([[0., 5.],
           [5., 0.]])
    """
    x2 = x1 if x2 is None else x2
    labels.warn_of_any_reordered(("x1", "x2"), x1, x2)
    labels.warn_if_reordered(("w", w, labels.ROWS), ("x1", x1, labels.COLUMNS))
    return distance_matrix(
        read_dist_metric(metric if w is not None else metric_for(metric, x1, x2), p), x1, x2, w
    )


def unif(n: SupportsIndex, type_as: ArrayInput[ArrayT, Any] | None = None) -> ArrayT:
    """`n` equal weights that sum to 1.

    Parameters
    ----------
    n : int
        The number of weights.
    type_as : array or tensor, optional
        The weights have its library and dtype.

    Returns
    -------
    (n,) array or tensor
        Every entry is 1 / n.

    Examples
    --------
    >>> unif(4)
    array([0.25, 0.25, 0.25, 0.25])
    """
    count = cast(Any, n).item() if getattr(n, "ndim", None) == 0 else n
    if not isinstance(count, numbers.Integral) or count < 0:
        raise InvalidInputError(f"n must be an integer that is not negative, not {n!r}")
    # As in POT, a count that is a tensor gives a tensor.
    backend = backend_for(n if type_as is None and is_tensor(n) else type_as)
    return backend.array(np.ones(int(count)) / int(count))
