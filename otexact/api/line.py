"""POT's functions for points on a line."""

import math
from typing import Any, NamedTuple

import numpy as np

from otexact.errors import InvalidInputError
from otexact.problems import checks
from otexact.problems.arguments import packed_batch
from otexact.problems.batch import Batch, batch_of_one
from otexact.problems.clouds import Clouds, Points, stacked_points, two_clouds
from otexact.problems.labels import ROWS, warn_if_reordered, warn_of_any_reordered
from otexact.problems.libraries import Array, Library, eager, is_absent, is_tensor, library_for
from otexact.problems.road import solve_all
from otexact.problems.settings import DEFAULTS, at_least
from otexact.problems.solutions import Solutions

_POWERS = {"sqeuclidean": 2.0, "cityblock": 1.0, "euclidean": 1.0, "minkowski": None}


class PlanArcs(NamedTuple):
    """A plan's masses, rows and columns, as `wasserstein_1d` returns them for "coo_tuple"."""

    data: Array
    rows: Array
    cols: Array


def _power_of(metric: Any, p: float) -> float:
    if not isinstance(metric, str) or metric not in _POWERS:
        raise InvalidInputError(f"metric must be one of {tuple(_POWERS)} on a line, not {metric!r}")
    return _POWERS[metric] or p


def _metric_for(power: float) -> str:
    """On a line the two metrics agree. Each is quickest at its own power."""
    return "sqeuclidean" if power == 2 else "cityblock"


def _pair(points: tuple[Any, Any], a: Any, b: Any, power: float, check: bool = True) -> Batch:
    costs = two_clouds(points, _metric_for(power), power, names=("x_a", "x_b"))
    if costs.x.values.shape[1] != 1:
        raise InvalidInputError("x_a and x_b must have shape (n,) or (n, 1): points on a line")
    return batch_of_one(
        costs, a, b, DEFAULTS if check else DEFAULTS._replace(check_marginals=False)
    )


@eager
def emd_1d(
    x_a: Array,
    x_b: Array,
    a: Array | None = None,
    b: Array | None = None,
    metric: str = "sqeuclidean",
    p: float = 1.0,
    dense: bool = True,
    log: bool = False,
    check_marginals: bool = True,
) -> Any:
    """The optimal plan between points on a line, found by sorting.

    `metric` is "sqeuclidean", "euclidean", "cityblock", or "minkowski" for |x - y| ** p. Below
    p = 1 sorting is not optimal, and the general solver runs instead.

    Returns
    -------
    The (m, n) plan, sparse unless `dense`; or (plan, log).

    Examples
    --------
    >>> emd_1d([2, 0], [0, 3])
    array([[0. , 0.5],
           [0.5, 0. ]])
    """
    batch = _pair((x_a, x_b), a, b, _power_of(metric, p), check_marginals)
    library = batch.library()
    solutions = solve_all(batch, library.wanted(batch, plans=True))
    arcs = solutions.plan(0)
    plan = (library.dense if dense else library.sparse)(*arcs, batch.shape(0))
    if not log:
        return plan
    rows, columns = library.integers(arcs.rows), library.integers(arcs.columns)
    return plan, {"cost": library.value(solutions), "perms_x_a": rows, "perms_x_b": columns}


@eager
def emd2_1d(
    x_a: Array,
    x_b: Array,
    a: Array | None = None,
    b: Array | None = None,
    metric: str = "sqeuclidean",
    p: float = 1.0,
    dense: bool = True,
    log: bool = False,
) -> Any:
    """The cost of `emd_1d`'s plan; with `log`, also a dict with that plan as "G".

    Examples
    --------
    >>> emd2_1d([2, 0], [0, 3])
    0.5
    """
    if log:
        plan, entries = emd_1d(x_a, x_b, a, b, metric, p, dense, log=True)
        return entries["cost"], {"G": plan}
    batch = _pair((x_a, x_b), a, b, _power_of(metric, p))
    library = batch.library()
    return library.value(solve_all(batch, library.wanted(batch)))


