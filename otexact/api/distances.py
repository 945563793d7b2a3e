"""Cost matrices between points, and uniform weights."""

import numbers
from functools import partial
from typing import Any

import numpy as np

from otexact.errors import InvalidInputError
from otexact.problems import labels
from otexact.problems.libraries import Array, eager, is_tensor, is_traced, jax_adapter, library_for
from otexact.problems.metrics import distance_matrix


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
    if is_traced(x1, x2):
        return jax_adapter("distances").dist(x1, x2, metric, p, w)
    labels.warn_of_any_reordered(("x1", "x2"), x1, x2)
    labels.warn_if_reordered(("w", w, labels.ROWS), ("x1", x1, labels.COLUMNS))
    library = library_for(x1, x2)
    is_single = library.like.dtype.itemsize < 8
    measure = partial(distance_matrix, metric=metric, p=p, is_single=is_single)
    return library.distances(measure, (x1, x2, w), metric, p)


def unif(n: Any, type_as: Array | None = None) -> Array:
    """`n` equal weights that sum to 1, in the library and dtype of `type_as`.

    Examples
    --------
    >>> unif(4)
    array([0.25, 0.25, 0.25, 0.25])
    """
    count = n.item() if getattr(n, "ndim", None) == 0 else n
    if not isinstance(count, numbers.Integral) or count < 0:
        raise InvalidInputError(f"n must be an integer that is not negative, not {n!r}")
    # As in POT, a count that is a tensor gives a tensor.
    library = library_for(n if type_as is None and is_tensor(n) else type_as)
    return library.array(np.ones(int(count)) / int(count))
