"""Run kernels on Python threads. Unlike numba's own pool, these survive a fork."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_this_thread = threading.local()


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def stop_if_abandoned() -> None:
    """Only the main thread hears Ctrl-C, so workers call this between kernels."""
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def map_on_threads(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """`function` of each item, in order. An error or an interrupt stops the rest."""
    items = list(items)
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    abandoned = threading.Event()

    def adopt() -> None:
        _this_thread.abandoned = abandoned

    with ThreadPoolExecutor(threads, initializer=adopt) as pool:
        try:
            return list(pool.map(function, items))
        finally:
            abandoned.set()
            pool.shutdown(wait=False, cancel_futures=True)
