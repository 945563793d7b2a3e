"""Tensors in and out. The solve itself runs on the CPU."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from otexact.compiled.arrays import Floats, Integers
from otexact.engine.flat_batch import Wanted
from otexact.engine.problem import Plan
from otexact.errors import InvalidInputError
from otexact.problems.batch import Batch
from otexact.problems.libraries import Library, Slopes
from otexact.problems.solutions import Solutions
from otexact.torch.distances import all_distances
from otexact.torch.surrogates import combined, is_tracked, is_transformed, on_cpu, tied
from otexact.torch.values import cost_terms, mean_terms, tied_values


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
    tensor = tensor if tensor.is_cpu else tensor.detach().cpu()
    is_narrow = tensor.itemsize < 4 and tensor.is_floating_point()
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

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise InvalidInputError(
            "only dist and WassersteinLoss work under vmap; solve_batch and solve_sample_batch "
            "take a whole batch"
        )


def data_of(tensor: Tensor) -> Any:
    try:
        return _numpy(tensor)
    except RuntimeError:
        received: list[Any] = []
        _Unwrap.apply(tensor.detach(), received.append)
        return received[0]


class _Measure(torch.autograd.Function):
    """A constant matrix from a numpy function, which `vmap` calls once for each of its items."""

    @staticmethod
    def forward(measure: Callable[..., Floats], *given: Any) -> Tensor:
        return torch.from_numpy(measure(*given))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Any, measure: Callable[..., Floats], *given: Any) -> Any:
        def item(k: int) -> list[Any]:
            pairs = zip(given, axes[1:], strict=True)
            return [x.select(axis, k) if isinstance(axis, int) else x for x, axis in pairs]

        return torch.stack([_Measure.apply(measure, *item(k)) for k in range(info.batch_size)]), 0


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

    scalar = value

    def linear_value(self, solutions: Solutions) -> Tensor:
        total = cost_terms(solutions, is_scalar=True)
        return self._handed_back(tied(solutions.linear_value(0) or 0.0, total, self._dtype))

    def number(self, value: float, slopes: Slopes = ()) -> Tensor:
        terms = [
            (on_cpu("input", given) * torch.as_tensor(slope(), device="cpu")).sum()
            for given, slope in slopes
            if is_tracked(given)
        ]
        return self._handed_back(tied(value, combined(None, terms), self._dtype))

    def mean_of(self, means: Floats, plan: Plan, clouds: list[Any], shares: Any) -> Tensor:
        total = (
            mean_terms(plan, means.shape, clouds, shares) if is_tracked((clouds, shares)) else None
        )
        return self._handed_back(tied(torch.from_numpy(means), total, self._dtype))

    def distances(
        self, measure: Callable[..., Floats], given: tuple[Any, Any, Any], metric: Any, p: float
    ) -> Tensor:
        if is_transformed():
            exact = _Measure.apply(
                measure, *(x.detach() if isinstance(x, Tensor) else x for x in given)
            )
        else:
            exact = torch.from_numpy(measure(*given))
        return self._handed_back(all_distances(exact, *given, metric, p))


def handed_back(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Casting and moving are separate steps, since some devices have no float64."""
    cast = tensor if tensor.dtype == dtype else tensor.to(dtype)
    return cast if cast.device == device else cast.to(device)


def result_type(tensors: list[Tensor]) -> tuple[torch.dtype, torch.device]:
    """The first floating dtype, and the device of the first tensor.

    Under autocast it is at least float32, as that of torch's own losses is.
    """
    device, dtypes = tensors[0].device, [x.dtype for x in tensors if x.is_floating_point()]
    if not dtypes:
        return torch.float32 if device.type == "mps" else torch.float64, device
    is_narrow = dtypes[0].itemsize < 4 and torch.amp.is_autocast_available(device.type)
    is_autocast = is_narrow and torch.is_autocast_enabled(device.type)
    return torch.float32 if is_autocast else dtypes[0], device


@functools.cache
def _library(dtype: torch.dtype, device: torch.device) -> TorchLibrary:
    return TorchLibrary(dtype, device)


def library_for(tensors: list[Tensor]) -> TorchLibrary:
    return _library(*result_type(tensors))
