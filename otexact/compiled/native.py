"""The kernels as they were compiled when the package was built."""

import importlib
import platform
import sys
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.roles import Body
from otexact.compiled.signatures import signature_error, signatures_of
from otexact.compiled.sources import have_changed_since


class CpuLevel(NamedTuple):
    """A kind of CPU: its name to LLVM, and the features by which numpy knows it."""

    cpu: str
    features: tuple[str, ...]


_X86_LEVELS = {
    "avx512": CpuLevel("x86-64-v4", ("AVX512F", "AVX512CD", "AVX512VL", "AVX512BW", "AVX512DQ")),
    "avx2": CpuLevel("x86-64-v3", ("AVX2", "FMA3", "F16C")),
    "baseline": CpuLevel("x86-64-v2", ("SSE42", "POPCNT")),
}
#: The levels of this architecture, best first.
LEVELS = (
    _X86_LEVELS
    if platform.machine().lower() in ("x86_64", "amd64")
    else {"baseline": CpuLevel("generic", ())}
)
#: Each level is built as several extension modules, so that cores can compile them in parallel.
#: A kernel goes into the first part that lists a prefix of its Python module's name.
PARTS = {
    "small": ("otexact.methods.small",),
    "costs": ("otexact.costs",),
    "methods": ("otexact.methods",),
    "engine": ("otexact",),
}


class Unavailable(Exception):
    """Says why the native kernels cannot be used."""


def has_feature(name: str) -> bool:
    """Whether numpy finds that this CPU has it."""
    module = np._core._multiarray_umath  # type: ignore[attr-defined]
    return getattr(module, "__cpu_features__", {}).get(name, False)


def suited_levels() -> list[str]:
    """The levels that this CPU can run, best first."""
    return [name for name, level in LEVELS.items() if all(map(has_feature, level.features))]


def module_name(level: str, part: str) -> str:
    return f"_{level}_{part}"


def part_of(kernel: Body) -> str:
    return next(part for part, prefixes in PARTS.items() if kernel.__module__.startswith(prefixes))


def symbol_of(kernel: Body, signature: int) -> str:
    return f"{kernel.__module__.replace('.', '_')}_{kernel.__name__}_{signature}"


def _imported(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"otexact.compiled.{name}")
    except ModuleNotFoundError:
        return None
    except ImportError as error:
        raise Unavailable(f"the compiled kernels do not load: {error}") from None


def _first_built(levels: list[str]) -> tuple[str, dict[str, Any]]:
    for level in levels:
        parts = {part: _imported(module_name(level, part)) for part in PARTS}
        if None not in parts.values():
            return level, parts
    raise Unavailable("this install has no compiled kernels that suit this CPU")


class NativeKernels:
    """The modules of the first of `levels` that was built."""

    def __init__(self, levels: list[str]) -> None:
        # The build makes none for it, but a module from elsewhere would crash as it is imported.
        if "free-threading" in sys.version:
            raise Unavailable("native kernels do not suit free-threaded Python")
        self._guard: Any = _imported("_guard")
        if self._guard is None:
            raise Unavailable("this install has no compiled kernels")
        self.level, self._parts = _first_built(levels)
        if any(have_changed_since(module.fingerprint()) for module in self._parts.values()):
            raise Unavailable("the sources have changed since the kernels were compiled")

    def bind(self, kernel: Body) -> Body:
        def refuse(*arguments: Any) -> None:
            raise signature_error(kernel, arguments)

        module, signatures = self._parts[part_of(kernel)], signatures_of(kernel)
        variants = [(x, getattr(module, symbol_of(kernel, k))) for k, x in enumerate(signatures)]
        return self._guard.guarded(tuple(variants), refuse)
