"""A fingerprint of the sources that compiled code is made from."""

import functools
import os
import sys
import zlib

from otexact.compiled.roles import MARKED, USED_BY_KERNELS

# These modules affect all the machine code. Some are imported only when it is compiled.
_COMPILER = (
    "arrays",
    "byte_lowering",
    "byte_products",
    "cache",
    "jit",
    "lanes",
    "lowering",
    "native",
    "roles",
    "signatures",
)


def compiled_modules() -> set[str]:
    """The modules that have compiled functions, or whose constants or tuples those take in."""
    return {*USED_BY_KERNELS, *(marked.body.__module__ for marked in MARKED)}


def _content() -> tuple[bytes, bool]:
    """What the code was loaded from, and whether that is its sources.

    Files are read through their loaders, which also works in a zip archive.
    """
    try:
        stem, dot, suffix = __file__.rpartition(".")
        paths = {str(sys.modules[name].__file__) for name in compiled_modules()}
        paths.update(stem.removesuffix("sources") + name + dot + suffix for name in _COMPILER)
        read = __spec__.loader.get_data  # type: ignore[union-attr]
        return b"".join(map(read, sorted(paths))), suffix == "py"
    except (OSError, AttributeError, NameError):
        # A frozen application holds its modules inside its executable.
        status = os.stat(sys.executable)
        return repr((sys.executable, status.st_size, status.st_mtime_ns)).encode(), False


@functools.cache
def _summary() -> tuple[int, bool]:
    content, are_sources = _content()
    return zlib.crc32(content) << 31 | zlib.adler32(content) >> 1, are_sources


def fingerprint() -> int:
    """It is first taken as the package is imported, so a later upgrade on disk cannot change it."""
    return _summary()[0]


def have_changed_since(built: int) -> bool:
    """Whether the sources differ from those with this fingerprint. An install that has no sources
    cannot have been edited."""
    current, are_sources = _summary()
    return are_sources and current != built
