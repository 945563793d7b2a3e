"""Differentiable forms of the distances between points."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from otexact.errors import InvalidInputError
from otexact.problems.other_metrics import KL_SMOOTHING
from otexact.torch.refusals import refusing
from otexact.torch.surrogates import is_tracked, is_transformed, on_cpu, power

_NORM_ORDERS = {"cityblock": 1.0, "chebyshev": np.inf}


def _no_gradient(metric: Any) -> InvalidInputError:
    return InvalidInputError(
        f"metric {metric!r} has no gradient; detach the points, or pass a function of two tensors"
    )


def _directions(points: Tensor) -> Tensor:
    return points / torch.linalg.vector_norm(points, dim=1, keepdim=True)


def _less_mean(points: Tensor, weights: Tensor | None = None) -> Tensor:
    mean = points.mean(1) if weights is None else points @ weights / weights.sum()
    return points - mean[:, None]


def paired_costs(x: Tensor, y: Tensor, metric: Any, p: float | None) -> Tensor:
    """The cost from each row of `x` to the same row of `y`, as `solve_sample` defines it."""
    if metric == "cityblock" and p in (None, 1):
        return (x - y).abs().sum(1)
    if metric in ("sqeuclidean", "euclidean"):
        degree = p or (2 if metric == "sqeuclidean" else 1)
        # At degree 2 the gradient is linear in the differences, so float32 loses nothing.
        if degree != 2 or x.dtype != y.dtype or not x.is_floating_point():
            x, y = x.double(), y.double()
        return power(mse_loss(x, y, reduction="none").sum(1), degree / 2)
    x, y = x.double(), y.double()
    if callable(metric):
        costs = torch.stack([metric(*pair) for pair in zip(x, y, strict=True)])
    elif metric == "minkowski":
        return torch.linalg.vector_norm(x - y, p or 2, dim=1)
    elif metric == "kl":
        return (y * ((y + KL_SMOOTHING).log() - (x + KL_SMOOTHING).log())).sum(1) ** (p or 1)
    elif metric in ("cosine", "correlation"):
        if metric == "correlation":
            x, y = _less_mean(x), _less_mean(y)
        costs = (_directions(x) - _directions(y)).square().sum(1) / 2
    elif metric == "cityblock":
        costs = (x - y).abs().sum(1)
    elif metric == "chebyshev":
        costs = (x - y).abs().amax(1)
    else:
        raise _no_gradient(metric)
    return power(costs, p or 1)


def _shadowing(surrogate: Tensor, exact: Tensor) -> Tensor:
    return exact + (surrogate - surrogate.detach())


def _rows(points: Any) -> Tensor:
    tensor = on_cpu("points", points).double()
    return tensor if tensor.ndim == 2 else tensor[:, None]


def all_distances(exact: Tensor, x1: Any, x2: Any, w: Any, metric: Any, p: float) -> Tensor:
    """`exact`, the result of `dist`, tied to its points."""
    if not is_tracked((x1, x2, w)):
        return exact
    x, y = _rows(x1), _rows(x2)
    if not exact.numel():
        return x @ y.T
    if callable(metric):
        surrogate = torch.stack([metric(i, j) for i in x for j in y]).reshape(exact.shape)
        return _shadowing(surrogate, exact)
    order = p if metric == "minkowski" else _NORM_ORDERS.get(metric, 2.0)
    weights = None if w is None else on_cpu("w", w).double()
    if metric == "correlation":
        x, y, metric = _less_mean(x, weights), _less_mean(y, weights), "cosine"
    if weights is not None:
        scale = power(weights, 1 / order) if order < np.inf else weights > 0
        x, y = x * scale, y * scale
    if metric == "minkowski" or metric in _NORM_ORDERS:
        return _shadowing(torch.cdist(x, y, order, "donot_use_mm_for_euclid_dist"), exact)
    if metric == "cosine":
        return _shadowing(-_directions(x) @ _directions(y).T, exact)
    if metric == "kl":
        own = (y * (y + KL_SMOOTHING).log()).sum(1)
        return _shadowing(own - (x + KL_SMOOTHING).log() @ y.T, exact)
    if metric not in ("sqeuclidean", "euclidean"):
        # Under a transform, a tensor does not say whether its gradient will be asked for.
        if is_transformed():
            return exact + refusing(x.sum() + y.sum(), str(_no_gradient(metric)))
        raise _no_gradient(metric)
    centre = y.detach().mean(0)
    x, y = x - centre, y - centre
    squares = x.square().sum(1, keepdim=True) + y.square().sum(1) - 2 * x @ y.T
    if metric == "sqeuclidean":
        return _shadowing(squares, exact)
    squares = _shadowing(squares, exact.double().square())
    return _shadowing(power(squares, 0.5), exact)
