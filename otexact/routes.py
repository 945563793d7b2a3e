"""The *routes* that a solve can take: their names, the record of those that ran, and switches by
which tests and benchmarks turn them on and off. `methods.choice` chooses among them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Literal, TypeAlias, get_args

#: docs/methods.md describes each.
RouteName: TypeAlias = Literal[
    "batching",
    "augmenting paths",
    "square padding",
    "reflection",
    "screening",
    "stored matrix",
    "k-d tree",
    "products",
    "8-bit products",
    "scan",
    "capping",
    "cancelling",
    "sorting",
    "flow",
    "sparse matching",
    "small kernel",
    "auction",
    "merging",
    "monge order",
    "lopsided",
    "warm start",
    "balanced start",
    "near copies",
    "grid smoothing",
    "levels",
    "cold start",
    "row cache",
    "smoothing",
]
ROUTE_NAMES: tuple[RouteName, ...] = get_args(RouteName)
#: It stands between the routes in a record.
SEPARATOR = " > "

#: The routes that are turned on or off at present.
SWITCHES: dict[RouteName, bool] = {}


class GaveWay(Exception):
    """A route has given up, and the next one should run. Its message says why. A route that found
    nothing to work on gives none, and is not recorded."""


class _Recorder(threading.local):
    record: list[str] | None = None


_this_thread = _Recorder()


def takes(name: RouteName, pays: bool | Callable[[], bool] = True) -> bool:
    """Whether to take a route that could solve the problem: if it `pays`, or as it is switched."""
    if name in SWITCHES:
        return SWITCHES[name]
    return bool(pays() if callable(pays) else pays)


@contextmanager
def switched(switches: dict[RouteName, bool]) -> Iterator[None]:
    """Within it, every thread takes these routes wherever they can run, or nowhere."""
    if unknown := switches.keys() - ROUTE_NAMES:
        raise KeyError(f"there is no route {unknown}")
    before = SWITCHES.copy()
    SWITCHES.update(switches)
    try:
        yield
    finally:
        SWITCHES.clear()
        SWITCHES.update(before)


def without(*names: RouteName) -> AbstractContextManager[None]:
    return switched(dict.fromkeys(names, False))


def forced(*names: RouteName) -> AbstractContextManager[None]:
    """Turn these routes on, and turn off those that would take every small problem before them."""
    first: tuple[RouteName, ...] = "batching", "small kernel", "stored matrix"
    return switched(dict.fromkeys(first, False) | dict.fromkeys(names, True))


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect what this thread notes. An outer record gets none of it."""
    record: list[str] = []
    outer, _this_thread.record = _this_thread.record, record
    try:
        yield record
    finally:
        _this_thread.record = outer


def note(entry: str) -> None:
    if (record := _this_thread.record) is not None and entry not in record:
        record.append(entry)


def gave_way(name: RouteName, reason: str) -> str:
    return f"{name} (gave way: {reason})"


@contextmanager
def trying(name: RouteName) -> Iterator[None]:
    """Note a route. If it gives way, go on after the block, and note why in place of its steps."""
    record = _this_thread.record or []
    place = len(record)
    note(name)
    try:
        yield
    except GaveWay as reason:
        del (_this_thread.record or [])[place:]
        if reason.args:
            note(gave_way(name, str(reason)))
