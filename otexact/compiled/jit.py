"""Compile kernels with numba, on first use. Only a process with no native kernels imports this."""

import functools
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba import types

from otexact.compiled import byte_lowering, lowering  # noqa: F401
from otexact.compiled.arrays import Layout
from otexact.compiled.roles import MARKED, Body
from otexact.compiled.signatures import Group, checker, signature_error, signatures_of

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


def numba_type(declared: Any) -> Any:
    if isinstance(declared, Group):
        members = [numba_type(member) for member in declared.members]
        return types.BaseTuple.from_types(members, declared.kind)
    if isinstance(declared, Layout):
        element = numba.from_dtype(declared.dtype)
        return types.Array(element, declared.ndim, "C", readonly=not declared.is_writable)
    return _SCALARS[declared]


def _register_marked() -> None:
    """Give each marked function a numba dispatcher, so that compiled code can call it."""
    for name, body, allocates in MARKED:
        # A Python wrapper would double the compile time. And without numba's runtime, passing a
        # named tuple of arrays costs no reference counting.
        inner: dict[str, Any] = {
            "no_cpython_wrapper": True,
            "_nrt": allocates,
            "forceinline": not allocates,
        }
        _DISPATCHERS.append(numba.njit(**_OPTIONS, **inner)(body))
        name._numba_type_ = numba.typeof(_DISPATCHERS[-1])  # type: ignore[attr-defined]


@functools.cache
def _announce(reason: str) -> None:
    notice = (
        f"otexact is compiling its kernels with numba, since {reason}. Each kind of call waits "
        "for that once, a minute or two, and the result is cached. To do it ahead of time, run "
        "otexact.precompile(). On most platforms there is no wait if otexact is installed with a C "
        "and C++ compiler at hand, and without --editable."
    )
    if sys.stderr is not None:
        print(notice, file=sys.stderr)


def _attach_cache(dispatcher: Any, on_miss: Callable[[], None]) -> None:
    """The cache rests on numba's internals. If they have changed, compile without it."""
    try:
        from otexact.compiled.cache import KernelCache

        dispatcher._cache = KernelCache(dispatcher.py_func, dispatcher._cache, on_miss)
    except Exception:  # noqa: BLE001
        on_miss()


@functools.cache
def _entry(kernel: Body, signature: Group, reason: str) -> Body:
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(kernel)
    _attach_cache(dispatcher, functools.partial(_announce, reason))
    _DISPATCHERS.append(dispatcher)
    return dispatcher.compile(tuple(numba_type(signature)))


def compile_ahead(kernel: Body, reason: str) -> None:
    for signature in () if _IS_DISABLED else signatures_of(kernel):
        _entry(kernel, signature, reason)


def bind(kernel: Body, reason: str) -> Body:
    """`kernel` behind a check of its arguments. Each signature compiles when it is first met."""
    if _IS_DISABLED:
        return np.errstate(all="ignore")(kernel)  # Compiled code does not warn either.
    signatures = signatures_of(kernel)
    checks = list(map(checker, signatures))
    entries: list[Body | None] = [None] * len(signatures)

    def call(*arguments: Any) -> Any:
        for k, fits in enumerate(checks):
            if fits(arguments):
                entry = entries[k] = entries[k] or _entry(kernel, signatures[k], reason)
                return entry(*arguments)
        raise signature_error(kernel, arguments)

    return call


_IS_DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
# Machine code lives only as long as its dispatcher.
_DISPATCHERS: list[Any] = []
if not _IS_DISABLED:
    _register_marked()

with suppress(ImportError, AttributeError):
    from numba.core.compiler_lock import global_compiler_lock

    # A child forked while another thread compiles would inherit a lock that nobody releases.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
