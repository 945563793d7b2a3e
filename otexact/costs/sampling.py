"""Deterministic samples that no grid, diagonal or period lines up with."""

import functools
from typing import Any

import numpy as np

from otexact.compiled.arrays import Integers, frozen
from otexact.compiled.roles import step

#: The multiples of this number fill the unit interval more evenly than those of any other.
GOLDEN = (5**0.5 - 1) / 2


@step
def nth_spread_out(turn: Any, size: int) -> Any:
    """An index below `size` for each `turn`. Any run of turns covers the range evenly."""
    return np.int64((turn + 1) * GOLDEN % 1 * size)


@functools.lru_cache
def evenly(size: int, count: int) -> Integers:
    """Up to `count` indices below `size`, in no order."""
    return frozen(nth_spread_out(np.arange(min(size, count)), size))


@functools.lru_cache
def irregularly(size: int, count: int) -> Integers:
    """Like `evenly`, but with no step that repeats, and perhaps with an index that does.

    As the columns to its rows, these keep off a matrix's diagonals, along which costs often tie.
    """
    if size <= count:
        return evenly(size, count)
    return frozen(nth_spread_out(np.arange(count, 2 * count) ** 2, size))
