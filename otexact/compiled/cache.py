"""The on-disk store of compiled kernels.

numba's own cache keeps stale code when a callee in another file changes, fails without a
writable folder, and trusts damaged files. This one keys each entry on all kernel sources,
gives it a checksummed file of its own, and treats every failure as a miss.
"""

import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parent.parent
_COMPILED = re.compile(rb"\n(@kernel|@builder|@step|from numba|VECTOR_BYTES)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _fingerprint(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _source_fingerprint() -> str:
    """Covers every module that defines compiled code or the way that it is compiled."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    compiled = b"".join(source for source in sources if _COMPILED.search(source))
    return hashlib.sha256(compiled).hexdigest()[:16]


def _folders() -> list[Path]:
    """Where entries are looked for, in order. They are written to the first that allows it."""
    this_install = f"otexact-{_fingerprint(str(_PACKAGE))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, this_install)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__", Path(home, this_install)]


class KernelCache(NullCache):
    """The cache of one kernel, in the form that a numba dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file_name(self, signature: object, codegen: Any) -> str:
        toolchain = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
        variant = _fingerprint(str(signature), toolchain, os.environ.get("NUMBA_BOUNDSCHECK"))
        return f"{self._name}-{_source_fingerprint()}-{variant}.kernel"

    def load_overload(self, sig: object, target_context: Any) -> Any:
        name = self._file_name(sig, target_context.codegen())
        for folder in _folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    # Compiled code needs numba's runtime, but not its slow-loading compiler.
                    rtsys.initialize(target_context)
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: object, cres: Any) -> None:
        payload = serialize.dumps(cres._reduce())
        content = hashlib.sha256(payload).digest() + payload
        for folder in _folders():
            with suppress(OSError):
                self._write(folder / self._file_name(sig, cres.codegen), content)
                return

    def _write(self, path: Path, content: bytes) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        # Renaming is atomic, so a process that compiles alongside never sees half a file.
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        for entry in path.parent.glob(f"{self._name}-*.kernel"):
            if _source_fingerprint() not in entry.name:
                entry.unlink(missing_ok=True)
