"""Sample rows in proportion to their weights, so that a smaller problem has similar potentials."""

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.roles import kernel, step


@step
def _scattered(number: int) -> float:
    """A fraction that shows no pattern in consecutive numbers, and so matches none in the data."""
    bits = (number * 0x2545F491 + 0x3C6EF372) & 0x7FFFFFFF
    bits = ((bits ^ bits >> 15) * 0x2C1B3C6D) & 0x7FFFFFFF
    return (bits ^ bits >> 13) / 2**31


@kernel
def _draw(weights: Floats, limit: float, rows: Integers, draws: Floats) -> int:
    """Cut the weights under `limit` into `len(rows)` equal parts, and draw a point from each.

    Writes the rows that were drawn and how much weight each stands for, and counts them.
    """
    part = 0.0
    for weight in weights:
        part += weight if weight < limit else 0.0
    part /= len(rows)
    passed, made, count, point = 0.0, 0, 0, _scattered(0) * part
    for row in range(len(weights)):
        passed += weights[row] if weights[row] < limit else 0.0
        if point < passed:
            before = made
            while point < passed:
                made += 1
                point = (made + _scattered(made)) * part if made < len(rows) else np.inf
            rows[count], draws[count], count = row, (made - before) * part, count + 1
    return count


def sample_of(weights: Floats, size: int, kept: int) -> tuple[Integers, Floats]:
    """Up to `size` light rows, the heavy ones, and the last `kept`; and their new weights."""
    free = weights[: len(weights) - kept]
    limit, rows, draws = float(free.sum()) / size, np.empty(size, np.int64), np.empty(size)
    drawn = _draw(free, limit, rows, draws)
    whole = np.append(np.flatnonzero(free >= limit), np.arange(len(free), len(weights)))
    return np.append(rows[:drawn], whole), np.append(draws[:drawn], weights[whole])
