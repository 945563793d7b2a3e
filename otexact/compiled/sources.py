"""A fingerprint of the sources that compiled code is made from."""

import functools
import os
import sys
import zlib

# Compiled code lives in these layers, and so do the constants that it takes in.
_LAYERS = tuple(f"otexact.{name}." for name in ("compiled", "basis", "costs", "engine", "methods"))
# These modules affect the machine code, but are imported only when it is compiled.
_COMPILER = ("cache", "jit", "lowering")


def _content() -> tuple[bytes, bool]:
    """What the code was loaded from, and whether that is its sources.

    Files are read through their loaders, which also works in a zip archive.
    """
    modules = [module for name, module in sys.modules.copy().items() if name.startswith(_LAYERS)]
    try:
        stem, dot, suffix = __file__.rpartition(".")
        paths = {str(x.__file__) for x in modules if str(x.__file__).endswith(suffix)}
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
