"""The weights of one side of a batch."""

import functools
from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import is_absent, is_sparse
from otexact.arrays.precision import DOUBLE, flat_float64, precision_of
from otexact.arrays.validation import first_of, read_finite, read_numbers
from otexact.compiled.arrays import Floats, Integers, frozen
from otexact.errors import InvalidInputError

# Weights that were printed to six digits, or once held in float32, balance no better than this.
_PRINTED_SUM_ERROR = 2e-6
# A side's largest weight must lie within this factor of 1, so that sums stay in range.
_MAX_WEIGHT = 1e290
# Uniform weights of up to this length are made only once.
_MAX_CACHED_LENGTH = 1024
_FLOAT64 = np.dtype(np.float64)


class Weights(NamedTuple):
    """Item k's weights begin at `values[first[k]]`, or at `values[0]` if `first` is 0."""

    values: Floats
    first: Integers | int
    #: By how much, relatively, their total can be off, judged by the type that they came in.
    sum_error: float
    #: The user's own object, which holds `values` in the same order.
    given: Any = None


def _new_uniform(size: int) -> Floats:
    return frozen(np.full(size, 1 / size))


_cached_uniform = functools.cache(_new_uniform)


def _uniform(size: int) -> Floats:
    return _cached_uniform(size) if size <= _MAX_CACHED_LENGTH else _new_uniform(size)


def ready_weights(given: Any, size: int) -> Floats | None:
    """Returns None unless the weights are absent, or are a float64 vector in numpy."""
    if type(given) is np.ndarray:
        return given.ravel() if given.dtype is _FLOAT64 and given.shape == (size,) else None
    return _uniform(size) if given is None or (type(given) is list and not given) else None


def has_only_matrices(given: Any) -> bool:
    """Whether a row of its type still has two axes, as one of a vectorizer's output has."""
    return isinstance(given, np.matrix) or is_sparse(given)


def shared_weights(
    name: str, given: Any, size: int, image_shape: tuple[int, ...] = (), array: Any = None
) -> Weights:
    """One vector for all items; a uniform one if none is given.

    `array` is `given` in numpy, from a caller that has converted it already.
    """
    if type(given) is np.ndarray and (ready := ready_weights(given, size)) is not None:
        return Weights(ready, 0, DOUBLE.sum_error, given)
    if is_absent(given):
        return Weights(_uniform(size), 0, DOUBLE.sum_error)
    array = read_numbers(name, given) if array is None else array
    if array.shape != (size,):
        is_image = bool(image_shape) and array.shape == image_shape
        is_row = has_only_matrices(given) and 1 in array.shape and array.size == size
        if not (is_image or is_row):
            wanted = f"({size},)" + (f" or {image_shape}" if image_shape else "")
            advice = "; flatten it" if array.size == size else ""
            raise InvalidInputError(
                f"{name} must have shape {wanted} to match the cost, not {array.shape}{advice}"
            )
    return Weights(flat_float64(array), 0, precision_of(given).sum_error, given)


def require_weights(name: str, weights: np.ndarray) -> None:
    """Raise unless the weights are non-negative numbers with a positive total."""
    least, most = float(weights.min()), float(weights.max())
    if not -np.inf < least <= most < np.inf:
        read_finite(name, weights)
    if least < 0:
        place = first_of(weights == least)
        raise InvalidInputError(f"{name} holds the negative weight {least:g} at {place}")
    if most == 0:
        raise InvalidInputError(f"{name} has no mass: all its weights are zero")
    if not 1 / _MAX_WEIGHT < most < _MAX_WEIGHT:
        raise InvalidInputError(f"{name} is beyond 1e-290 to 1e290 in size")


def balanced(
    a: Floats,
    b: Floats,
    sum_error: float,
    check: bool,
    hint: str,
    names: tuple[str, str] = ("a", "b"),
) -> tuple[Floats, float]:
    """Check that the totals agree, or rescale `b` if `check` is off.

    Returns `b`, and the relative tolerance for any later test of balance. `hint` ends the error.
    """
    supply, demand = float(a.sum()), float(b.sum())
    mismatch = abs(supply - demand) / max(supply, demand)
    if mismatch <= sum_error:
        return b, sum_error
    if not check:
        return b / demand * supply, sum_error
    are_whole = not ((a % 1).any() or (b % 1).any())
    if mismatch > _PRINTED_SUM_ERROR or are_whole:
        raise InvalidInputError(
            f"{names[0]} and {names[1]} must have the same sum, but {names[0]} sums to "
            f"{supply:.12g} and {names[1]} to {demand:.12g}. {hint}"
        )
    # One part of a sparse problem can hold the mismatch of the whole.
    return b, 4 * mismatch
