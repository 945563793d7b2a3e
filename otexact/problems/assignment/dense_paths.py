"""Shortest augmenting paths on a whole matrix of any shape.

Where columns far outnumber rows, most paths are one arc long, and nothing else is as quick. The
potentials are single floats, so an item is declined if they grow large beside its plan's costs.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.potentials import HUGE, MAX_POTENTIAL_RATIO
from otexact.compiled.arrays import ConstRealMatrix, Floats, Integers, Matrix
from otexact.compiled.lanes import (
    WIDTH,
    at_most,
    below,
    broadcast,
    first_lane,
    load_whole,
    min_lane,
    minimum,
    store,
    where,
)
from otexact.compiled.roles import builder, step

#: A kernel cannot be interrupted, so it gives up after scanning this many costs: about 0.1 s.
MAX_SCANNED_ENTRIES = 2**27
# The row of a column that is not matched.
_FREE = -1.0


class _DenseMatching(NamedTuple):
    """The state of one assignment.

    Columns are padded to whole vectors with infinite costs. Row numbers that vector code writes are
    floats.
    """

    costs: Matrix  # the shorter side as rows
    u: Floats
    v: Floats
    column_of: Integers
    row_of: Floats
    distance: Floats  # per column: infinite once it is scanned
    via: Floats  # per column: the row before it
    open_v: Floats  # `v`, or -inf once the column is scanned
    scanned: Integers  # the scanned columns, in order
    reached: Floats  # their distances


@builder
def _empty_matching(rows: int, columns: int) -> _DenseMatching:
    padded = (columns + WIDTH - 1) // WIDTH * WIDTH
    by_column, by_row = np.empty((5, padded)), np.empty((2, rows + 1))
    return _DenseMatching(
        np.full((rows, padded), np.inf),
        by_row[0],
        by_column[0],
        np.empty(rows, np.int64),
        by_column[1],
        by_column[2],
        by_column[3],
        by_column[4],
        np.empty(rows + 1, np.int64),
        by_row[1],
    )


@step
def _read(matrix: ConstRealMatrix, sign: float, matching: _DenseMatching) -> bool:
    """Copy `matrix` in and clear the matching. Returns whether each cost is +inf or moderate."""
    (m, n), costs, faults = matrix.shape, matching.costs, 0
    for row in range(len(costs)):
        if m <= n:
            for column in range(n):
                costs[row, column] = sign * matrix[row, column]
        else:
            for column in range(m):
                costs[row, column] = sign * matrix[column, row]
        for column in range(costs.shape[1]):
            faults += not ((abs(costs[row, column]) < HUGE) | (costs[row, column] == np.inf))
    for column in range(costs.shape[1]):
        matching.v[column], matching.row_of[column] = 0.0, _FREE
    return faults == 0


@step
def _relax(matching: _DenseMatching, row: int, reach: float) -> float:
    """Shorten the paths through `row`, which is `reach` away. Returns the least distance."""
    costs = matching.costs[row]
    least = broadcast(np.inf)
    lift = reach - matching.u[row]
    for start in range(0, len(costs), WIDTH):
        offers = load_whole(costs, start) - load_whole(matching.open_v, start) + lift
        so_far, via = load_whole(matching.distance, start), load_whole(matching.via, start)
        store(matching.via, start, where(below(offers, so_far), float(row), via))
        store(matching.distance, start, minimum(offers, so_far))
        least = minimum(minimum(offers, so_far), least)
    return min_lane(least)


@step
def _nearest(matching: _DenseMatching, reach: float) -> int:
    """A column at the distance `reach`: a free one, if there is one."""
    nearest = 0
    for start in range(0, len(matching.distance), WIDTH):
        near = at_most(load_whole(matching.distance, start), reach)
        if near:
            free = near & at_most(load_whole(matching.row_of, start), _FREE)
            nearest = start + first_lane(free or near)
            if free:
                break
    return nearest


@step
def _augment(matching: _DenseMatching, first: int) -> int:
    """Match the row `first` along a shortest path. Returns the number of rows that it scanned, or
    0 if there is no path."""
    for column in range(len(matching.v)):
        matching.distance[column], matching.open_v[column] = np.inf, matching.v[column]
    row, reach, count, matching.u[first] = first, 0.0, 0, 0.0
    while row >= 0:
        reach = _relax(matching, row, reach)
        if reach == np.inf:
            return 0
        column = _nearest(matching, reach)
        matching.distance[column], matching.open_v[column] = np.inf, -np.inf
        matching.scanned[count], matching.reached[count] = column, reach
        row, count = int(matching.row_of[column]), count + 1
    matching.u[first] = reach
    for at in range(count - 1):
        matching.v[matching.scanned[at]] -= reach - matching.reached[at]
        matching.u[int(matching.row_of[matching.scanned[at]])] += reach - matching.reached[at]
    while row != first:
        row = int(matching.via[column])
        matching.row_of[column] = row
        matching.column_of[row], column = column, matching.column_of[row]
    return count


@step
def _solve(matching: _DenseMatching) -> bool:
    largest = size = 0.0
    scans_left = MAX_SCANNED_ENTRIES // matching.costs.shape[1]
    for row in range(len(matching.costs)):
        scans = _augment(matching, row)
        scans_left -= scans
        if not scans or scans_left < 0:
            return False
        largest = max(largest, abs(matching.u[row]))
    for row in range(len(matching.costs)):
        column = matching.column_of[row]
        size += abs(matching.costs[row, column])
        largest = max(largest, abs(matching.u[row]), abs(matching.v[column]))
    return largest <= MAX_POTENTIAL_RATIO * size / len(matching.costs)


@builder
def match_dense(matrix: ConstRealMatrix, sign: float, column_of: Integers) -> bool:
    """Write each row's column, or -1. Returns False to decline the matrix."""
    m, n = matrix.shape
    matching = _empty_matching(min(m, n), max(m, n))
    if not (_read(matrix, sign, matching) and _solve(matching)):
        return False
    for row in range(m):
        column_of[row] = matching.column_of[row] if m <= n else int(matching.row_of[row])
    return True
