"""Optimal pairing of minibatches, as flow matching uses it."""

from typing import Any

import torch
from torch import Tensor

from otexact.errors import InvalidInputError
from otexact.problems.clouds import CloudTask
from otexact.problems.libraries import eager
from otexact.problems.settings import settings_from


@eager
def pair_minibatch(
    x0: Tensor, x1: Tensor, *extras: Tensor, metric: Any = "sqeuclidean"
) -> tuple[Tensor, ...]:
    """Reorder `x1` so that the total cost from each `x0[i]` to `x1[i]` is least.

    Parameters
    ----------
    x0, x1 : (n, ...) tensors of one shape
    *extras : (n, ...) tensors
        Labels or other data of `x1`, which are reordered with it.
    metric : str
        As in `solve_sample`, on the flattened samples.

    Returns
    -------
    `x0` as it is, then `x1` and each of `extras` reordered. Every point is used once.

    Examples
    --------
    >>> pair_minibatch(torch.tensor([0.0, 5.0]), torch.tensor([6.0, 1.0]))
    (tensor([0., 5.]), tensor([1., 6.]))
    """
    if not all(isinstance(x, Tensor) and x.ndim for x in (x0, x1, *extras)):
        raise InvalidInputError("x0, x1 and any extras must be tensors with a batch axis")
    if x0.shape != x1.shape or not x0.numel() or any(len(x) != len(x1) for x in extras):
        shapes = [tuple(x.shape) for x in (x0, x1, *extras)]
        raise InvalidInputError(
            f"x0 and x1 must have one shape that is not empty, and extras its length, not {shapes}"
        )
    clouds = x0.reshape(len(x0), -1), x1.reshape(len(x1), -1)
    plan = CloudTask(clouds, (None, None), settings_from(), metric, names=("x0", "x1")).solve().plan
    order = torch.tensor(plan.columns[plan.rows.argsort()])
    return x0, *(x[order] for x in (x1, *extras))
