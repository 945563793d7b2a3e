"""Convert the user's arrays to numpy, and say what is wrong with them.

Shapes are checked when a batch is built. Values are checked by the kernel that solves them, and
here only if the kernel declines them. No function changes its input.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from otexact.arrays.kinds import is_endless, is_sparse, is_tensor, is_tracer
from otexact.arrays.tables import differing_columns
from otexact.arrays.types import Array
from otexact.arrays.wide_numbers import MAX_EXACT_INTEGER, is_wide, to_float64, warn_of_lost_digits
from otexact.compiled.arrays import Floats
from otexact.errors import InvalidInputError, NotNumbersError
from otexact.limits import MAX_NODES

AVOID_THE_MATRIX = "Use a sparse cost, a GridCost, a PointCost, or solve_sample(..., lazy=True)"


@functools.cache
def _tensor_reader() -> Callable[[Any], Any]:
    from otexact.arrays.torch.host import data_of

    return data_of


def from_tensor(x: Any) -> Any:
    """A tensor's data as a numpy or SciPy array; anything else as it is."""
    return _tensor_reader()(x) if is_tensor(x) else x


def read_unless_differentiable(name: str, x: Any) -> Array:
    """A tensor or a tracer as it is, so that it keeps its history; anything else in numpy."""
    return x if is_tensor(x) or is_tracer(x) else read_numbers(name, x)


def read_numbers(name: str, x: Any) -> np.ndarray:
    """`x` as a real numpy array of whatever dtype it has.

    An absent entry of a sparse `x` is zero here. Costs go through `matrices.read_costs` instead.
    """
    if type(x) is np.ndarray and x.dtype.kind in "fiub":
        return x
    array = _tensor_reader()(x) if is_tensor(x) else x
    if type(array) is not np.ndarray or array.dtype.kind in "OV":
        array = _converted(name, array)
    require_real(name, array.dtype)
    return array


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "fiub":
        raise NotNumbersError(f"{name} must hold real numbers, not {dtype}")


def _containers_in(x: Any) -> Iterator[Any]:
    """`x` and what its nested lists hold, other than plain numbers and the lists themselves."""
    if not isinstance(x, (list, tuple)):
        yield x
        if isinstance(x, np.ndarray) and x.dtype.kind == "O":
            yield from _containers_in(x.ravel().tolist())
    elif not all(issubclass(kind, (float, int, np.generic)) for kind in set(map(type, x))):
        for part in x:
            yield from _containers_in(part)


def require_convertible(name: str, x: Any) -> None:
    """Refuse what numpy would misread or never finish reading, also inside lists."""
    for part in _containers_in(x):
        if is_tracer(part):
            raise InvalidInputError(f"{name} cannot be traced by JAX here; pass it as a constant")
        # Merely naming `np.ma` imports it, and without it nothing can be masked.
        if "numpy.ma" in sys.modules and isinstance(part, np.ndarray) and np.ma.is_masked(part):
            raise InvalidInputError(f"{name} has masked entries; fill them first")
        if is_endless(part):
            raise NotNumbersError(
                f"{name} must be an array, not {type(part).__name__}; pass the array that it holds"
            )


def _converted(name: str, x: Any) -> np.ndarray:
    require_convertible(name, x)
    if columns := differing_columns(x):
        return _joined(name, [read_numbers(name, column) for column in columns])
    try:
        array = np.asarray(x.toarray() if is_sparse(x) else x)
        if array.dtype.kind in "OV" and not any(isinstance(v, str | bytes) for v in array.flat):
            return _from_objects(name, array)
        if _may_hide_integers(x, array):
            return _from_objects(name, np.array(x, object))
    except (TypeError, ValueError, OverflowError) as error:
        raise NotNumbersError(
            f"{name} must be an array of real numbers, not this {type(x).__name__}: {error}"
        ) from None
    return array


def _joined(name: str, columns: list[np.ndarray]) -> np.ndarray:
    if any(map(is_wide, columns)):
        return _from_objects(name, np.column_stack([column.astype(object) for column in columns]))
    return np.column_stack(columns)


def _may_hide_integers(x: Any, array: np.ndarray) -> bool:
    """Whether `array` may have rounded the integers of a list that also has floats."""
    if array.dtype != np.float64 or not isinstance(x, (list, tuple)):
        return False
    sizes = np.abs(array)
    return bool(((sizes > MAX_EXACT_INTEGER) & (sizes <= 2.0**64)).any())


def _from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    """Numbers in the narrowest type that keeps the digits of any integers among them."""
    whole = [int(x) for x in objects.flat if isinstance(x, (int, np.integer))]
    if len(whole) == objects.size and max(map(abs, whole), default=0) < 2**63:
        return objects.astype(np.int64)
    wide = [x for x in whole if x != float(x)]
    if any(x != int(np.longdouble(x)) for x in wide):
        warn_of_lost_digits(name)
    return objects.astype(np.longdouble if wide else np.float64)


def first_of(flags: np.ndarray) -> list[int]:
    """The index of the first true flag."""
    return [int(at) for at in np.unravel_index(flags.argmax(), flags.shape)]


def read_finite(name: str, x: Any) -> Floats:
    is_ready = type(x) is np.ndarray and x.dtype == np.float64
    array = np.asarray(x if is_ready else to_float64(name, read_numbers(name, x)), order="C")
    if not np.isfinite(array).all():
        raise InvalidInputError(f"{name} holds NaN or infinity at {first_of(~np.isfinite(array))}")
    return array


def require_size(name: str, sources: int, sinks: int) -> None:
    if sources + sinks > MAX_NODES:
        raise InvalidInputError(
            f"{name}: {sources} sources and {sinks} sinks exceed the limit of {MAX_NODES} in all"
        )


def require_side(name: str, count: int, things: str) -> None:
    if count > MAX_NODES:
        raise InvalidInputError(f"{name} has {count} {things}, beyond the limit of {MAX_NODES}")


def read_cloud(name: str, given: Any, *, may_be_empty: bool = False) -> np.ndarray:
    """An (n, d) cloud. A vector is n points on a line."""
    if shape := getattr(given, "shape", ()):
        require_side(name, shape[0], "points")
    cloud = read_numbers(name, given)
    if cloud.ndim not in (1, 2) or not (cloud.size or may_be_empty):
        raise InvalidInputError(
            f"{name} must have shape (n, d) and not be empty, but has shape {cloud.shape}"
        )
    return cloud if cloud.ndim == 2 else cloud[:, None]


def require_same_dims(names: tuple[str, str], first: int, second: int) -> None:
    if first != second:
        raise InvalidInputError(
            f"{names[0]} and {names[1]} must have equally many columns, not {first} and {second}"
        )
