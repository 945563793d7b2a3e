"""Fill the JIT's cache ahead of time."""

import importlib

from otexact.compiled.backend import backend
from otexact.compiled.roles import KERNELS

# "auto" never picks the methods in these modules.
_NAMED_ONLY = tuple(
    f"otexact.methods.{name}" for name in ("additive", "iio", "mechanical", "textbook")
)


def precompile(*, everything: bool = False) -> None:
    """Compile and cache the kernels of the default method, so that no later solve waits for them.

    It returns at once if the install has compiled kernels; see `show_config`. Otherwise, call it
    while building a container image, on the kind of CPU that will run it.

    Parameters
    ----------
    everything : bool
        Also compile the methods that "auto" never picks.
    """
    level, reason = backend()
    if level is not None:
        return
    jit = importlib.import_module("otexact.compiled.jit")
    for kernel in KERNELS:
        if everything or not kernel.__module__.startswith(_NAMED_ONLY):
            jit.compile_ahead(kernel, reason)
