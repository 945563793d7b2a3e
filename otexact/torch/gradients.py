"""Tie values that were solved in numpy to the tensors that they came from.

With the plan and the potentials held fixed, the value is a sum over m + n arcs, whose
derivatives are the true ones. That sum is rebuilt in torch, on the CPU in float64.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from otexact.compiled.jit import Floats
from otexact.engine import duals
from otexact.engine.problem import Plan, Solution
from otexact.errors import InvalidInputError
from otexact.problems import checks as inputs
from otexact.problems.clouds import CloudTask
from otexact.problems.task import Task

_NORM_ORDERS = {"cityblock": 1.0, "chebyshev": np.inf}


def is_tracked(x: Any) -> bool:
    if not isinstance(x, Tensor):
        return False
    is_dual = (
        x.layout == torch.strided and torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    )
    return is_dual or (x.requires_grad and torch.is_grad_enabled())


def doubles(x: Any) -> Tensor:
    return x.cpu().double() if isinstance(x, Tensor) else torch.tensor(inputs.finite("input", x))


def _cloud(x: Any) -> Tensor:
    return doubles(x).reshape(len(x), -1)


def with_gradient_of(surrogate: Tensor | int, value: Tensor | float) -> Tensor:
    exact = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    return exact + (surrogate - surrogate.detach()) if isinstance(surrogate, Tensor) else exact


def power(base: Tensor, exponent: float) -> Tensor:
    """`base ** exponent`, with the zero subgradient where the base is zero."""
    if exponent == 1:
        return base
    return torch.where(base > 0, torch.where(base > 0, base, 1.0) ** exponent, 0.0)


def _no_gradient(metric: Any) -> InvalidInputError:
    return InvalidInputError(
        f"metric {metric!r} has no gradient; detach the points, or pass a function of two tensors"
    )


def _paired_distances(x: Tensor, y: Tensor, metric: Any, p: float | None) -> Tensor:
    """The cost from each row of `x` to the same row of `y`, as `solve_sample` defines it."""
    if callable(metric):
        return power(torch.stack([metric(*pair) for pair in zip(x, y, strict=True)]), p or 1)
    if metric in ("sqeuclidean", "euclidean"):
        return power((x - y).square().sum(1), (p or (2 if metric == "sqeuclidean" else 1)) / 2)
    if metric == "cosine":
        return power((_directions(x) - _directions(y)).square().sum(1) / 2, p or 1)
    if metric == "minkowski":
        return torch.linalg.vector_norm(x - y, p or 2, dim=1)
    if metric in _NORM_ORDERS:
        return power(torch.linalg.vector_norm(x - y, _NORM_ORDERS[metric], dim=1), p or 1)
    raise _no_gradient(metric)


def _directions(points: Tensor) -> Tensor:
    return points / torch.linalg.vector_norm(points, dim=1, keepdim=True)


def all_distances(costs: Floats, x1: Any, x2: Any, metric: Any, p: float, w: Any) -> Tensor:
    """`costs`, the result of `dist`, tied to its points."""
    exact = torch.from_numpy(costs)
    if not any(map(is_tracked, (x1, x2, w))):
        return exact
    x, y = _cloud(x1), _cloud(x2)
    if callable(metric):
        return with_gradient_of(
            torch.stack([metric(i, j) for i in x for j in y]).reshape(costs.shape), exact
        )
    order = p if metric == "minkowski" else _NORM_ORDERS.get(metric, 2.0)
    if w is not None:
        scale = power(doubles(w), 1 / order) if order < np.inf else doubles(w) > 0
        x, y = x * scale, y * scale
    if metric == "minkowski" or metric in _NORM_ORDERS:
        return with_gradient_of(torch.cdist(x, y, order, "donot_use_mm_for_euclid_dist"), exact)
    if metric == "cosine":
        return with_gradient_of(-_directions(x) @ _directions(y).T, exact)
    if metric not in ("sqeuclidean", "euclidean"):
        raise _no_gradient(metric)
    x, y = x - y.detach().mean(0), y - y.detach().mean(0)
    squares = x.square().sum(1, keepdim=True) + y.square().sum(1) - 2 * x @ y.T
    if metric == "sqeuclidean":
        return with_gradient_of(squares, exact)
    return with_gradient_of(power(with_gradient_of(squares, exact.square()), 0.5), exact)


def _entries(M: Tensor, plan: Plan) -> Tensor:
    if M.layout == torch.strided:
        return M[torch.tensor(plan.rows), torch.tensor(plan.columns)]
    M = M.to_sparse_coo().coalesce()
    keys = M.indices()[0] * M.shape[1] + M.indices()[1]
    wanted = torch.tensor(plan.rows * M.shape[1] + plan.columns, device=M.device)
    return M.values()[torch.searchsorted(keys, wanted)]


def _ends(task: CloudTask, plan: Plan) -> tuple[Tensor, Tensor]:
    x, y = map(_cloud, task.clouds)
    return x[torch.tensor(plan.rows)], y[torch.tensor(plan.columns)]


def _weight_terms(task: Task, gradients: tuple[Floats, Floats]) -> Tensor | int:
    pairs = zip((task.a, task.b), gradients, strict=True)
    return sum(doubles(w).flatten() @ torch.tensor(g) for w, g in pairs if is_tracked(w))


def value_of(task: Task, solution: Solution) -> Tensor:
    plan = solution.plan
    surrogate: Tensor | int = 0
    if isinstance(task, CloudTask) and any(map(is_tracked, task.clouds)):
        surrogate = torch.tensor(plan.mass) @ _paired_distances(
            *_ends(task, plan), task.metric, task.p
        )
    elif is_tracked(task.M):
        surrogate = torch.tensor(plan.mass) @ doubles(_entries(task.M, plan))
    if is_tracked(task.a) or is_tracked(task.b):
        surrogate = surrogate + _weight_terms(task, task.weight_gradients(solution))
    return with_gradient_of(surrogate, solution.value)


def distance_of(task: CloudTask, solution: Solution) -> Tensor:
    """W_p, in units of the plan's longest arc so that no power overflows."""
    assert task.p is not None
    plan = solution.plan
    lengths = _paired_distances(*_ends(task, plan), "euclidean", 1)
    longest = lengths.detach().max().clamp(min=1e-300)
    total = torch.tensor(plan.mass) @ power(lengths / longest, task.p)
    if is_tracked(task.a) or is_tracked(task.b):
        dearest = task.problem.cost.values(plan.rows, plan.columns).max() or 1.0
        by_a, by_b = duals.weight_gradients(task.problem, solution, None)
        total = total + with_gradient_of(_weight_terms(task, (by_a / dearest, by_b / dearest)), 0.0)
    return longest * power(total, 1 / task.p)
