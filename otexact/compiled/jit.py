"""The one way that code is compiled: `jit`, and its three roles.

A `kernel` is called from Python. It releases the GIL, does a bounded amount of work so that
Ctrl-C is heard, and never returns a tuple of arrays, which turns Ctrl-C into a SystemError.
Kernels are built from `step`s, which allocate nothing, and `builder`s, which may.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from otexact.compiled import lowering  # noqa: F401
from otexact.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Levels = NDArray[np.int32]
Records = NDArray[Any]
# Unsigned indices spare numba's check for negative ones in every pointer chase.
Indices = NDArray[np.uint32]
# Casts for compiled code, where `int` would keep an unsigned type and mixing the two gives floats.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
as_index = cast(Callable[[Any], int], np.uint32)


class _Compiled(CPUDispatcher):
    """Compiled into its callers without a Python wrapper, which would double the compile time.
    A call from Python goes to `from_python`."""

    from_python: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.from_python(*arguments)


def jit(*, entry: bool = False, allocates: bool = True) -> Callable[[Function], Function]:
    """Compile on first use. Only an `entry` runs compiled, and cached, when Python calls it."""
    options = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # Without numba's runtime, passing a named tuple of arrays costs no reference counting.
    inner = {"no_cpython_wrapper": True, "_nrt": allocates, "forceinline": not allocates}

    def decorate(function: Function) -> Function:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return function
        compiled = _Compiled(function, targetoptions=options | inner)
        compiled.from_python = function
        if entry:
            wrapped: Any = CPUDispatcher(function, targetoptions=options | {"nogil": True})
            wrapped._cache = KernelCache(function)
            compiled.from_python = wrapped
        return cast(Function, compiled)

    return decorate


kernel = jit(entry=True)
builder = jit()
step = jit(allocates=False)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view: kernels then compile once, whether or not the user's array is writable."""
    view = array.view()
    view.setflags(write=False)
    return view


if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit a lock that nobody releases.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
