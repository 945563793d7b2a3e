"""A fingerprint of the sources that compiled code is made from."""

import functools
import sys
import zlib

# Compiled code lives in these layers, and so do the constants that it takes in.
_LAYERS = tuple(f"otexact.{name}." for name in ("compiled", "basis", "costs", "engine", "methods"))
# These modules affect the machine code, but are imported only when it is compiled.
_COMPILER = ("cache", "jit", "lowering")


@functools.cache
def fingerprint() -> int:
    """It is first taken as the package is imported, so a later upgrade on disk cannot change it.

    Files are read through their loaders, which also works in a zip archive.
    """
    modules = [module for name, module in sys.modules.copy().items() if name.startswith(_LAYERS)]
    stem, dot, suffix = __file__.rpartition(".")
    folder = stem.removesuffix("sources")
    paths = {str(module.__file__) for module in modules if str(module.__file__).endswith(suffix)}
    paths.update(folder + name + dot + suffix for name in _COMPILER)
    content = b"".join(map(__spec__.loader.get_data, sorted(paths)))  # type: ignore[union-attr]
    return zlib.crc32(content) << 31 | zlib.adler32(content) >> 1
