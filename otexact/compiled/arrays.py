"""The array types that kernels take. A kernel's annotations are its declared signature.

Every array is C-ordered. A `Const` array may belong to the user: it need not be writable, and a
kernel that writes to it does not compile.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray


class Layout(NamedTuple):
    dtype: Any  # a numpy dtype, or a `Choice`
    ndim: int = 1
    is_writable: bool = True


class Choice(NamedTuple):
    """A kernel is compiled once for each of `dtypes`. Arguments whose choices have the same `name`
    change type together."""

    name: str
    dtypes: tuple[type, ...]


#: The precision of the user's data, and that in which a product is taken.
_REAL = Choice("real", (np.float64, np.float32))
_WORKING = Choice("working", (np.float64, np.float32))

Floats = Annotated[NDArray[np.float64], Layout(np.float64)]
Matrix = Annotated[NDArray[np.float64], Layout(np.float64, 2)]
ConstFloats = Annotated[NDArray[np.float64], Layout(np.float64, 1, False)]
ConstMatrix = Annotated[NDArray[np.float64], Layout(np.float64, 2, False)]
Singles = Annotated[NDArray[np.float32], Layout(np.float32)]
ConstSingles = Annotated[NDArray[np.float32], Layout(np.float32, 1, False)]
SingleMatrix = Annotated[NDArray[np.float32], Layout(np.float32, 2)]
ConstSingleMatrix = Annotated[NDArray[Any], Layout(np.float32, 2, False)]
RealMatrix = Annotated[NDArray[Any], Layout(_REAL, 2)]
ConstRealMatrix = Annotated[NDArray[Any], Layout(_REAL, 2, False)]
WorkingMatrix = Annotated[NDArray[Any], Layout(_WORKING, 2)]

Integers = Annotated[NDArray[np.integer[Any]], Layout(np.int64)]
ConstIntegers = Annotated[NDArray[np.integer[Any]], Layout(np.int64, 1, False)]
IntegerMatrix = Annotated[NDArray[np.integer[Any]], Layout(np.int64, 2)]
#: Unsigned indices spare numba's check for negative ones in every pointer chase.
Indices = Annotated[NDArray[np.uint32], Layout(np.uint32)]
ConstIndices = Annotated[NDArray[np.uint32], Layout(np.uint32, 1, False)]
IndexMatrix = Annotated[NDArray[Any], Layout(np.uint32, 2)]
ByteMatrix = Annotated[NDArray[np.int8], Layout(np.int8, 2)]
#: Each entry holds four bytes.
ConstWordMatrix = Annotated[NDArray[np.uint32], Layout(np.uint32, 2, False)]
Flags = Annotated[NDArray[np.bool_], Layout(np.bool_)]
FlagMatrix = Annotated[NDArray[np.bool_], Layout(np.bool_, 2)]

# Casts for compiled code, where `int` would keep an unsigned type and mixing the two gives floats.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
as_index = cast(Callable[[Any], int], np.uint32)


def as_integers(indices: NDArray[Any]) -> ConstIntegers:
    """Indices of any type and layout, as kernels take them."""
    return np.ascontiguousarray(indices, np.int64)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view, for an array that others own or share."""
    view = array.view()
    view.setflags(write=False)
    return view
