"""Turn the user's arrays into numpy ones, and word what is wrong with them.

Shapes are checked when a batch is made. Values are checked by the kernel that solves them, and
again here only if it declines. Nothing changes its input.
"""

from typing import Any

import numpy as np

from otexact.compiled.arrays import (
    Floats,
)
from otexact.errors import InvalidInputError
from otexact.limits import MOST_NODES
from otexact.problems.libraries import is_sparse, untensored

LAZY_ROUTE = "Use a sparse cost, a GridCost, or solve_sample(..., lazy=True)"


def numbers(name: str, x: Any) -> np.ndarray:
    """`x` as a real numpy array of whatever dtype it has."""
    if type(x) is np.ndarray and x.dtype.kind in "fiub":
        return x
    array = untensored(x)
    if type(array) is not np.ndarray or array.dtype.kind in "OV":
        array = _converted(name, array)
    if array.dtype.kind not in "fiub":
        raise InvalidInputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _converted(name: str, x: Any) -> np.ndarray:
    # Only a subclass can be masked, and merely naming `np.ma` imports it.
    if isinstance(x, np.ndarray) and type(x) is not np.ndarray and np.ma.is_masked(x):
        raise InvalidInputError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(x.toarray() if is_sparse(x) else x)
        if array.dtype.kind in "OV" and not any(isinstance(v, str | bytes) for v in array.flat):
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InvalidInputError(f"{name} must be an array of real numbers: {error}") from None
    return array


def first_of(flags: np.ndarray) -> list[int]:
    """The index of the first true flag."""
    return [int(at) for at in np.unravel_index(flags.argmax(), flags.shape)]


def finite(name: str, x: Any) -> Floats:
    array = np.asarray(numbers(name, x), np.float64, order="C")
    if not np.isfinite(array).all():
        raise InvalidInputError(f"{name} holds NaN or infinity at {first_of(~np.isfinite(array))}")
    return array


def require_size(name: str, sources: int, sinks: int) -> None:
    if sources + sinks > MOST_NODES:
        raise InvalidInputError(
            f"{name}: {sources} sources and {sinks} sinks exceed the limit of {MOST_NODES} in all"
        )


def require_side(name: str, count: int, things: str) -> None:
    if count > MOST_NODES:
        raise InvalidInputError(f"{name} has {count} {things}, beyond the limit of {MOST_NODES}")


def points(name: str, given: Any) -> np.ndarray:
    """An (n, d) cloud. A vector is n points on a line."""
    if shape := getattr(given, "shape", ()):
        require_side(name, shape[0], "points")
    cloud = numbers(name, given)
    if cloud.ndim not in (1, 2) or cloud.size == 0:
        raise InvalidInputError(
            f"{name} must have shape (n, d) and not be empty, but has shape {cloud.shape}"
        )
    return cloud.reshape(len(cloud), -1)


def require_same_axes(names: tuple[str, str], first: int, second: int) -> None:
    if first != second:
        raise InvalidInputError(
            f"{names[0]} and {names[1]} must have equally many columns, not {first} and {second}"
        )