@eager
def wasserstein_1d(
    u_values: Array,
    v_values: Array,
    u_weights: Array | None = None,
    v_weights: Array | None = None,
    p: float = 1,
    require_sort: bool = True,
    return_plans: bool | str = False,
) -> Any:
    """W_p ** p between points on a line. As in POT, no root is taken.

    Parameters
    ----------
    u_values, v_values : (m, ...) and (n, ...) arrays or tensors
        Any further axes are a batch.
    u_weights, v_weights : arrays or tensors, optional
        Shaped like the values, or (m,) and (n,) if the batch shares them. An axis of length 1 is
        shared too.
    p : float, at least 1
    require_sort : bool
        POT's; the values are always sorted.
    return_plans : bool or "coo_tuple"
        Also return a list of sparse plans, or of their (data, rows, cols).

    Examples
    --------
    >>> wasserstein_1d([0, 1], [2, 3], p=2)
    np.float64(4.0)
    """
    names, power = ("u_values", "v_values"), at_least("p", p, 1)
    library = library_for(u_weights, v_weights, u_values, v_values)
    warn_if_reordered(("u_weights", u_weights, ROWS), (names[0], u_values, ROWS))
    warn_if_reordered(("v_weights", v_weights, ROWS), (names[1], v_values, ROWS))
    warn_of_any_reordered(names, u_values, v_values)
    u, v = _array(names[0], u_values), _array(names[1], v_values)
    if not (u.ndim and v.ndim and len(u) and len(v)) or u.shape[1:] != v.shape[1:]:
        raise InvalidInputError(
            f"u_values and v_values must have shapes (m, ...) and (n, ...), "
            f"not {tuple(u.shape)} and {tuple(v.shape)}"
        )
    costs = Clouds(_lines(names[0], u), _lines(names[1], v), _metric_for(power), power, names=names)
    a, b = _line_weights("u_weights", u_weights, u), _line_weights("v_weights", v_weights, v)
    batch = (batch_of_one if u.ndim == 1 else packed_batch)(costs, a, b, DEFAULTS)
    solutions = solve_all(batch, library.wanted(batch, plans=bool(return_plans)))
    if u.ndim == 1:
        value = library.scalar(solutions)
    else:
        value = library.values(solutions).reshape(tuple(u.shape[1:]))
    if not return_plans:
        return value
    return value, [
        _line_plan(library, solutions, item, return_plans) for item in range(batch.count)
    ]


def _array(name: str, given: Any) -> Array:
    return given if is_tensor(given) else checks.numbers(name, given)


def _by_item(array: Array) -> Array:
    """(n, ...) as (items, n)."""
    return array.reshape(len(array), math.prod(array.shape[1:])).T


def _lines(name: str, values: Array) -> Points:
    return stacked_points(name, _by_item(values)[..., None])


def _broadcast(weights: Array, shape: tuple[int, ...]) -> Array:
    """`weights` repeated along their axes of length 1, if that gives them `shape`."""
    if any(own not in (1, wanted) for own, wanted in zip(weights.shape, shape, strict=True)):
        return weights
    return weights.expand(shape) if is_tensor(weights) else np.broadcast_to(weights, shape)


def _line_weights(name: str, given: Any, values: Array) -> Array:
    if is_absent(given):
        return None
    weights = _array(name, given)
    if weights.ndim == values.ndim and len(weights) == len(values):
        weights = _broadcast(weights, values.shape)
    if weights.shape not in (values.shape, values.shape[:1]):
        raise InvalidInputError(
            f"{name} must have shape {tuple(values.shape)}, not {tuple(weights.shape)}"
        )
    return weights if weights.ndim == 1 else _by_item(weights)


def _line_plan(library: Library, solutions: Solutions, item: int, form: bool | str) -> Any:
    rows, columns, mass = solutions.plan(item)
    if form == "coo_tuple":
        return PlanArcs(library.array(mass), library.integers(rows), library.integers(columns))
    return library.sparse(rows, columns, mass, solutions.batch.shape(item))
