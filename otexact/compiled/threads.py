"""Run kernels on Python threads, and stop them between kernels.

Unlike numba's own pool, these threads survive a fork.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# On Windows, `time.monotonic` ticks only every 16 ms before Python 3.13.
_read_clock = time.perf_counter
# On Windows, Ctrl-C is not heard during a wait. So no single wait lasts longer than this.
_WAIT_SECONDS = 0.05


class _Abandoned(BaseException):
    """The outcome of this thread's work is no longer wanted."""


class OutOfTime(Exception):
    """The deadline has passed in the middle of a pass over the costs."""


class _ThisThread(threading.local):
    is_abandoned: Callable[[], bool] = staticmethod(lambda: False)
    deadline = math.inf


_this_thread = _ThisThread()


def stop_if_abandoned() -> None:
    """Raise if this thread's work is no longer wanted.

    Only the main thread receives Ctrl-C, so long work on any thread calls this between kernels.
    """
    if _this_thread.is_abandoned():
        raise _Abandoned


def now() -> float:
    """The time in seconds, on the clock of every deadline."""
    return _read_clock()


def is_overdue() -> bool:
    return now() > _this_thread.deadline


def checkpoint() -> None:
    """Raise if this thread's work is no longer wanted, or its deadline has passed.

    Long passes over the costs call this between kernels.
    """
    stop_if_abandoned()
    if is_overdue():
        raise OutOfTime


@contextmanager
def deadline(moment: float) -> Iterator[None]:
    """Within it, a `checkpoint` raises `OutOfTime` once `now` is past `moment`."""
    before, _this_thread.deadline = _this_thread.deadline, moment
    try:
        yield
    finally:
        _this_thread.deadline = before


class _Work(Generic[Item, Outcome]):
    """Items that threads take in order. A failure abandons the items after it, so the error
    that is raised does not depend on the threads' timing."""

    def __init__(self, function: Callable[[Item], Outcome], items: list[Item]) -> None:
        self._function, self._items, self._next_index = function, items, itertools.count()
        self._is_caller_abandoned = _this_thread.is_abandoned
        self._deadline, self._lock = _this_thread.deadline, threading.Lock()
        self.outcomes: list[Any] = [None] * len(items)
        self.errors: dict[int, Exception] = {}
        #: The items from this one on are not wanted.
        self.end = len(items)

    def run(self) -> None:
        before, index = _this_thread.is_abandoned, 0
        _this_thread.is_abandoned = lambda: index >= self.end or self._is_caller_abandoned()
        _this_thread.deadline = self._deadline
        try:
            while (index := next(self._next_index)) < self.end:
                self.outcomes[index] = self._function(self._items[index])
        except _Abandoned:
            pass
        except Exception as error:  # noqa: BLE001  # the caller raises it
            self.errors[index] = error
            self.abandon_from(index)
        finally:
            _this_thread.is_abandoned = before

    def abandon_from(self, index: int) -> None:
        with self._lock:
            self.end = min(self.end, index)


def _wait_for(helpers: list[threading.Thread]) -> None:
    for helper in helpers:
        while helper.is_alive():
            helper.join(_WAIT_SECONDS)


def map_on_threads(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """`function` of each item, in order, on the caller's thread and `threads - 1` others."""
    items = list(items)
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    work, helpers = _Work(function, items), []
    try:
        for _ in range(min(threads, len(items)) - 1):
            helper = threading.Thread(target=work.run)
            helper.start()
            helpers.append(helper)
        work.run()
        _wait_for(helpers)
    finally:
        # After Ctrl-C the helpers are still at work.
        work.abandon_from(0)
        _wait_for(helpers)
    stop_if_abandoned()
    if work.errors:
        raise work.errors[min(work.errors)]
    return work.outcomes


def in_ranges(function: Callable[[tuple[int, int]], None], count: int, threads: int) -> None:
    """Call `function` once on each thread, with its share of the range below `count`."""
    checkpoint()
    if threads == 1:
        function((0, count))
    else:
        cuts = [count * part // threads for part in range(threads + 1)]
        map_on_threads(function, itertools.pairwise(cuts), threads)
