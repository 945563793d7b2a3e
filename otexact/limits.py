"""What is too large to solve, and is refused before anything is allocated."""

import functools
import math
import os
from collections.abc import Sequence

#: The numbers of the listed arcs, of which each node has ten or twenty, must fit 32 bits.
MAX_NODES = 2**27


@functools.cache
def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf  # Without sysconf, the allocation itself refuses.


def require_memory(what: str, shape: Sequence[int], itemsize: int, instead: str) -> None:
    """Refuse an array that cannot fit. Allocating it would succeed, and be killed later."""
    size = math.prod(map(float, shape)) * itemsize
    if size > _physical_memory():
        raise MemoryError(
            f"{what} of shape {tuple(shape)} needs {size / 1e9:.0f} GB, more than this machine "
            f"has. {instead}"
        )
