"""Tie values that were solved in numpy to the tensors that they came from.

With the plans and the potentials held fixed, each value is a sum over its plan's arcs, whose
derivatives are the true ones. That sum, the *surrogate*, is rebuilt in torch on the CPU, in a
few operations for the whole batch. It lends its gradient to the exact value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from otexact.problems import checks


class Arcs(NamedTuple):
    """The arcs of a batch. `sources` and `sinks` count through the points of all its items."""

    items: Tensor
    sources: Tensor
    sinks: Tensor
    mass: Tensor


def _is_transformed() -> bool:
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_tracked(x: Any) -> bool:
    """Whether a derivative by `x`, or by a tensor in the list `x`, may be asked for."""
    if isinstance(x, (list, tuple)):
        return len(x) > 0 and not isinstance(x[0], (float, int)) and any(map(is_tracked, x))
    if not isinstance(x, Tensor):
        return False
    if x.requires_grad and torch.is_grad_enabled():
        return True
    # Under `vmap`, a tensor does not say whether it requires a gradient.
    if _is_transformed():
        return x.is_floating_point()
    if forward_ad._current_level < 0 or x.layout != torch.strided:
        return False
    return forward_ad.unpack_dual(x).tangent is not None


def on_cpu(name: str, x: Any) -> Tensor:
    """A tensor on the CPU, in float32 or float64. Moving and casting are separate steps, since
    some devices have no float64."""
    if not isinstance(x, Tensor):
        return torch.from_numpy(checks.numbers(name, x).astype(np.float64))
    x = x if x.is_cpu else x.cpu()
    if x.dtype in (torch.float32, torch.float64):
        return x
    return x.float() if x.is_floating_point() else x.double()


def joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def weighted_sums(weights: Tensor, x: Tensor, items: Tensor | None, count: int) -> Tensor:
    """The sum of `weights * x` for each of `count` items; without `items`, the total alone."""
    if items is None:
        return weights.to(x.dtype).dot(x)
    terms = weights * x
    return terms.new_zeros(count).index_add(0, items, terms)


def tied(values: Tensor | float, surrogates: list[Tensor], dtype: torch.dtype) -> Tensor:
    """`values` in `dtype`, differentiated as the total of some fresh `weighted_sums`."""
    if not surrogates:
        return torch.as_tensor(values, dtype=dtype, device="cpu")
    total = sum(surrogates[1:], surrogates[0])
    if _is_transformed():
        return (values + (total - total.detach()).double()).to(dtype)
    total = total if total.dtype == dtype else total.to(dtype)
    # The derivatives of a sum do not depend on its result, so that can be replaced.
    if isinstance(values, Tensor):
        total.detach().copy_(values)
    else:
        total.detach().fill_(values)
    return total


def power(base: Tensor, exponent: float) -> Tensor:
    """`base ** exponent`, with the zero subgradient where the base is zero."""
    if exponent == 1:
        return base
    return torch.where(base > 0, torch.where(base > 0, base, 1.0) ** exponent, 0.0)


def entries(M: Tensor, places: Tensor) -> Tensor:
    """The entries at `places`, counted in C order, of a dense or sparse tensor; on the CPU."""
    if M.layout == torch.strided and M.is_cpu and not _is_transformed():
        return M.take(places)
    if M.layout == torch.strided:
        return M.reshape(-1).index_select(0, places.to(M.device)).cpu()
    M = M.to_sparse_coo().coalesce()
    stored = M.indices()[0] * M.shape[1] + M.indices()[1]
    return M.values()[torch.searchsorted(stored, places.to(M.device))].cpu()
