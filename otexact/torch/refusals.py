"""Zeros that raise when they are differentiated, for derivatives that a surrogate gets wrong."""

from typing import Any

import torch
from torch import Tensor

from otexact.errors import InvalidInputError

_MIXED = (
    "a second derivative in both the weights and the costs or points is not available, since it "
    "would need the plan's own derivative; detach one of them"
)


class _Refusing(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, message: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise InvalidInputError(ctx.message)

    jvp = backward


def refusing(x: Tensor, message: str) -> Tensor:
    """Zeros like `x`. Any derivative by what `x` depends on raises `message`."""
    return _Refusing.apply(x, message)


class _Unmixed(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(first: Tensor, second: Tensor) -> Tensor:
        return torch.zeros_like(first + second)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        """The derivative by each refuses one by the other."""
        others = zip(ctx.needs_input_grad, reversed(ctx.saved_tensors), strict=True)
        return tuple(
            gradient * refusing(other, _MIXED) if is_wanted and gradient is not None else None
            for is_wanted, other in others
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        others = zip(tangents, reversed(ctx.saved_tensors), strict=True)
        return sum(by * refusing(other, _MIXED) for by, other in others if by is not None)


def without_mixed_derivatives(by_costs: Tensor, by_weights: Tensor) -> Tensor:
    """The sum of two surrogates. Their mixed second derivative, which would be zero, raises."""
    if torch.compiler.is_compiling():  # which takes no second derivatives
        return by_costs + by_weights
    return by_costs + by_weights + _Unmixed.apply(by_costs, by_weights)
