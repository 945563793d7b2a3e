"""Make a batch from arguments that are each either shared, or given for every item."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from otexact.errors import InvalidInputError, naming_item
from otexact.problems import checks
from otexact.problems.batch import Batch
from otexact.problems.clouds import Clouds, Points, listed_points, shared_points, stacked_points
from otexact.problems.costs import Costs
from otexact.problems.grid_cost import GridCost
from otexact.problems.labels import COLUMNS, warn_if_reordered
from otexact.problems.libraries import axes_in, is_absent, is_sparse
from otexact.problems.matrices import CostList, MatrixStack, OneCost, one_cost
from otexact.problems.settings import Settings
from otexact.problems.weights import DOUBLE_ROUNDING, Weights, flat, rounding_of, shared_weights


class Argument(NamedTuple):
    """`items` is an array or a list of what was given for each item, or None if all share it."""

    name: str
    given: Any
    items: Any = None
    #: What all share, if it has been converted to numpy already.
    array: Any = None


def _weights_argument(name: str, given: Any, image_shape: tuple[int, ...] = ()) -> Argument:
    if is_absent(given):
        return Argument(name, given)
    is_list = isinstance(given, list | tuple)
    if is_list and any(x is None or getattr(x, "shape", ()) for x in given):
        return Argument(name, given, given)
    try:
        array = checks.numbers(name, given)
    except InvalidInputError:
        if not is_list:
            raise
        return Argument(name, given, given)  # lists of different lengths
    is_shared = array.ndim <= 1 or array.shape == image_shape
    return Argument(name, given, None, array) if is_shared else Argument(name, given, array)


def _count_of(settings: Settings, *arguments: Argument) -> int:
    counts = {x.name: len(x.items) for x in arguments if x.items is not None}
    if isinstance(settings.warm_start, Sequence):
        counts["warm_start"] = len(settings.warm_start)
    if len(set(counts.values())) > 1:
        raise InvalidInputError(f"the arguments disagree on the number of items: {counts}")
    return next(iter(counts.values()), 1)


def _warn_of_labels(argument: Argument, costs: Costs, side: int, count: int) -> None:
    name, given, items, _ = argument
    is_listed = isinstance(items, list | tuple)
    if hasattr(given, "iloc") or is_listed:
        for item in range(min(count, 1) if costs.is_shared and not is_listed else count):
            weights = items[item] if is_listed else given
            warn_if_reordered((name, weights, COLUMNS), costs.labelled(item, side))


def _weights(argument: Argument, costs: Costs, side: int, count: int) -> Weights:
    """The weights of the sources if `side` is 0, and else of the sinks."""
    name, given, items, array = argument
    _warn_of_labels(argument, costs, side, count)
    if not count:
        return Weights(flat(np.empty(0)), 0, DOUBLE_ROUNDING, given)
    sizes = np.broadcast_to((costs.sources, costs.sinks)[side], count)
    size = int(sizes[0])
    image_shape = costs.image_shapes(0)[side]
    first = sizes.cumsum() - sizes
    if (sizes == size).all():
        if items is None:
            return shared_weights(name, given, size, image_shape, array)
        if isinstance(items, np.ndarray) and items.shape[1:] in ((size,), image_shape or None):
            return Weights(flat(items), first, rounding_of(given), given)
    if is_absent(given):
        return Weights(flat(np.repeat(1 / sizes, sizes)), first, DOUBLE_ROUNDING)
    parts = []
    for item, size in enumerate(sizes.tolist()):
        with naming_item(item):
            part = given if items is None else items[item]
            parts.append(shared_weights(name, part, size, costs.image_shapes(item)[side]))
    rounding = max(rounding_of(given), *(part.rounding for part in parts))
    return Weights(flat(np.concatenate([part.values for part in parts])), first, rounding, given)


def _batch(costs: Costs, a: Argument, b: Argument, settings: Settings, count: int) -> Batch:
    return Batch(costs, _weights(a, costs, 0, count), _weights(b, costs, 1, count), settings, count)


def _costs_argument(M: Any) -> Argument:
    if isinstance(M, GridCost) or is_sparse(M):
        return Argument("M", M)
    if isinstance(M, list | tuple):
        return Argument("M", M, None if M and axes_in(M[0]) == 1 else M)
    if getattr(M, "ndim", None) == 2:
        return Argument("M", M)
    array = checks.numbers("M", M)
    if array.ndim not in (2, 3):
        raise InvalidInputError(
            f"M must have shape (B, m, n) or (m, n), or be a list, not {array.shape}"
        )
    return Argument("M", M, array if array.ndim == 3 else None)


def shared_cost_batch(cost: OneCost, a: Any, b: Any, settings: Settings) -> Batch:
    """Many weights under one cost."""
    cost.check(settings.n_threads)
    a_shape, b_shape = cost.image_shapes(0)
    weights = _weights_argument("a", a, a_shape), _weights_argument("b", b, b_shape)
    return _batch(cost, *weights, settings, _count_of(settings, *weights))


def matrix_batch(M: Any, a: Any, b: Any, settings: Settings) -> Batch:
    """The arguments of `solve_batch`."""
    matrices = _costs_argument(M)
    if matrices.items is None:
        return shared_cost_batch(one_cost(M), a, b, settings)
    weights = _weights_argument("a", a), _weights_argument("b", b)
    count = _count_of(settings, matrices, *weights)
    costs = CostList(M) if isinstance(M, list | tuple) else MatrixStack(M, matrices.items)
    return _batch(costs, *weights, settings, count)


def _points_argument(name: str, given: Any) -> Argument:
    if isinstance(given, list | tuple):
        is_listed = not given or axes_in(given[0]) == 2
        return Argument(name, given, given if is_listed else None)
    return Argument(name, given, given if axes_in(given) == 3 else None)


def _points(argument: Argument, count: int) -> Points:
    name, given, items, _ = argument
    if items is None:
        return shared_points(name, given, count)
    return (listed_points if isinstance(given, list | tuple) else stacked_points)(name, given)


def cloud_batch(
    clouds: tuple[Any, Any], a: Any, b: Any, settings: Settings, metric: Any, p: float | None
) -> Batch:
    """The arguments of `solve_sample_batch`."""
    x, y = _points_argument("X_a", clouds[0]), _points_argument("X_b", clouds[1])
    weights = _weights_argument("a", a), _weights_argument("b", b)
    count = _count_of(settings, x, y, *weights)
    return _batch(
        Clouds(_points(x, count), _points(y, count), metric, p), *weights, settings, count
    )


def packed_batch(costs: Clouds, a: Any, b: Any, settings: Settings) -> Batch:
    """Clouds that are packed already, with weights that are shared or given for each item."""
    weights = _weights_argument("a", a), _weights_argument("b", b)
    return _batch(costs, *weights, settings, len(costs.x.size))
