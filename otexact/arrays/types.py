"""The types of the user's arrays, for annotations.

A function that is annotated with `ArrayInput[ArrayT, ValueT]` returns tensors if any argument is a
tensor, and JAX arrays if any is one of those. Otherwise the two type variables take their
defaults, which are a numpy array and a float. Protocols describe the other libraries' arrays, so
that type checkers need none of them installed.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

#: An array of any library, in code that is written once for them all.
Array: TypeAlias = Any
FloatArray: TypeAlias = NDArray[np.floating[Any]]

if TYPE_CHECKING:
    import typing_extensions

    ArrayT = typing_extensions.TypeVar("ArrayT", default=FloatArray)
    ValueT = typing_extensions.TypeVar("ValueT", default=float)
else:  # Python has defaults for type variables only from 3.13.
    ArrayT = TypeVar("ArrayT")
    ValueT = TypeVar("ValueT")
_Array_co = TypeVar("_Array_co", covariant=True)
_Value_co = TypeVar("_Value_co", covariant=True)


class TorchTensor(Protocol[_Array_co, _Value_co]):
    def detach(self) -> _Array_co: ...

    def __neg__(self) -> _Value_co: ...


class JaxArray(Protocol[_Array_co, _Value_co]):
    def block_until_ready(self) -> _Array_co: ...

    def __neg__(self) -> _Value_co: ...


class Table(Protocol):
    """A labelled array of pandas, polars or xarray."""

    def to_numpy(self) -> Any: ...


class SparseMatrix(Protocol):
    """A sparse array or matrix of SciPy."""

    def tocsr(self) -> Any: ...


ArrayInput: TypeAlias = (
    TorchTensor[ArrayT, ValueT] | JaxArray[ArrayT, ValueT] | NDArray[Any] | Sequence[Any] | Table
)
#: A number, or a tensor that holds one and that a value can be differentiated by.
ScalarInput: TypeAlias = float | np.number[Any] | TorchTensor[Any, Any] | JaxArray[Any, Any]
