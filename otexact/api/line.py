"""POT's functions for points on a line."""

from typing import Any, NamedTuple

import numpy as np

from otexact.errors import InvalidInputError
from otexact.problems import checks as inputs
from otexact.problems.clouds import CloudTask
from otexact.problems.libraries import Array, eager, is_absent, is_tensor, library_for
from otexact.problems.settings import at_least, settings_from

_POWERS = {"sqeuclidean": 2.0, "cityblock": 1.0, "euclidean": 1.0, "minkowski": None}


class PlanArcs(NamedTuple):
    """A plan's masses, rows and columns, as `wasserstein_1d` returns them for "coo_tuple"."""

    data: Array
    rows: Array
    cols: Array


def _task(
    names: tuple[str, str],
    clouds: tuple[Any, Any],
    weights: tuple[Any, Any],
    power: float,
    check: bool = True,
) -> CloudTask:
    task = CloudTask(
        clouds, weights, settings_from(check_marginals=check), "cityblock", power, names=names
    )
    if task.x.shape[1] != 1:
        raise InvalidInputError(
            f"{names[0]} and {names[1]} must have shape (n,) or (n, 1): points on a line"
        )
    return task


def _power_of(metric: Any, p: float) -> float:
    if not isinstance(metric, str) or metric not in _POWERS:
        raise InvalidInputError(f"metric must be one of {tuple(_POWERS)} on a line, not {metric!r}")
    return _POWERS[metric] or p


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
    task = _task(("x_a", "x_b"), (x_a, x_b), (a, b), _power_of(metric, p), check_marginals)
    solution, library = task.solve(), task.library
    plan = (library.dense if dense else library.sparse)(*solution.plan, task.problem.cost.shape)
    if not log:
        return plan
    rows, columns = library.integers(solution.plan.rows), library.integers(solution.plan.columns)
    return plan, {"cost": task.value(solution), "perms_x_a": rows, "perms_x_b": columns}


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
    task = _task(("x_a", "x_b"), (x_a, x_b), (a, b), _power_of(metric, p))
    return task.value(task.solve())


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
        Shaped like the values, or (m,) and (n,) if the batch shares them.
    p : float, at least 1
    require_sort : bool
        POT's; the values are always sorted.
    return_plans : bool or "coo_tuple"
        Also return a list of sparse plans, or of their (data, rows, cols).

    Examples
    --------
    >>> wasserstein_1d([0, 1], [2, 3], p=2)
    4.0
    """
    names, power = ("u_values", "v_values"), at_least("p", p, 1)
    library = library_for(u_weights, v_weights, u_values, v_values)
    u, v = (
        x if is_tensor(x) else inputs.numbers(name, x)
        for name, x in zip(names, (u_values, v_values), strict=True)
    )
    if not (u.ndim and v.ndim and len(u) and len(v)) or u.shape[1:] != v.shape[1:]:
        raise InvalidInputError(
            f"u_values and v_values must have shapes (m, ...) and (n, ...), "
            f"not {tuple(u.shape)} and {tuple(v.shape)}"
        )
    values, plans = [], []
    columns = (
        _columns(u),
        _columns(v),
        _weight_columns("u_weights", u_weights, u),
        _weight_columns("v_weights", v_weights, v),
    )
    for x, y, a, b in zip(*columns, strict=True):
        task = _task(names, (x, y), (a, b), power)
        solution = task.solve()
        values.append(task.value(solution))
        rows, cols, mass = solution.plan
        if return_plans == "coo_tuple":
            plans.append(
                PlanArcs(library.array(mass), library.integers(rows), library.integers(cols))
            )
        elif return_plans:
            plans.append(library.sparse(rows, cols, mass, (len(x), len(y))))
    value = values[0] if u.ndim == 1 else library.stack(values).reshape(tuple(u.shape[1:]))
    return (value, plans) if return_plans else value


def _columns(array: Array) -> list[Array]:
    return list(array.reshape(len(array), -1).T)


def _weight_columns(name: str, given: Any, values: Array) -> list[Any]:
    count = int(np.prod(values.shape[1:]))
    if is_absent(given):
        return [None] * count
    weights = given if is_tensor(given) else inputs.numbers(name, given)
    if weights.shape not in (values.shape, values.shape[:1]):
        raise InvalidInputError(
            f"{name} must have shape {tuple(values.shape)}, not {tuple(weights.shape)}"
        )
    return [weights] * count if weights.ndim == 1 else _columns(weights)
