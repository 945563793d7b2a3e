"""Read a kernel's signatures from its annotations, and check arguments against them.

Compiled code takes any array for the one that it was compiled for, so every call is checked
first: by `checker` under the JIT, and by its twin in `guard.c` with the native kernels.
"""

import itertools
import operator
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Choice, Layout

_SCALARS = {
    bool: (bool, np.bool_),
    int: (int, np.integer),
    float: (float, int, np.floating, np.integer),
}


class Group(NamedTuple):
    """A tuple of class `kind`. Each member is a `Group`, a `Layout`, or bool, int or float."""

    kind: type
    members: tuple[Any, ...]


def _hints(annotated: Any) -> list[Any]:
    hints = typing.get_type_hints(annotated, include_extras=True)
    return [hint for name, hint in hints.items() if name != "return"]


def _declared(hint: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint in _SCALARS:
        return hint
    if origin is typing.Annotated:
        return arguments[1]
    if origin is tuple:
        return Group(tuple, tuple(map(_declared, arguments)))
    if origin is types.UnionType:
        # Only compiled callers may pass None.
        (given,) = (option for option in arguments if option is not types.NoneType)
        return _declared(given)
    if isinstance(hint, type) and issubclass(hint, tuple):
        return Group(hint, tuple(map(_declared, _hints(hint))))
    raise TypeError(f"a kernel cannot take {hint}")


def _choices(declared: Any) -> Iterator[Choice]:
    if isinstance(declared, Group):
        for member in declared.members:
            yield from _choices(member)
    elif isinstance(declared, Layout) and isinstance(declared.dtype, Choice):
        yield declared.dtype


def _chosen(declared: Any, picks: dict[str, int]) -> Any:
    if isinstance(declared, Group):
        return Group(declared.kind, tuple(_chosen(member, picks) for member in declared.members))
    if not isinstance(declared, Layout):
        return declared
    dtype = declared.dtype
    if isinstance(dtype, Choice):
        dtype = dtype.dtypes[picks[dtype.name]]
    return declared._replace(dtype=np.dtype(dtype))


def signatures_of(function: Callable[..., Any]) -> list[Group]:
    """The arguments that `function` takes, once for each way to make its choices."""
    declared = Group(tuple, tuple(map(_declared, _hints(function))))
    options = {choice.name: range(len(choice.dtypes)) for choice in _choices(declared)}
    ways = itertools.product(*options.values())
    return [_chosen(declared, dict(zip(options, picks, strict=True))) for picks in ways]


def checker(declared: Any) -> Callable[[Any], bool]:
    """A function that says whether a value fits."""
    if isinstance(declared, Group):
        checks = list(map(checker, declared.members))
        return lambda x: (
            isinstance(x, tuple) and len(x) == len(checks) and all(map(operator.call, checks, x))
        )
    if not isinstance(declared, Layout):
        accepted = _SCALARS[declared]
        return lambda x: isinstance(x, accepted)
    dtype, ndim, is_writable = declared

    def fits(x: Any) -> bool:
        if not isinstance(x, np.ndarray) or x.ndim != ndim or x.dtype != dtype:
            return False
        flags = x.flags
        return flags.c_contiguous and (flags.writeable or not is_writable)

    return fits


def _described(x: Any) -> str:
    if isinstance(x, tuple):
        return f"({', '.join(map(_described, x))})"
    if not isinstance(x, np.ndarray):
        return type(x).__name__
    faults = {"strided ": x.flags.c_contiguous, "read-only ": x.flags.writeable}
    return "".join(word for word, is_fine in faults.items() if not is_fine) + f"{x.dtype}[{x.ndim}]"


def signature_error(function: Callable[..., Any], arguments: tuple[Any, ...]) -> TypeError:
    return TypeError(
        f"the kernel {function.__module__}.{function.__name__} has no signature for "
        f"{_described(arguments)}; this is a fault in otexact"
    )
