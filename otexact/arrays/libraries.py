"""Choose the backend for a call, from the arrays that it was given."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from otexact.arrays.backend import ArrayApiBackend, Backend
from otexact.arrays.kinds import arrays_in, is_absent, is_tensor, is_tracer
from otexact.arrays.metrics import FunctionOfTensors
from otexact.arrays.types import Array
from otexact.errors import InvalidInputError

_FLOAT64 = Backend(np.empty(0))
_FLOAT32 = Backend(np.empty(0, np.float32))


def backend_for(*inputs: Any) -> Backend:
    """As in POT, results follow the first input that is given; but a tensor or a tracer wins."""
    first = None
    for x in inputs:
        if type(x) is np.ndarray:
            first = x if first is None and x.shape != (0,) else first
        elif x is not None and type(x) is not float:
            return _backend_among(arrays_in(inputs))
    return _FLOAT32 if first is not None and first.dtype.char == "f" else _FLOAT64


def backend_like(like: Array) -> Backend:
    """The backend whose `like` this is."""
    if type(like) is np.ndarray:
        return _FLOAT32 if like.dtype.char == "f" else _FLOAT64
    return backend_for(like[None])


def _backend_among(arrays: list[Any]) -> Backend:
    tensors = list(filter(is_tensor, arrays))
    tracers = list(filter(is_tracer, arrays)) if len(tensors) < len(arrays) else []
    if tensors and tracers:
        raise InvalidInputError("torch tensors cannot be combined with arrays that JAX is tracing")
    if tensors:
        return _torch_backend()(tensors)
    if tracers:
        from otexact.arrays.jax.backend import JaxBackend

        return JaxBackend(tracers)
    first: Any = next((x for x in arrays if not is_absent(x)), None)
    is_single = getattr(first, "dtype", None) == _FLOAT32.like.dtype
    if isinstance(first, (np.ndarray, np.generic)) or not hasattr(first, "__array_namespace__"):
        return _FLOAT32 if is_single else _FLOAT64
    namespace = first.__array_namespace__()
    return ArrayApiBackend(namespace.zeros(0, dtype=namespace.float32 if is_single else None))


@functools.cache
def _torch_backend() -> Callable[[list[Any]], Backend]:
    from otexact.arrays.torch.backend import TorchBackend

    return TorchBackend


def metric_for(metric: Any, *clouds: Any) -> Any:
    """`metric` as it is; but a function that is written in torch, bound to clouds of tensors."""
    if isinstance(metric, (str, FunctionOfTensors)) or not callable(metric):
        return metric
    points = next(filter(is_tensor, arrays_in(clouds)), None)
    if points is None or points.is_nested or not points.numel():
        return metric
    from otexact.arrays.torch.metric import for_tensors

    return for_tensors(metric, points)
