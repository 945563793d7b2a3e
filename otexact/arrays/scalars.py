"""Check the arguments that are single numbers. An array with no axes counts as a number."""

import math
import numbers
from fractions import Fraction
from typing import Any

from otexact.arrays.kinds import is_tracer, needs_gradient
from otexact.errors import InvalidInputError
from otexact.limits import usable_cores


class DefaultInt(int):
    """The default of an argument, which its type tells from the same number given by the user."""


class DefaultFloat(float):
    """Like `DefaultInt`."""


#: The default `n_jobs` of a batch. It is one for each core, unless torch is set to use fewer.
DEFAULT_JOBS = DefaultInt(-1)


def is_default(value: Any) -> bool:
    return isinstance(value, (DefaultInt, DefaultFloat))


def _unwrapped(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 and not is_tracer(value) else value


def at_least(name: str, value: Any, minimum: float) -> float:
    if type(value) in (float, int) and value >= minimum:
        return float(value)
    number = _unwrapped(value)
    if not isinstance(number, numbers.Real) or not float(number) >= minimum:
        raise InvalidInputError(f"{name} must be a number of at least {minimum:g}, not {value!r}")
    return float(number)


def exactly(value: Any) -> float | Fraction:
    """A number that is not NaN, as a float if that holds it, and otherwise as a fraction."""
    if type(value) is float:
        return value
    number = _unwrapped(value)
    if abs(number) == math.inf:
        return float(number)
    exact = Fraction(*number.as_integer_ratio())
    return float(exact) if float(exact) == exact else exact


def positive(name: str, value: Any) -> float:
    if type(value) is float and 0 < value < math.inf:
        return value
    number = _unwrapped(value)
    if not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise InvalidInputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(number)


def constant(name: str, value: Any) -> Any:
    """`value`, unless the user may ask for a derivative by it."""
    if type(value) is not float and needs_gradient(value):
        raise InvalidInputError(f"{name} has no gradient here; pass it as a plain number")
    return value


def thread_count(name: str, given: Any) -> int:
    """A count; "max" or -1 for every core, -2 for all but one, and so on."""
    if given is None:
        return 1
    if type(given) is int and given > 0:
        return given
    if isinstance(given, str) and given == "max":
        return usable_cores()
    if not isinstance(given, numbers.Integral) or given == 0:
        raise InvalidInputError(f"{name} must be a non-zero integer or 'max', not {given!r}")
    return int(given) if int(given) > 0 else max(usable_cores() + 1 + int(given), 1)
