"""The JIT's on-disk store of compiled kernels.

numba's own cache keeps stale code when a callee in another file changes, fails without a
writable folder, and trusts damaged files. This one keys each entry on all kernel sources,
gives it a checksummed file of its own, and treats every failure as a miss.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.runtime import rtsys

from otexact.compiled.sources import fingerprint

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Beside the CPU, these of numba's settings change the machine code.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _folders() -> list[Path]:
    """Where entries are looked for, in order. They are written to the first that allows it."""
    this_install = f"otexact-{_digest(str(_PACKAGE))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, this_install)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__", Path(home, this_install)]


class KernelCache:
    """The cache of one kernel, in the form that a numba dispatcher calls."""

    def __init__(
        self, function: Callable[..., Any], idle: Any, on_miss: Callable[[], None]
    ) -> None:
        """`idle` is the dispatcher's own cache, which stores nothing."""
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._idle, self._on_miss = idle, on_miss

    def __getattr__(self, name: str) -> Any:
        return getattr(self._idle, name)

    def _file_name(self, signature: object, codegen: Any) -> str:
        toolchain = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        return (
            f"{self._name}-{fingerprint():x}-{_digest(str(signature), toolchain, settings)}.kernel"
        )

    def load_overload(self, signature: object, context: Any, *_: Any) -> Any:
        for folder in _folders():
            with suppress(Exception):
                content = (folder / self._file_name(signature, context.codegen())).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    # Compiled code needs numba's runtime, but not its slow-loading compiler.
                    rtsys.initialize(context)
                    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        self._on_miss()
        return None

    def save_overload(self, signature: object, compiled: Any, *_: Any) -> None:
        for folder in _folders():
            with suppress(Exception):
                payload = serialize.dumps(compiled._reduce())
                path = folder / self._file_name(signature, compiled.codegen)
                self._write(path, hashlib.sha256(payload).digest() + payload)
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
            if f"-{fingerprint():x}-" not in entry.name:
                entry.unlink(missing_ok=True)
