"""The weights of one side of a batch."""

import functools
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Integers, frozen
from otexact.errors import InvalidInputError
from otexact.problems import checks
from otexact.problems.libraries import is_absent

#: By how much, relatively, the totals of weights in these types can fail to agree.
DOUBLE_ROUNDING = 1e-12
ROUNDING = {"bfloat16": 2e-2, "float16": 2e-3, "float32": 2e-5}
# Weights printed to six digits, or once held in float32, balance no better than this.
_PRINTED_ROUNDING = 2e-6
# A side's largest weight must lie within this factor of 1, so that sums stay in range.
_LARGEST_WEIGHT = 1e290
_LONGEST_CACHED = 1024
_DOUBLE = np.dtype(np.float64)


class Weights(NamedTuple):
    """Item k's weights begin at `values[first[k]]`, or at `values[0]` if `first` is 0."""

    values: Floats
    first: Integers | int
    rounding: float
    #: The user's own object, which holds `values` in the same order.
    given: Any = None


@functools.cache
def _type_name(dtype: Any) -> str:
    """The same for numpy's types and torch's, whatever their byte order."""
    return getattr(dtype, "name", str(dtype)).rpartition(".")[2]


def rounding_of(given: Any) -> float:
    return ROUNDING.get(_type_name(getattr(given, "dtype", None)), DOUBLE_ROUNDING)


class Precision(NamedTuple):
    eps: float
    tiny: float  # the least normal number


_PRECISIONS = {
    "bfloat16": Precision(2.0**-7, 2.0**-126),
    "float16": Precision(2.0**-10, 2.0**-14),
    "float32": Precision(2.0**-23, 2.0**-126),
}


def precision_of(given: Any) -> Precision:
    return _PRECISIONS.get(_type_name(getattr(given, "dtype", None)), Precision(2.0**-52, 0.0))


def _uniform(size: int) -> Weights:
    return Weights(frozen(np.full(size, 1 / size)), 0, DOUBLE_ROUNDING)


_cached_uniform = functools.cache(_uniform)


def shared_weights(
    name: str, given: Any, size: int, image_shape: tuple[int, ...] = (), array: Any = None
) -> Weights:
    """One vector for all items; a uniform one if none is given. `array` is `given` in numpy, for
    a caller that has converted it already."""
    if type(given) is np.ndarray and given.dtype is _DOUBLE and given.shape == (size,):
        return Weights(flat(given), 0, DOUBLE_ROUNDING, given)
    if is_absent(given):
        return _cached_uniform(size) if size <= _LONGEST_CACHED else _uniform(size)
    array = checks.numbers(name, given) if array is None else array
    if array.shape != (size,):
        is_image = bool(image_shape) and array.shape == image_shape
        is_row = isinstance(given, np.matrix) and 1 in array.shape and array.size == size
        if not (is_image or is_row):
            wanted = f"({size},)" + (f" or {image_shape}" if image_shape else "")
            advice = "; flatten it" if array.size == size else ""
            raise InvalidInputError(
                f"{name} must have shape {wanted} to match the cost, not {array.shape}{advice}"
            )
    return Weights(flat(array), 0, rounding_of(given), given)


def flat(array: np.ndarray) -> Floats:
    """A float64 vector of the entries in C order, which may be a view of the user's."""
    return array.astype(_DOUBLE, copy=False).ravel()


def require_masses(name: str, weights: np.ndarray) -> None:
    """Raise unless the weights are non-negative numbers with a positive total."""
    least, most = float(weights.min()), float(weights.max())
    if not -np.inf < least <= most < np.inf:
        checks.finite(name, weights)
    if least < 0:
        place = checks.first_of(weights == least)
        raise InvalidInputError(f"{name} holds the negative weight {least:g} at {place}")
    if most == 0:
        raise InvalidInputError(f"{name} has no mass: all its weights are zero")
    if not 1 / _LARGEST_WEIGHT < most < _LARGEST_WEIGHT:
        raise InvalidInputError(f"{name} is beyond 1e-290 to 1e290 in size")


def balanced(
    a: Floats,
    b: Floats,
    rounding: float,
    check: bool,
    hint: str,
    names: tuple[str, str] = ("a", "b"),
) -> tuple[Floats, float]:
    """`b` near enough to the total of `a`, and the tolerance on any later lack of balance."""
    supply, demand = float(a.sum()), float(b.sum())
    mismatch = abs(supply - demand) / max(supply, demand)
    if mismatch <= rounding:
        return b, rounding
    if not check:
        return b / demand * supply, rounding
    are_whole = not ((a % 1).any() or (b % 1).any())
    if mismatch > _PRINTED_ROUNDING or are_whole:
        raise InvalidInputError(
            f"{names[0]} and {names[1]} must have the same sum, but {names[0]} sums to "
            f"{supply:.12g} and {names[1]} to {demand:.12g}. {hint}"
        )
    # One part of a sparse problem can hold the mismatch of the whole.
    return b, 4 * mismatch
