"""The three roles of compiled code. Marking a function imports no compiler.

A `kernel` is called from Python, with arguments that fit its annotations. It releases the GIL,
does a bounded amount of work so that Ctrl-C is heard, and never returns a tuple of arrays, which
turns Ctrl-C into a SystemError. Kernels are built from `step`s, which allocate nothing and return
no arrays, and `builder`s, which may. Called from Python, those two run as Python.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Body = Callable[..., Any]


class Marked(NamedTuple):
    """Other code knows `body` as `name`."""

    name: Body
    body: Body
    allocates: bool


MARKED: list[Marked] = []
KERNELS: list[Body] = []
_bind: Callable[[Body], Body]


def bind_kernels_with(bind: Callable[[Body], Body]) -> None:
    """`bind` gives the compiled form of a kernel, when that is first called."""
    global _bind
    _bind = bind


def step(function: Function) -> Function:
    MARKED.append(Marked(function, function, allocates=False))
    return function


def builder(function: Function) -> Function:
    MARKED.append(Marked(function, function, allocates=True))
    return function


def kernel(function: Function) -> Function:
    compiled: Body | None = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = _bind(function)
        return compiled(*arguments)

    KERNELS.append(function)
    MARKED.append(Marked(call, function, allocates=True))
    return cast(Function, call)
