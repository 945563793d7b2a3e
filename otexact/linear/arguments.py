"""Build a batch from arguments that are each either shared, or given for every item."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import is_absent, is_sparse, ndim_of
from otexact.arrays.labels import (
    COLUMNS,
    ROWS,
    warn_if_reordered,
    warn_of_any_reordered,
    warn_unless_alike,
)
from otexact.arrays.matrices import read_costs
from otexact.arrays.metrics import Distance
from otexact.arrays.precision import DOUBLE, flat_float64, precision_of
from otexact.arrays.tables import is_labelled
from otexact.arrays.validation import read_numbers
from otexact.errors import InvalidInputError, naming_item
from otexact.geometry.base import Geometry, SharedCost
from otexact.geometry.clouds import Clouds
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.per_item import CostList, MatrixStack
from otexact.geometry.point_cost import PointCost
from otexact.geometry.points import Points, listed_points, shared_points, stacked_points
from otexact.geometry.reading import read_cost
from otexact.linear.batch import Batch, is_one_for_each_item
from otexact.linear.options import Options
from otexact.linear.weights import Weights, shared_weights


class Argument(NamedTuple):
    """One argument of a batched function."""

    name: str
    given: Any
    #: An array or a list with an entry for each item, or None if all items share the argument.
    items: Any = None
    #: A shared argument in numpy, if it has been converted already.
    array: Any = None


def _weights_argument(name: str, given: Any, image_shape: tuple[int, ...] = ()) -> Argument:
    if is_absent(given):
        return Argument(name, given)
    is_list = isinstance(given, list | tuple)
    if is_list and any(x is None or getattr(x, "shape", ()) for x in given):
        return Argument(name, given, given)
    try:
        array = read_numbers(name, given)
    except InvalidInputError:
        if not is_list:
            raise
        return Argument(name, given, given)  # lists of different lengths
    is_shared = array.ndim <= 1 or array.shape == image_shape
    return Argument(name, given, None, array) if is_shared else Argument(name, given, array)


def _count_of(options: Options, *arguments: Argument) -> int:
    counts = {x.name: len(x.items) for x in arguments if x.items is not None}
    if is_one_for_each_item(options.warm_start):
        counts["warm_start"] = len(options.warm_start)
    if len(set(counts.values())) > 1:
        raise InvalidInputError(f"the arguments disagree on the number of items: {counts}")
    warn_unless_alike((x.name, x.given, ROWS) for x in arguments if x.items is not None)
    return next(iter(counts.values()), 1)


def _warn_of_labels(argument: Argument, geometry: Geometry, side: int, count: int) -> None:
    name, given, items, _ = argument
    is_listed = isinstance(items, list | tuple)
    if is_labelled(given) or is_listed:
        for item in range(min(count, 1) if geometry.is_shared and not is_listed else count):
            weights = items[item] if is_listed else given
            warn_if_reordered((name, weights, COLUMNS), geometry.labelled(item, side))


def _weights(argument: Argument, geometry: Geometry, side: int, count: int) -> Weights:
    """The weights of the sources if `side` is 0, and else of the sinks."""
    name, given, items, array = argument
    _warn_of_labels(argument, geometry, side, count)
    if not count:
        return Weights(flat_float64(np.empty(0)), 0, DOUBLE.sum_error, given)
    sizes = np.broadcast_to((geometry.sources, geometry.sinks)[side], count)
    size = int(sizes[0])
    image_shape = geometry.image_shapes(0)[side]
    first = sizes.cumsum() - sizes
    if (sizes == size).all():
        if items is None:
            return shared_weights(name, given, size, image_shape, array)
        if isinstance(items, np.ndarray) and items.shape[1:] in ((size,), image_shape or None):
            return Weights(flat_float64(items), first, precision_of(given).sum_error, given)
    if is_absent(given):
        return Weights(flat_float64(np.repeat(1 / sizes, sizes)), first, DOUBLE.sum_error)
    parts = []
    for item, size in enumerate(sizes.tolist()):
        with naming_item(item):
            part = given if items is None else items[item]
            parts.append(shared_weights(name, part, size, geometry.image_shapes(item)[side]))
    sum_error = max(precision_of(given).sum_error, *(part.sum_error for part in parts))
    return Weights(
        flat_float64(np.concatenate([part.values for part in parts])), first, sum_error, given
    )


def _batch(geometry: Geometry, a: Argument, b: Argument, options: Options, count: int) -> Batch:
    if geometry.has_same_bins:
        warn_of_any_reordered(
            ("a", "b"), *(x.given if x.items is not None else [x.given] for x in (a, b))
        )
    return Batch(
        geometry, _weights(a, geometry, 0, count), _weights(b, geometry, 1, count), options, count
    )


def _costs_argument(M: Any) -> Argument:
    if isinstance(M, GridCost | PointCost) or is_sparse(M):
        return Argument("M", M)
    if isinstance(M, list | tuple):
        return Argument("M", M, None if M and ndim_of(M[0]) == 1 else M)
    if getattr(M, "ndim", None) == 2:
        return Argument("M", M)
    array = read_costs("M", M)
    if array.ndim not in (2, 3):
        raise InvalidInputError(
            f"M must have shape (B, m, n) or (m, n), or be a list, not {array.shape}"
        )
    return Argument("M", M, array if array.ndim == 3 else None)


def shared_cost_batch(cost: SharedCost, a: Any, b: Any, options: Options) -> Batch:
    """Many weights under one cost."""
    cost.check(options.n_threads)
    a_shape, b_shape = cost.image_shapes(0)
    weights = _weights_argument("a", a, a_shape), _weights_argument("b", b, b_shape)
    return _batch(cost, *weights, options, _count_of(options, *weights))


def matrix_batch(M: Any, a: Any, b: Any, options: Options) -> Batch:
    """The arguments of `solve_batch`."""
    matrices = _costs_argument(M)
    if matrices.items is None:
        return shared_cost_batch(read_cost(M), a, b, options)
    weights = _weights_argument("a", a), _weights_argument("b", b)
    count = _count_of(options, matrices, *weights)
    geometry = CostList(M) if isinstance(M, list | tuple) else MatrixStack(M, matrices.items)
    return _batch(geometry, *weights, options, count)


def _points_argument(name: str, given: Any) -> Argument:
    if isinstance(given, list | tuple):
        is_listed = not given or ndim_of(given[0]) == 2
        return Argument(name, given, given if is_listed else None)
    return Argument(name, given, given if ndim_of(given) == 3 else None)


def _points(argument: Argument, count: int) -> Points:
    name, given, items, _ = argument
    if items is None:
        return shared_points(name, given, count)
    return (listed_points if isinstance(given, list | tuple) else stacked_points)(name, given)


def cloud_batch(
    clouds: Sequence[Any], a: Any, b: Any, options: Options, distance: Distance
) -> Batch:
    """The arguments of `solve_sample_batch`."""
    x, y = _points_argument("X_a", clouds[0]), _points_argument("X_b", clouds[1])
    weights = _weights_argument("a", a), _weights_argument("b", b)
    count = _count_of(options, x, y, *weights)
    return _batch(Clouds(_points(x, count), _points(y, count), distance), *weights, options, count)


def packed_batch(geometry: Clouds, a: Any, b: Any, options: Options) -> Batch:
    """A batch of ready clouds, with weights that are shared or given for each item."""
    weights = _weights_argument("a", a), _weights_argument("b", b)
    return _batch(geometry, *weights, options, len(geometry.x.size))
