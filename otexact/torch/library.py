"""Tensors in and out. The solve itself runs on the CPU."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from otexact.compiled.arrays import (
    Floats,
    Integers,
)
from otexact.engine.stack import Wanted
from otexact.errors import InvalidInputError
from otexact.problems.batch import Batch
from otexact.problems.libraries import Library
from otexact.problems.solutions import Solutions
from otexact.torch.distances import all_distances
from otexact.torch.surrogates import is_tracked
from otexact.torch.values import tied_values


def _numpy(tensor: Tensor) -> Any:
    if tensor.layout != torch.strided:
        if tensor.ndim != 2:
            raise InvalidInputError(
                f"a sparse tensor must be a matrix, not of shape {tuple(tensor.shape)}"
            )
        arcs = tensor.detach().to_sparse_coo().coalesce()
        return scipy.sparse.coo_array(
            (_numpy(arcs.values()), _numpy(arcs.indices())), tuple(arcs.shape)
        )
    is_narrow = tensor.itemsize < 4 and tensor.is_floating_point()
    return (tensor.cpu().float() if is_narrow else tensor).numpy(force=True)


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
    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device

    @property
    def like(self) -> Tensor:
        """Made on request: a tensor that outlived a `torch.func` transform would be unusable."""
        return torch.empty(0, dtype=self._dtype, device=self._device)

    def _handed_back(self, tensor: Tensor) -> Tensor:
        return handed_back(tensor, self._dtype, self._device)

    def array(self, numbers: Floats) -> Tensor:
        return self._handed_back(torch.from_numpy(numbers))

    def integers(self, numbers: Integers) -> Tensor:
        return torch.tensor(numbers, device=self._device)

    def stack(self, arrays: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(arrays))

    def sparse(
        self, rows: Integers, columns: Integers, mass: Floats, shape: tuple[int, int]
    ) -> Tensor:
        indices, device = self.integers(np.stack((rows, columns))), self._device
        return torch.sparse_coo_tensor(
            indices, self.array(mass), shape, device=device, check_invariants=False
        ).coalesce()

    def wanted(self, batch: Batch, plans: bool = False, potentials: bool = False) -> Wanted:
        by_weights = is_tracked(batch.a.given) or is_tracked(batch.b.given)
        return Wanted(True, potentials, by_weights)

    def values(self, solutions: Solutions) -> Tensor:
        return self._handed_back(tied_values(solutions, self._dtype, is_scalar=False))

    def item(self, solutions: Solutions, values: Tensor, item: int) -> Tensor:
        return values[item]

    def value(self, solutions: Solutions) -> Tensor:
        return self._handed_back(tied_values(solutions, self._dtype, is_scalar=True))

    def distances(self, costs: Floats, x: Any, y: Any, metric: Any, p: float, w: Any) -> Tensor:
        return self._handed_back(all_distances(costs, x, y, metric, p, w))


def handed_back(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Casting and moving are separate steps, since some devices have no float64."""
    cast = tensor if tensor.dtype == dtype else tensor.to(dtype)
    return cast if cast.device == device else cast.to(device)


def result_type(tensors: list[Tensor]) -> tuple[torch.dtype, torch.device]:
    """The first floating dtype, and the device of the first tensor."""
    dtypes = [x.dtype for x in tensors if x.is_floating_point()]
    return dtypes[0] if dtypes else torch.float64, tensors[0].device


@functools.cache
def _library(dtype: torch.dtype, device: torch.device) -> TorchLibrary:
    return TorchLibrary(dtype, device)


def library_for(tensors: list[Tensor]) -> TorchLibrary:
    return _library(*result_type(tensors))
