"""*Wide* numbers: those with more digits than float64 holds, such as timestamps in nanoseconds.

A plan does not change when one offset is subtracted from all the points, or from all the costs. So
the offset is subtracted exactly, before anything is rounded.
"""

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.errors import warn_at_caller

#: float64 holds every integer up to this.
MAX_EXACT_INTEGER = 2**53
_LOW_BITS = 32


def is_wide(array: np.ndarray) -> bool:
    """Whether `array` may hold numbers that float64 would round."""
    if array.dtype.kind == "f" or array.itemsize < 8:
        return array.itemsize > 8
    return array.size > 0 and max(int(array.max()), -int(array.min())) > MAX_EXACT_INTEGER


def _split(array: np.ndarray) -> tuple[Floats, Floats]:
    """Two float64 arrays whose sum is exactly `array`."""
    if array.dtype.kind == "f":
        high = array.astype(np.float64)
        with np.errstate(invalid="ignore"):
            return high, np.where(np.isfinite(high), array - high, 0).astype(np.float64)
    whole = array if array.itemsize == 8 else array.astype(np.int64)
    leading = whole >> _LOW_BITS << _LOW_BITS
    return leading.astype(np.float64), (whole - leading).astype(np.float64)


def subtract_exactly(name: str, array: np.ndarray, offset: np.ndarray) -> Floats:
    """`array - offset`, rounded only once. It warns if that still rounds any integers."""
    (high, low), (offset_high, offset_low) = _split(array), _split(offset)
    with np.errstate(invalid="ignore"):
        high, low = high - offset_high, low - offset_low
        difference = high + low
        is_rounded = (np.abs(difference - high - low) >= 1).any()
    if is_rounded:
        warn_of_lost_digits(name)
    return difference


def to_float64(name: str, array: np.ndarray) -> Floats:
    """`array` in float64, for when no offset can be subtracted. It warns if digits are lost."""
    if is_wide(array):
        return subtract_exactly(name, array, np.zeros(1, np.int64))
    return np.asarray(array, np.float64)


def concatenate_exactly(name: str, arrays: list[np.ndarray]) -> np.ndarray:
    """The arrays one after another, in a type that keeps their digits if there is one."""
    whole = np.concatenate(arrays)
    if whole.dtype == np.float64:
        for array in arrays:
            if array.dtype.kind != "f":
                to_float64(name, array)
    return whole


def warn_of_lost_digits(name: str) -> None:
    warn_at_caller(
        f"{name} holds integers that float64 cannot tell apart from their neighbours, even with "
        "any common offset taken out, so their last digits are lost. Use a coarser unit"
    )
