"""Tie values that were solved in numpy to the tensors that they came from.

With the plans and the potentials held fixed, each value is a sum over its plan's arcs, whose
derivatives are the true ones. That sum, the *surrogate*, is rebuilt in torch on the CPU, in a
few operations for the whole batch. It lends its gradient to the exact value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from otexact.problems import checks
from otexact.problems.offsets import rounded
from otexact.torch.refusals import without_mixed_derivatives


def is_transformed() -> bool:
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
    if is_transformed():
        return x.is_floating_point()
    if forward_ad._current_level < 0 or x.layout != torch.strided:
        return False
    return forward_ad.unpack_dual(x).tangent is not None


def on_cpu(name: str, x: Any) -> Tensor:
    """A tensor on the CPU, in float32, float64 or int64, whose digits those would not all hold.

    Moving and casting are separate steps, since some devices have no float64.
    """
    if not isinstance(x, Tensor):
        array = checks.numbers(name, x)
        return torch.from_numpy(
            array.copy() if array.dtype == np.int64 else rounded(name, array).copy()
        )
    x = x if x.is_cpu else x.cpu()
    if x.dtype in (torch.float32, torch.float64, torch.int64):
        return x
    return x.float() if x.is_floating_point() else x.double()


def joined(parts: Sequence[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    # torch would round integers to the float32 that they are joined with.
    is_mixed = any(part.dtype != parts[0].dtype for part in parts)
    return torch.cat([part.double() if is_mixed else part for part in parts])


def weighted_sums(weights: Tensor, x: Tensor, items: Tensor | None, count: int) -> Tensor:
    """The sum of `weights * x` for each of `count` items; without `items`, the total alone."""
    if items is None:
        x = x if x.is_floating_point() else x.double()
        return weights.to(x.dtype).dot(x)
    terms = weights * x
    return terms.new_zeros(count).index_add(0, items, terms)


def combined(by_costs: Tensor | None, by_weights: list[Tensor]) -> Tensor | None:
    """One surrogate from that of the costs and those of the weights, if any is tracked."""
    if not by_weights:
        return by_costs
    total = sum(by_weights[1:], by_weights[0])
    return total if by_costs is None else without_mixed_derivatives(by_costs, total)


def tied(values: Tensor | float, total: Tensor | None, dtype: torch.dtype) -> Tensor:
    """`values` in `dtype`, differentiated as `total`: a surrogate that nothing else uses."""
    if total is None:
        return torch.as_tensor(values, dtype=dtype, device="cpu")
    if is_transformed():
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
    if M.layout == torch.strided and M.is_cpu and not is_transformed():
        return M.take(places)
    if M.layout == torch.strided:
        return M.reshape(-1).index_select(0, places.to(M.device)).cpu()
    M = M.to_sparse_coo().coalesce()
    stored = M.indices()[0] * M.shape[1] + M.indices()[1]
    return M.values()[torch.searchsorted(stored, places.to(M.device))].cpu()
