"""Read a tensor's data as a numpy or SciPy array, also under torch's transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from otexact.errors import InvalidInputError
from otexact.lazy import scipy

_FULL_PRECISION = torch.float32, torch.float64


def is_transformed() -> bool:
    """Whether this code runs under `torch.compile` or one of `torch.func`'s transforms."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def has_tangents() -> bool:
    """Whether forward-mode differentiation is on."""
    return forward_ad._current_level >= 0


def is_tracked(given: Any) -> bool:
    """Whether a derivative by `given`, or by a tensor in the list `given`, may be asked for."""
    if isinstance(given, (list, tuple)):
        is_numbers = len(given) > 2 and isinstance(given[0], (float, int))
        return not is_numbers and any(map(is_tracked, given))
    if not isinstance(given, Tensor):
        return False
    if given.requires_grad and torch.is_grad_enabled():
        return True
    # Under `vmap`, a tensor does not say whether it requires a gradient.
    if is_transformed():
        return given.is_floating_point()
    if not has_tangents() or given.layout != torch.strided:
        return False
    return forward_ad.unpack_dual(given).tangent is not None


def data_of(tensor: Tensor) -> Any:
    if tensor.is_nested:
        raise InvalidInputError("a nested tensor is a list of items, and only a batch takes that")
    is_plain = tensor.dtype in _FULL_PRECISION and tensor.is_cpu and tensor.layout is torch.strided
    try:
        if is_plain and not tensor.is_neg():
            return (tensor.detach() if tensor.requires_grad else tensor).numpy()
        return _to_numpy(tensor)
    except RuntimeError:
        received: list[Any] = []
        _Unwrap.apply(tensor.detach(), received.append)
        return received[0]


def _to_numpy(tensor: Tensor) -> Any:
    if tensor.layout != torch.strided:
        if tensor.ndim == 1:
            return _to_numpy(tensor.detach().to_dense())
        if tensor.ndim != 2:
            raise InvalidInputError(
                f"a sparse tensor must be a matrix, not of shape {tuple(tensor.shape)}"
            )
        arcs = tensor.detach().to_sparse_coo().coalesce()
        entries = _to_numpy(arcs.values()), _to_numpy(arcs.indices())
        return scipy.sparse.coo_array(entries, tuple(arcs.shape))
    tensor = tensor if tensor.is_cpu else tensor.detach().cpu()
    is_half = tensor.itemsize < 4 and tensor.is_floating_point()
    return (tensor.float() if is_half else tensor).numpy(force=True)


class _Unwrap(torch.autograd.Function):
    """Under `torch.func`, only the forward pass of a Function sees a tensor's storage."""

    @staticmethod
    def forward(tensor: Tensor, receive: Callable[[Any], None]) -> Tensor:
        receive(_to_numpy(tensor))
        return tensor.new_empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(*_: object) -> None:
        raise InvalidInputError(
            "only dist and WassersteinLoss work under vmap; solve_batch and solve_sample_batch "
            "take a whole batch"
        )


class Constant(torch.autograd.Function):
    """The result of a numpy function of some tensors. `vmap` calls it once for each item."""

    @staticmethod
    def forward(function: Callable[..., Any], *inputs: Any) -> Tensor:
        return torch.from_numpy(function(*inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, function: Callable[..., Any], *inputs: Any) -> Any:
        def item(k: int) -> list[Any]:
            pairs = zip(inputs, axes[1:], strict=True)
            return [x.select(axis, k) if isinstance(axis, int) else x for x, axis in pairs]

        return torch.stack([Constant.apply(function, *item(k)) for k in range(info.batch_size)]), 0
