"""Optimal pairing of minibatches, as flow matching uses it."""

import copy
from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otexact.api.solve import solve_sample
from otexact.arrays.kinds import eager
from otexact.arrays.libraries import metric_for
from otexact.arrays.metrics import MetricInput, read_distance
from otexact.arrays.torch.backend import on_cpu
from otexact.arrays.torch.host import data_of
from otexact.errors import InvalidInputError
from otexact.problems.groups import pair_within_groups
from otexact.torch.inputs import require_batch
from otexact.torch.operators import OperatorOptions, Solved, define, solve_clouds


def _grouped_order(x: Tensor, y: Tensor, of_x: Tensor, of_y: Tensor, metric: Any) -> Tensor:
    groups = data_of(of_x), data_of(of_y)
    x, y = (data_of(x), data_of(y)) if x.is_cpu or x.device != y.device else (x, y)
    return torch.from_numpy(pair_within_groups(x, y, groups, read_distance(metric)))


def _mapped_order(info: Any, axes: Any, *arguments: Any) -> tuple[Tensor, int]:
    def arguments_of(call: int) -> list[Any]:
        pairs = zip(arguments, axes, strict=True)
        return [x if axis is None else x.select(axis, call) for x, axis in pairs]

    return torch.stack([_pair_groups(*arguments_of(k)) for k in range(info.batch_size)]), 0


# The classes' sizes depend on the data, so `torch.compile` must not see them.
_pair_groups = define(
    "pair_groups",
    "(Tensor x, Tensor y, Tensor of_x, Tensor of_y, str metric) -> Tensor",
    _grouped_order,
    lambda x, *_: x.new_empty(x.shape[0], dtype=torch.int64, device="cpu"),
    _mapped_order,
)


def _read_groups(groups: Any, size: int) -> list[Tensor]:
    if not (isinstance(groups, (tuple, list)) and len(groups) == 2):
        raise InvalidInputError("groups must be a pair: the classes of x0, and those of x1")
    sides = [on_cpu("groups", labels).detach() for labels in groups]
    if any(labels.shape != (size,) for labels in sides):
        shapes = [tuple(labels.shape) for labels in sides]
        raise InvalidInputError(f"groups must hold two of shape ({size},), not {shapes}")
    return sides


def _reordered(extra: Any, order: Tensor) -> Any:
    if extra is None:
        return None
    if isinstance(extra, Mapping):
        entries = {key: _reordered(value, order) for key, value in extra.items()}
        if isinstance(extra, dict) or not isinstance(extra, MutableMapping):
            return entries
        extra = copy.copy(extra)  # such as a tokenizer's output, which keeps its type
        extra.update(entries)
        return extra
    if isinstance(extra, tuple) and hasattr(extra, "_fields"):
        return type(extra)(*[_reordered(value, order) for value in extra])
    is_array = isinstance(extra, (Tensor, np.ndarray)) and extra.ndim > 0
    if not (is_array or isinstance(extra, (list, tuple))):
        raise InvalidInputError(
            "extras must be tensors or arrays with a batch axis, lists, dicts of those, or None, "
            f"not {type(extra).__name__}"
        )
    if len(extra) != len(order):
        raise InvalidInputError(f"extras must have the length {len(order)} of x1, not {len(extra)}")
    if isinstance(extra, Tensor):
        return extra.index_select(0, order.to(extra.device))
    return extra[order.numpy()] if is_array else type(extra)([extra[k] for k in order.tolist()])


def pair_minibatch(
    x0: Tensor,
    x1: Tensor,
    *extras: Any,
    metric: MetricInput = "sqeuclidean",
    groups: tuple[Any, Any] | None = None,
) -> tuple[Any, ...]:
    """Reorder `x1` so that the total cost from each `x0[i]` to `x1[i]` is least.

    Parameters
    ----------
    x0, x1 : (n, ...) tensors of one shape
        The two minibatches, such as noise and data.
    *extras : (n, ...) tensors or arrays, lists of n things, dicts of those, or None
        Labels, captions or other data of `x1`, which are reordered with it.
    metric : str or callable
        As in `solve_sample`, on the flattened samples.
    groups : two (n,) tensors or arrays, optional
        The class of each sample of `x0`, and of `x1`. Samples are then paired only within a class,
        which must be as frequent in one as in the other.

    Returns
    -------
    tuple
        `x0` as it is, then `x1` and each of `extras` reordered. Every point is used once.

    Examples
    --------
    >>> import torch
    >>> pair_minibatch(torch.tensor([0.0, 5.0]), torch.tensor([6.0, 1.0]))
    (tensor([0., 5.]), tensor([1., 6.]))
    """
    require_batch("x0", x0)
    require_batch("x1", x1)
    if x0.shape != x1.shape or not x0.numel():
        shapes = [tuple(x0.shape), tuple(x1.shape)]
        raise InvalidInputError(f"x0 and x1 must have one shape that is not empty, not {shapes}")
    size = x0.shape[0]
    sources, sinks = x0.detach().reshape(size, -1), x1.detach().reshape(size, -1)
    # The operators download what is smaller: the points, or the matrix.
    if sources.is_cpu or not (
        isinstance(metric, str) and x0.is_floating_point() and x1.is_floating_point()
    ):
        sources, sinks = on_cpu("x0", sources), on_cpu("x1", sinks)
    order: Any
    if not isinstance(metric, str):
        metric = eager(metric_for)(metric, x0.detach().reshape(size, -1))
    if groups is not None:
        pair = _pair_groups if isinstance(metric, str) else eager(_grouped_order)
        of_x0, of_x1 = _read_groups(groups, size)
        order = pair(sources, sinks, of_x0, of_x1, metric)
    elif isinstance(metric, str):
        weights, sizes = (None, None), ([size], [size])
        solved = solve_clouds(
            sources, sinks, *weights, *sizes, metric, "x0 x1", *OperatorOptions(p=0.0)
        )
        order = Solved(*solved).sinks
    else:
        order = solve_sample(sources, sinks, metric=metric).permutation
    return x0, *[_reordered(x, order) for x in (x1, *extras)]
