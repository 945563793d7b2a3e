"""Optimal pairing of minibatches, as flow matching uses it."""

from typing import Any

from torch import Tensor

from otexact.api.solve import solve_sample
from otexact.arrays.metrics import MetricInput
from otexact.arrays.torch.backend import on_cpu
from otexact.errors import InvalidInputError
from otexact.torch.operators import Options, Solved, solve_clouds


def pair_minibatch(
    x0: Tensor, x1: Tensor, *extras: Tensor, metric: MetricInput = "sqeuclidean"
) -> tuple[Tensor, ...]:
    """Reorder `x1` so that the total cost from each `x0[i]` to `x1[i]` is least.

    Parameters
    ----------
    x0, x1 : (n, ...) tensors of one shape
        The two minibatches, such as noise and data.
    *extras : (n, ...) tensors
        Labels or other data of `x1`, which are reordered with it.
    metric : str or callable
        As in `solve_sample`, on the flattened samples.

    Returns
    -------
    tuple of tensors
        `x0` as it is, then `x1` and each of `extras` reordered. Every point is used once.

    Examples
    --------
    >>> import torch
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
    size = x0.shape[0]
    sources = on_cpu("x0", x0.detach()).reshape(size, -1)
    sinks = on_cpu("x1", x1.detach()).reshape(size, -1)
    order: Any
    if isinstance(metric, str):
        weights, sizes = (None, None), ([size], [size])
        solved = solve_clouds(sources, sinks, *weights, *sizes, metric, "x0 x1", *Options(p=0.0))
        order = Solved(*solved).sinks
    else:
        order = solve_sample(sources, sinks, metric=metric).permutation
    return x0, *[x.index_select(0, order.to(x.device)) for x in (x1, *extras)]
