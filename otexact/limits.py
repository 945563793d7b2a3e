"""How much of the machine this process may use, and what is too large to solve."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

#: The numbers of the listed arcs, of which each node has ten or twenty, must fit 32 bits.
MAX_NODES = 2**27
# Where Linux shows a container its own quotas. Version 1 has a folder for each resource in it.
_CGROUP = "/sys/fs/cgroup"


def _quota(*files: str) -> list[int]:
    """The numbers in some files of the control group. Empty if those set no limit."""
    numbers: list[int] = []
    try:
        for name in files:
            with open(f"{_CGROUP}/{name}") as file:
                numbers += map(int, file.read().split())
    except (OSError, ValueError):  # Version 2 writes "max" for no limit.
        return []
    return numbers if min(numbers, default=0) > 0 else []


@functools.cache
def _quota_of_cores() -> float:
    times = _quota("cpu.max") or _quota("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return math.ceil(times[0] / times[1]) if len(times) == 2 else math.inf


def usable_cores() -> int:
    """As joblib counts them: the least that the affinity, the quota and its own variable allow."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    allowed = os.environ.get("LOKY_MAX_CPU_COUNT", "")
    return max(int(min(cores, _quota_of_cores(), int(allowed) if allowed.isdigit() else cores)), 1)


def _physical_memory() -> int:
    if sys.platform == "win32":
        # A MEMORYSTATUSEX begins with its own size, and has the total in its second 8 bytes.
        status = (ctypes.c_uint64 * 8)(64)
        if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            raise ctypes.WinError()
        return status[1]
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@functools.cache
def _usable_memory() -> float:
    limits = _quota("memory.max") or _quota("memory/memory.limit_in_bytes")
    # If the system does not say, the allocation itself may refuse.
    with suppress(AttributeError, ValueError, OSError):
        limits.append(_physical_memory())
    return min(limits, default=math.inf)


def require_memory(what: str, shape: Sequence[int], itemsize: int, instead: str) -> None:
    """Refuse an array that cannot fit. Allocating it would succeed, and be killed later."""
    size = math.prod(map(float, shape)) * itemsize
    if size > _usable_memory():
        raise MemoryError(
            f"{what} of shape {tuple(shape)} needs {size / 1e9:.1f} GB, more than this machine "
            f"or container has. {instead}"
        )
