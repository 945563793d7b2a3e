"""The user's array library: how its arrays become numpy ones, and how results go back."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import scipy

from otexact.compiled.jit import Floats, Integers
from otexact.limits import require_memory

Function = TypeVar("Function", bound=Callable[..., Any])
#: An array of numpy, torch or another library.
Array = Any

# The adapter is loaded by name, and only once a tensor has been seen.
_TORCH_ADAPTER = "otexact.torch.library"


def is_tensor(x: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(x, torch.Tensor)


def is_sparse(x: object) -> bool:
    """Asks without importing `scipy.sparse`, which would slow every start."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(x)


def is_absent(weights: Any) -> bool:
    """Whether `weights` is None or POT's `[]`."""
    if isinstance(weights, list | tuple):
        return not weights
    return weights is None or getattr(weights, "shape", None) == (0,)


def untensored(x: Any) -> Any:
    """A tensor's data as a numpy or scipy array; anything else as it is."""
    return importlib.import_module(_TORCH_ADAPTER).data_of(x) if is_tensor(x) else x


def eager(function: Function) -> Function:
    """Keep `torch.compile` from tracing into a solver."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch is not None and torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return cast(Function, call)


class Library:
    """Makes results like `like`, an empty numpy array. Subclasses serve other libraries."""

    def __init__(self, like: Array) -> None:
        self.like = like

    def array(self, numbers: Floats) -> Array:
        return numbers.astype(self.like.dtype, copy=False)

    def integers(self, numbers: Integers) -> Array:
        return numbers

    def sparse(
        self, rows: Integers, columns: Integers, mass: Floats, shape: tuple[int, int]
    ) -> Array:
        return scipy.sparse.coo_array(
            (mass.astype(self.like.dtype), (rows, columns)), shape, copy=True
        )

    def dense(
        self, rows: Integers, columns: Integers, mass: Floats, shape: tuple[int, int]
    ) -> Array:
        dtype = np.dtype(np.float64 if self.like.dtype.itemsize == 8 else np.float32)
        if shape[0] * shape[1] > 2**24:
            instead = "Use the sparse plan: `Result.sparse_plan`, or `emd2` for the value alone"
            require_memory("a dense plan", shape, dtype.itemsize, instead)
        plan = np.zeros(shape, dtype)
        plan[rows, columns] = mass
        return self.array(plan)

    def value(self, task: Any, solution: Any) -> Array:
        """The solution's value, which a subclass may tie to the inputs of `task`."""
        return solution.value

    def stack(self, values: Sequence[Array]) -> Array:
        return self.array(np.array(values, np.float64))

    def distances(self, costs: Floats, x: Array, y: Array, metric: Any, p: float, w: Any) -> Array:
        """The matrix `costs` between `x` and `y`, which a subclass may tie to them."""
        return self.array(costs)


class _StandardLibrary(Library):
    """JAX, or another library that follows the array API standard."""

    def array(self, numbers: Floats) -> Array:
        return self.like.__array_namespace__().asarray(numbers, dtype=self.like.dtype)

    def value(self, task: Any, solution: Any) -> Array:
        return self.array(np.array(solution.value))


_DOUBLE, _SINGLE = Library(np.empty(0)), Library(np.empty(0, np.float32))


def library_for(*inputs: Any) -> Library:
    """As in POT, results follow the first input that is given; but a tensor always wins."""
    if tensors := [x for x in inputs if is_tensor(x)]:
        return cast(Library, importlib.import_module(_TORCH_ADAPTER).library_for(tensors))
    first: Any = next((x for x in inputs if not is_absent(x)), None)
    is_single = getattr(first, "dtype", None) == np.float32
    if hasattr(first, "__array_namespace__") and not isinstance(first, np.ndarray | np.generic):
        namespace = first.__array_namespace__()
        return _StandardLibrary(namespace.zeros(0, dtype=namespace.float32 if is_single else None))
    return _SINGLE if is_single else _DOUBLE


def library_like(like: Array) -> Library:
    """The library that `like`, the `like` of another, came from."""
    return library_for(like[None])
