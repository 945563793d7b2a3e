"""Recognise the arrays of other libraries, without importing those libraries."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

# No input has this many axes.
_MAX_AXES = 16


def is_tensor(x: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(x, torch.Tensor)


def is_tracer(x: object) -> bool:
    """Whether `x` is an array under one of JAX's transforms, which has a shape but no values."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(x, jax.core.Tracer)


def is_on_jax_device(x: Any) -> bool:
    """Whether `x` is one of JAX's arrays of floats, with its values on an accelerator."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(x, jax.Array) or is_tracer(x) or x.dtype.kind in "biuc":
        return False
    return all(device.platform != "cpu" for device in x.devices())


def is_sparse(x: object) -> bool:
    sparse = None if type(x) is np.ndarray else sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(x)


def unnested(x: Any) -> Any:
    """A nested tensor as the list of its items, and anything else as it is."""
    return list(x.unbind()) if is_tensor(x) and x.is_nested else x


def is_endless(x: Any) -> bool:
    """Whether `x` is a sequence of sequences without end, as an AnnData is of its own rows.

    numpy takes minutes or longer to give up on one.
    """
    for _ in range(_MAX_AXES):
        if isinstance(x, (str, float, int)) or hasattr(x, "__array__") or is_sparse(x):
            return False
        try:
            x = x[0] if len(x) else None
        except (TypeError, LookupError, NotImplementedError):
            return False
    return True


def is_absent(weights: Any) -> bool:
    """Whether `weights` is None or POT's `[]`."""
    if isinstance(weights, (list, tuple)):
        return not weights
    return weights is None or getattr(weights, "shape", None) == (0,)


def needs_gradient(x: object) -> bool:
    """Whether `x` is a tracer, or a tensor that a derivative may be taken by."""
    if is_tensor(x):
        from otexact.arrays.torch.host import is_tracked

        return is_tracked(x)
    return is_tracer(x)


def ndim_of(x: Any) -> int:
    """The number of axes of an array or of nested lists, found without converting them."""
    if isinstance(x, (list, tuple)):
        return 1 + (ndim_of(x[0]) if x else 0)
    if hasattr(x, "ndim"):
        return x.ndim
    return 2 if is_endless(x) else np.ndim(x)  # The reader of an endless one refuses it.


def arrays_in(inputs: Sequence[Any]) -> list[Any]:
    """The inputs other than None, with each list of arrays replaced by its arrays.

    A list of numbers counts as one array. Only a pair, such as two prices, is searched in full.
    """
    arrays: list[Any] = []
    for x in inputs:
        if isinstance(x, (list, tuple)):
            is_numbers = len(x) > 2 and isinstance(x[0], (float, int, np.generic))
            arrays += [x] if is_numbers else arrays_in(x)
        elif x is not None:
            arrays.append(x)
    return arrays


def eager(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Keep `torch.compile` from tracing into `function`, which calls kernels."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        torch = sys.modules.get("torch")
        if torch is not None and torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call
