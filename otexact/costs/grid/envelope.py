"""The exact c-transform on a grid, one axis at a time, in time linear in the pixels."""

from collections.abc import Sequence

import numpy as np

from otexact.compiled.arrays import Floats, IntegerMatrix, Integers, Matrix
from otexact.compiled.roles import kernel, step


@step
def _minimise_squared(
    f: Floats, y: Floats, x: Floats, best: Integers, hull: Integers, start: Floats
) -> None:
    """For each x, the y of least (x - y)^2 + f, from the parabolas' lower envelope."""
    top = -1
    for new in range(len(y)):
        if f[new] == np.inf:
            continue
        crossing = -np.inf
        while top >= 0:
            old = hull[top]
            crossing = ((f[new] - f[old]) / (y[new] - y[old]) + y[new] + y[old]) / 2
            if crossing > start[top]:
                break
            top -= 1
        top += 1
        hull[top], start[top] = new, crossing if top else -np.inf
    piece = 0
    for at in range(len(x)):
        while piece < top and start[piece + 1] < x[at]:
            piece += 1
        best[at] = hull[piece] if top >= 0 else 0


@step
def _minimise_absolute(f: Floats, y: Floats, x: Floats, best: Integers) -> None:
    """For each x, the y of least |x - y| + f, the nearest among ties: one sweep from each end."""
    new = nearest = 0
    for at in range(len(x)):
        while new < len(y) and y[new] <= x[at]:
            nearest = new if f[new] <= f[nearest] + (y[new] - y[nearest]) else nearest
            new += 1
        best[at] = nearest
    new = nearest = len(y) - 1
    for at in range(len(x) - 1, -1, -1):
        while new >= 0 and y[new] >= x[at]:
            nearest = new if f[new] <= f[nearest] + (y[nearest] - y[new]) else nearest
            new -= 1
        if f[nearest] + abs(x[at] - y[nearest]) < f[best[at]] + abs(x[at] - y[best[at]]):
            best[at] = nearest


@kernel
def _transform_lines(
    is_cityblock: bool,
    y: Floats,
    x: Floats,
    before: tuple[Matrix, IntegerMatrix],
    after: tuple[Matrix, IntegerMatrix],
) -> None:
    """Take (lines, len(y)) values with their origins to (len(x), lines) ones."""
    (values, origins), (new_values, new_origins) = before, after
    best = np.empty(len(x), np.int64)
    hull = np.empty(len(y), np.int64)
    start = np.empty(len(y))
    for line in range(len(values)):
        if is_cityblock:
            _minimise_absolute(values[line], y, x, best)
        else:
            _minimise_squared(values[line], y, x, best, hull, start)
        for at in range(len(x)):
            distance = abs(x[at] - y[best[at]])
            cost = distance if is_cityblock else distance**2
            new_values[at, line] = values[line, best[at]] + cost
            new_origins[at, line] = origins[line, best[at]]


def c_transform(
    f: Floats, from_axes: Sequence[Floats], to_axes: Sequence[Floats], is_cityblock: bool
) -> tuple[Floats, Integers]:
    """For each pixel x of one grid, the least cost(x, y) + f(y) over another, and that y.

    Both grids are given by their coordinates along each axis, and are flattened in C order.
    """
    origins: Integers = np.arange(len(f))
    # Each pass consumes the last axis and writes its own first, so all end up in place.
    for y, x in zip(reversed(from_axes), reversed(to_axes), strict=True):
        before = f.reshape(-1, len(y)), origins.reshape(-1, len(y))
        shape = len(x), len(before[0])
        f, origins = after = np.empty(shape), np.empty(shape, np.int64)
        _transform_lines(is_cityblock, y, x, before, after)
    return f.ravel(), origins.ravel()
