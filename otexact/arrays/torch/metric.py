"""A metric that the user wrote in torch: a function of two points, which is handed tensors."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otexact.arrays.metrics import FunctionOfTensors
from otexact.arrays.torch.host import data_of, is_tracked, is_transformed
from otexact.compiled.arrays import Floats
from otexact.errors import InvalidInputError

# One call under `vmap` takes pairs with about this many coordinates in all. Affects only speed.
_COORDINATES_PER_CALL = 2**20


class _TorchOnly(Tensor):
    """A tensor that numpy cannot read, so that a function that is written in numpy fails on it."""

    def __array__(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("this tensor is not for numpy")


class TensorMetric(FunctionOfTensors):
    """`function` takes rows of this dtype on this device: all at once if it `can_vmap`."""

    def __init__(
        self, function: Callable[..., Any], dtype: torch.dtype, device: torch.device, can_vmap: bool
    ) -> None:
        self._function, self.can_vmap = function, can_vmap
        self._dtype, self._device = dtype, device

    def __repr__(self) -> str:
        return repr(self._function)

    def _moved(self, points: Tensor) -> Tensor:
        return points.to(self._dtype).to(self._device)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        cost = self._function(x, y)
        if not isinstance(cost, Tensor):
            if is_tracked([x, y]):
                raise InvalidInputError(
                    f"metric returns a {type(cost).__name__}, which has no gradient"
                )
            cost = torch.tensor(cost, dtype=torch.float64)
        return cost.reshape(())

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        """From each row of `x` to the same row of `y`, on the CPU and differentiable."""
        x, y = self._moved(x), self._moved(y)
        costs = torch.vmap(self)(x, y) if self.can_vmap else torch.stack([*map(self, x, y)])
        return costs.cpu().double()

    def matrix(self, x: Floats, y: Floats) -> Floats:
        sources, sinks = self._moved(torch.tensor(x)), self._moved(torch.tensor(y))
        with torch.no_grad():
            if not self.can_vmap:
                return np.array([[float(self(p, q)) for q in sinks] for p in sources])
            to_all_sinks = torch.vmap(self, (None, 0))
            height = 1 + _COORDINATES_PER_CALL // y.size
            costs = torch.vmap(to_all_sinks, (0, None), chunk_size=height)(sources, sinks)
        return data_of(costs).astype(np.float64)


def _candidates(function: Callable[..., Any], points: Tensor) -> Iterator[TensorMetric]:
    """Float64 on the CPU comes first. A function with tensors of its own, such as a module's
    parameters, may take only the points' own dtype and device."""
    own_dtype = points.dtype if points.is_floating_point() else torch.get_default_dtype()
    places = (torch.float64, torch.device("cpu")), (own_dtype, points.device)
    for can_vmap in (True, False):
        for place in dict.fromkeys(places):
            yield TensorMetric(function, *place, can_vmap)


def for_tensors(function: Callable[..., Any], points: Tensor) -> Callable[..., Any]:
    """A `TensorMetric` if `function` is written in torch, and `function` itself if in numpy.

    That is found by trying each way of calling it on the first of `points`.
    """
    dims = points.shape[-1] if points.ndim > 1 else 1
    first = points.detach().to_dense().reshape(-1, dims)[:1].cpu().double().nan_to_num()
    for metric in _candidates(function, points):
        may_be_numpy = not (metric.can_vmap or is_transformed())
        row = first.as_subclass(_TorchOnly) if may_be_numpy else first
        try:
            metric.is_tracked = is_tracked(metric.paired(row, row))
            return metric
        except Exception as error:  # noqa: BLE001
            on_tensors = error
    try:
        function(*data_of(first)[[0, 0]])
    except Exception as on_arrays:  # noqa: BLE001
        raise InvalidInputError(
            f"metric {function!r} fails on tensors ({on_tensors}) and on arrays ({on_arrays})"
        ) from on_tensors
    return function
