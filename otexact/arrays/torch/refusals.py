"""Zeros that raise when they are differentiated, for derivatives that a surrogate gets wrong."""

from typing import Any

import torch
from torch import Tensor

from otexact.errors import InvalidInputError


class RefuseDerivative(torch.autograd.Function):
    """Zeros like `x`. Any derivative by what `x` depends on raises `message`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, message: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: object) -> Any:
        raise InvalidInputError(ctx.message)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        raise InvalidInputError(ctx.message)


class RefuseGradient(RefuseDerivative):
    """Raises only in reverse mode. In forward mode its derivative is NaN."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent * torch.nan


class RefuseMixedDerivative(torch.autograd.Function):
    """Zeros whose derivative by either input is a zero that refuses one by the other input."""

    generate_vmap_rule = True

    @staticmethod
    def forward(first: Tensor, second: Tensor, message: str) -> Tensor:
        return torch.zeros_like(first + second)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        first, second, ctx.message = inputs
        ctx.save_for_backward(second, first)
        ctx.save_for_forward(second, first)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> Any:
        gradients = [
            gradient * RefuseDerivative.apply(other, ctx.message)
            if is_wanted and gradient is not None
            else None
            for is_wanted, other in zip(ctx.needs_input_grad[:2], ctx.saved_tensors, strict=True)
        ]
        return *gradients, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        return sum(
            tangent * RefuseDerivative.apply(other, ctx.message)
            for tangent, other in zip(tangents[:2], ctx.saved_tensors, strict=True)
            if tangent is not None
        )
