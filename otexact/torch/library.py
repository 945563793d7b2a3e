"""Tensors in and out. The solve itself runs on the CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from otexact.compiled.jit import Floats, Integers
from otexact.errors import InvalidInputError
from otexact.problems.libraries import Library
from otexact.torch import gradients


def _numpy(tensor: Tensor) -> Any:
    tensor = tensor.detach()
    if tensor.layout != torch.strided:
        if tensor.ndim != 2:
            raise InvalidInputError(
                f"a sparse tensor must be a matrix, not of shape {tuple(tensor.shape)}"
            )
        arcs = tensor.to_sparse_coo().coalesce()
        return scipy.sparse.coo_array(
            (_numpy(arcs.values()), _numpy(arcs.indices())), tuple(arcs.shape)
        )
    is_narrow = tensor.is_floating_point() and tensor.dtype != torch.float64
    return (tensor.float() if is_narrow else tensor).numpy(force=True)


class _Unwrap(torch.autograd.Function):
    """Under `torch.func`, only the forward pass of a Function sees a tensor's storage."""

    @staticmethod
    def forward(tensor: Tensor, receive: Callable[[Any], None]) -> Tensor:
        receive(_numpy(tensor))
        return tensor.new_empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)


def data_of(tensor: Tensor) -> Any:
    try:
        return _numpy(tensor)
    except RuntimeError:
        received: list[Any] = []
        _Unwrap.apply(tensor.detach(), received.append)
        return received[0]


class TorchLibrary(Library):
    def array(self, numbers: Floats) -> Tensor:
        return torch.from_numpy(numbers).to(self.like)

    def integers(self, numbers: Integers) -> Tensor:
        return torch.tensor(numbers, device=self.like.device)

    def sparse(
        self, rows: Integers, columns: Integers, mass: Floats, shape: tuple[int, int]
    ) -> Tensor:
        indices = self.integers(np.stack((rows, columns)))
        return torch.sparse_coo_tensor(
            indices, self.array(mass), shape, check_invariants=False
        ).coalesce()

    def value(self, task: Any, solution: Any) -> Tensor:
        return gradients.value_of(task, solution).to(self.like)

    def stack(self, values: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(values))

    def distances(self, costs: Floats, x: Any, y: Any, metric: Any, p: float, w: Any) -> Tensor:
        return gradients.all_distances(costs, x, y, metric, p, w).to(self.like)


def library_for(tensors: list[Tensor]) -> TorchLibrary:
    """The device of the first tensor, and the first floating dtype."""
    dtype = next((x.dtype for x in tensors if x.is_floating_point()), torch.float64)
    return TorchLibrary(torch.empty(0, dtype=dtype, device=tensors[0].device))
