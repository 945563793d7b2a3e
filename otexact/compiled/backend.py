"""Choose, once, between the native kernels and the JIT."""

import functools
import importlib
import os
from typing import NamedTuple

from otexact.compiled import roles
from otexact.compiled.native import LEVELS, NativeKernels, Unavailable, suited_levels
from otexact.compiled.roles import Body
from otexact.compiled.sources import fingerprint

_SWITCH = "OTEXACT_KERNELS"
# Only the JIT can honour these settings of numba's.
_JIT_SWITCHES = ("NUMBA_BOUNDSCHECK", "NUMBA_DISABLE_JIT")


class KernelSource(NamedTuple):
    """The CPU level of the native kernels; or None, and the reason that the JIT runs instead."""

    level: str | None
    reason: str = ""


def _wanted_levels() -> list[str]:
    for name in _JIT_SWITCHES:
        if os.environ.get(name, "0") not in ("", "0"):
            raise Unavailable(f"{name} is set")
    wanted, suited = os.environ.get(_SWITCH, ""), suited_levels()
    if wanted == "jit":
        raise Unavailable(f"{_SWITCH} is 'jit'")
    if wanted and wanted not in LEVELS:
        raise ImportError(f"{_SWITCH} must be one of {('jit', *LEVELS)}, not {wanted!r}")
    return [level for level in suited if level == wanted] if wanted else suited


def _bind_by_jit(reason: str, kernel: Body) -> Body:
    try:
        jit = importlib.import_module("otexact.compiled.jit")
    except ImportError as error:
        raise ImportError(f"otexact needs numba, since {reason}; but: {error}") from error
    return jit.bind(kernel, reason)


@functools.cache
def backend() -> KernelSource:
    """Decide how kernels run. The package calls this once it has defined all of them."""
    fingerprint()
    try:
        native = NativeKernels(_wanted_levels())
    except Unavailable as error:
        roles.bind_kernels_with(functools.partial(_bind_by_jit, str(error)))
        return KernelSource(None, str(error))
    roles.bind_kernels_with(native.bind)
    return KernelSource(native.level)
