"""Deterministic samples that do not line up with a grid, a diagonal or a period in the data."""

import functools
from typing import Any

import numpy as np

from otexact.compiled.arrays import Integers, frozen
from otexact.compiled.roles import step

#: The multiples of this number fill the unit interval more evenly than those of any other.
GOLDEN = (5**0.5 - 1) / 2


@step
def golden_index(turn: Any, size: int) -> Any:
    """The `turn`-th index of a sequence below `size`. Any run of turns covers the range evenly."""
    multiple = (turn + 1) * GOLDEN
    return np.int64((multiple - np.floor(multiple)) * size)


@functools.lru_cache
def even_sample(size: int, count: int) -> Integers:
    """Up to `count` indices below `size`, in no order."""
    return frozen(golden_index(np.arange(min(size, count)), size))


@functools.lru_cache
def irregular_sample(size: int, count: int) -> Integers:
    """Like `even_sample`, but with uneven steps. An index may repeat.

    Rows from `even_sample` and columns from here avoid a matrix's diagonals, where costs often tie.
    """
    if size <= count:
        return even_sample(size, count)
    return frozen(golden_index(np.arange(count, 2 * count) ** 2, size))
