"""The user's array library: how its arrays become numpy ones, and how results go back."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from otexact.compiled.arrays import Floats, Integers, as_integers
from otexact.engine.flat_batch import Wanted, write_dense
from otexact.engine.problem import Plan
from otexact.lazy import scipy
from otexact.limits import require_memory

if TYPE_CHECKING:
    from otexact.problems.batch import Batch
    from otexact.problems.solutions import Solutions

Function = TypeVar("Function", bound=Callable[..., Any])
#: An array of numpy, torch or another library.
Array = Any
#: Inputs, each with a function that gives a value's gradient by it.
Slopes = Sequence[tuple[Any, Callable[[], Any]]]

# A dense plan with fewer entries than this fits any machine.
_SURELY_FITS = 2**24


@functools.cache
def _torch_adapter() -> Any:
    """It is loaded by name, and only once a tensor has been seen."""
    return importlib.import_module("otexact.torch.library")


def is_tensor(x: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(x, torch.Tensor)


def is_traced(*inputs: object) -> bool:
    """Whether any is an array under one of JAX's transforms."""
    if (jax := sys.modules.get("jax")) is not None:
        for x in inputs:
            if type(x) is not np.ndarray and isinstance(x, jax.core.Tracer):
                return True
    return False


def jax_adapter(name: str) -> Any:
    """It is loaded by name, and only once a tracer has been seen."""
    return importlib.import_module(f"otexact.jax.{name}")


def is_sparse(x: object) -> bool:
    """Asks without importing `scipy.sparse`, which would slow every start."""
    sparse = None if type(x) is np.ndarray else sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(x)


def is_absent(weights: Any) -> bool:
    """Whether `weights` is None or POT's `[]`."""
    if isinstance(weights, (list, tuple)):
        return not weights
    return weights is None or getattr(weights, "shape", None) == (0,)


def axes_in(x: Any) -> int:
    """The number of axes of an array or of nested lists, found without converting them."""
    if isinstance(x, (list, tuple)):
        return 1 + (axes_in(x[0]) if x else 0)
    return x.ndim if hasattr(x, "ndim") else np.ndim(x)


def on_host(x: Any) -> Any:
    """A tensor on the CPU, with its history; anything else as it is."""
    return x.cpu() if is_tensor(x) else x


def untensored(x: Any) -> Any:
    """A tensor's data as a numpy or scipy array; anything else as it is."""
    return _torch_adapter().data_of(x) if is_tensor(x) else x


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

    def stack(self, arrays: Sequence[Array]) -> Array:
        return self.array(np.array(arrays, np.float64))

    def sparse(
        self, rows: Integers, columns: Integers, mass: Floats, shape: tuple[int, int]
    ) -> Array:
        entries = mass.astype(self.like.dtype), (rows, columns)
        return scipy.sparse.coo_array(entries, shape, copy=True)

    def dense(
        self, rows: Integers, columns: Integers, mass: Floats, shape: tuple[int, int]
    ) -> Array:
        itemsize = 8 if self.like.dtype.itemsize == 8 else 4
        if shape[0] * shape[1] > _SURELY_FITS:
            instead = "Use the sparse plan: `Result.sparse_plan`, or `emd2` for the value alone"
            require_memory("a dense plan", shape, itemsize, instead)
        plan = np.zeros(shape, np.float64 if itemsize == 8 else np.float32)
        write_dense(as_integers(rows), as_integers(columns), np.ascontiguousarray(mass), plan)
        return self.array(plan)

    def wanted(self, batch: Batch, plans: bool = False, potentials: bool = False) -> Wanted:
        """What a solve must give for the caller, and for this library's `values`."""
        return Wanted(plans, potentials)

    def values(self, solutions: Solutions) -> Array:
        """Every item's value, which a subclass may tie to the batch's inputs."""
        return self.array(solutions.values())

    def item(self, solutions: Solutions, values: Array, item: int) -> Array:
        """One of `values`. For numpy it is a float, with all its digits."""
        return solutions.value(item)

    def value(self, solutions: Solutions) -> Array:
        """The value of a batch of one."""
        return solutions.value(0)

    def linear_value(self, solutions: Solutions) -> Array:
        """`value` without its penalties."""
        return solutions.linear_value(0)

    def scalar(self, solutions: Solutions) -> Array:
        """`value` as a scalar of this library."""
        return self.like.dtype.type(solutions.value(0))

    def number(self, value: float, slopes: Slopes = ()) -> Array:
        """A value, which a subclass may tie to the inputs that `slopes` lists."""
        return self.like.dtype.type(value)

    def mean_of(self, means: Floats, plan: Plan, clouds: list[Any], shares: Any) -> Array:
        """The `means` that `plan` takes of the points of `clouds`. A subclass may tie them to
        those, and to the clouds' `shares`, to which the plan's masses are proportional."""
        return self.array(means)

    def distances(
        self, measure: Callable[..., Floats], given: tuple[Any, Any, Any], metric: Any, p: float
    ) -> Array:
        """The matrix that `measure` makes from two clouds and the weights of their axes, which a
        subclass may tie to them."""
        return self.array(measure(*given))


class _StandardLibrary(Library):
    """JAX, or another library that follows the array API standard."""

    def array(self, numbers: Floats) -> Array:
        return self.like.__array_namespace__().asarray(numbers, dtype=self.like.dtype)

    def item(self, solutions: Solutions, values: Array, item: int) -> Array:
        return values[item]

    def number(self, value: float, slopes: Slopes = ()) -> Array:
        return self.array(np.array(value))

    def value(self, solutions: Solutions) -> Array:
        return self.number(solutions.value(0))

    def linear_value(self, solutions: Solutions) -> Array:
        return self.number(solutions.linear_value(0) or 0.0)

    scalar = value


_DOUBLE, _SINGLE = Library(np.empty(0)), Library(np.empty(0, np.float32))


def _arrays_in(inputs: Sequence[Any]) -> list[Any]:
    """The inputs that are given, with each list of arrays replaced by its arrays."""
    arrays: list[Any] = []
    for x in inputs:
        if isinstance(x, (list, tuple)):
            is_numbers = len(x) > 0 and isinstance(x[0], (float, int, np.generic))
            arrays += [x] if is_numbers else _arrays_in(x)
        elif x is not None:
            arrays.append(x)
    return arrays


def library_for(*inputs: Any) -> Library:
    """As in POT, results follow the first input that is given; but a tensor always wins."""
    first = None
    for x in inputs:
        if type(x) is np.ndarray:
            first = x if first is None and x.shape != (0,) else first
        elif x is not None:
            return _library_among(_arrays_in(inputs))
    return _SINGLE if first is not None and first.dtype.char == "f" else _DOUBLE


def _library_among(arrays: list[Any]) -> Library:
    torch = sys.modules.get("torch")
    if torch and (tensors := [x for x in arrays if isinstance(x, torch.Tensor)]):
        return _torch_adapter().library_for(tensors)
    first: Any = next((x for x in arrays if not is_absent(x)), None)
    is_single = getattr(first, "dtype", None) == _SINGLE.like.dtype
    if isinstance(first, (np.ndarray, np.generic)) or not hasattr(first, "__array_namespace__"):
        return _SINGLE if is_single else _DOUBLE
    namespace = first.__array_namespace__()
    return _StandardLibrary(namespace.zeros(0, dtype=namespace.float32 if is_single else None))


def library_like(like: Array) -> Library:
    """The library that `like`, the `like` of another, came from."""
    if type(like) is np.ndarray:
        return _SINGLE if like.dtype.char == "f" else _DOUBLE
    return library_for(like[None])
