"""Shortest augmenting paths on a whole matrix with no more rows than columns.

One pass lists each row's few cheapest arcs, and a bound on the rest. A matching on those lists, in
which a row stays unmatched rather than pay more than its bound, is optimal for the rows that it
matches. Only the others need searches of the whole matrix. The potentials are single floats, so an
item is declined if they grow large beside its plan's costs.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.masses import total_of
from otexact.basis.potentials import HUGE, MAX_POTENTIAL_RATIO
from otexact.basis.rows import Rows
from otexact.compiled.arrays import ConstRealMatrix, Floats, Integers, Matrix
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    at_most,
    below,
    broadcast,
    first_lane,
    load,
    load_whole,
    maximum,
    min_lane,
    minimum,
    prefetch,
    store,
    where,
)
from otexact.compiled.roles import builder, kernel, step
from otexact.costs.dense.scan import READ_AHEAD
from otexact.methods.matching.bids import NOBODY, Matching, bid_exactly, empty_matching
from otexact.methods.matching.paths import match_by_paths

#: A kernel cannot be interrupted, so it gives up after scanning this many costs: about 0.1 s.
MAX_SCANNED_ENTRIES = 2**27
# A matrix is transposed in strips of this many rows. Affects only speed.
_STRIP_ROWS = 16


class _DenseMatching(NamedTuple):
    """The state of one assignment. A matched row's potential is its cost less its column's `v`.

    Arrays by column are padded to whole vectors. Row numbers that vector code reads are floats.
    """

    sign: float  # of the costs
    v: Floats
    column_of: Integers
    row_of: Floats
    distance: Floats  # per column: infinite once it is scanned
    open_v: Floats  # `v`, or -inf once the column is scanned
    scanned: Integers  # the scanned columns, in order
    reached: Floats  # their distances
    lifts: Floats  # for each, the distance less the potential of the row that was relaxed last


@builder
def _widened(listed: Matching, sign: float) -> _DenseMatching:
    columns, rows = len(listed.v), len(listed.column_of)
    by_column = np.zeros((4, (columns + WIDTH - 1) // WIDTH * WIDTH))
    for column in range(columns):
        by_column[0, column], by_column[1, column] = listed.v[column], listed.row_of[column]
    return _DenseMatching(
        sign,
        by_column[0],
        listed.column_of,
        by_column[1],
        by_column[2],
        by_column[3],
        np.empty(rows + 1, np.int64),
        np.empty(rows + 1),
        np.empty(rows + 1),
    )


@kernel
def write_transpose(matrix: ConstRealMatrix, transpose: Matrix) -> None:
    for first in range(0, len(matrix), _STRIP_ROWS):
        strip = matrix[first : first + _STRIP_ROWS]
        for column in range(matrix.shape[1]):
            part = transpose[column, first:]
            for row in range(len(strip)):
                part[row] = strip[row, column]


@step
def _costs_at(matrix: ConstRealMatrix, sign: float, row: int, start: int) -> Lanes:
    return load(matrix[row], start, sign * np.inf) * sign


@builder
def _list_cheapest(matrix: ConstRealMatrix, sign: float, bounds: Floats) -> Rows:
    """List the least cost of each lane of a row, where that is under the second least of all lanes.

    For a bad cost, a bound is NaN.
    """
    offsets, columns = np.zeros(len(matrix) + 1, np.int64), np.empty(WIDTH * len(matrix), np.uint32)
    costs, starts, count = np.empty(len(columns)), np.empty(WIDTH), 0
    for row in range(len(matrix)):
        least = second = broadcast(np.inf)
        base = broadcast(0.0)
        for start in range(0, matrix.shape[1], WIDTH):
            prefetch(matrix[row], start + READ_AHEAD)
            lanes = maximum(_costs_at(matrix, sign, row, start), -np.inf)  # which NaN becomes too
            base = where(below(lanes, least), float(start), base)
            least, second = minimum(lanes, least), minimum(maximum(lanes, least), second)
        store(starts, 0, base)
        bounds[row] = min(min_lane(second), HUGE) if abs(min_lane(least)) < HUGE else np.nan
        under = below(least, bounds[row])
        while under:
            column = int(starts[first_lane(under)]) + first_lane(under)
            columns[count], costs[count] = column, sign * matrix[row, column]
            count, under = count + 1, under & (under - 1)
        offsets[row + 1] = count
    return Rows(offsets, columns[:count], costs[:count])


@step
def _relax(matrix: ConstRealMatrix, matching: _DenseMatching, row: int, lift: float) -> float:
    """Shorten the paths through `row`, whose distance less its potential is `lift`. Returns the
    least distance."""
    least = broadcast(np.inf)
    for start in range(0, matrix.shape[1], WIDTH):
        costs = _costs_at(matrix, matching.sign, row, start)
        offers = costs - load_whole(matching.open_v, start) + lift
        distances = minimum(offers, load_whole(matching.distance, start))
        store(matching.distance, start, distances)
        least = minimum(distances, least)
    return min_lane(least)


@step
def _nearest(matching: _DenseMatching, reach: float) -> int:
    """A column at the distance `reach`: a free one, if there is one."""
    nearest = 0
    for start in range(0, len(matching.distance), WIDTH):
        near = at_most(load_whole(matching.distance, start), reach)
        if near:
            free = near & at_most(load_whole(matching.row_of, start), float(NOBODY))
            nearest = start + first_lane(free or near)
            if free:
                break
    return nearest


@step
def _flip_path(matrix: ConstRealMatrix, matching: _DenseMatching, first: int, last: int) -> None:
    """Rematch along the shortest path from the row `first` to the column `scanned[last]`.

    Finding each column's predecessor again is quicker than noting them all in every scan.
    """
    while last >= 0:
        column, row, least, before = matching.scanned[last], first, np.inf, -1
        best_row = row
        for at in range(last + 1):
            offer = matching.sign * matrix[row, column] - matching.v[column] + matching.lifts[at]
            if offer < least:
                least, best_row, before = offer, row, at - 1
            row = int(matching.row_of[matching.scanned[at]])
        matching.row_of[column], matching.column_of[best_row], last = best_row, column, before


@step
def _augment(matrix: ConstRealMatrix, matching: _DenseMatching, first: int) -> int:
    """Match the row `first` along a shortest path. Returns the number of rows that it scanned, or
    0 if there is no path."""
    v = matching.v
    for column in range(len(v)):
        matching.distance[column], matching.open_v[column] = np.inf, v[column]
    row, lift, count = first, 0.0, 0
    while row != NOBODY:
        reach = _relax(matrix, matching, row, lift)
        if not reach < HUGE:
            return 0
        column = _nearest(matching, reach)
        matching.distance[column], matching.open_v[column] = np.inf, -np.inf
        matching.scanned[count], matching.reached[count] = column, reach
        matching.lifts[count] = lift
        row, count = int(matching.row_of[column]), count + 1
        lift = reach - (matching.sign * matrix[row, column] - v[column])
    _flip_path(matrix, matching, first, count - 1)
    for at in range(count - 1):
        v[matching.scanned[at]] -= reach - matching.reached[at]
    return count


@builder
def _match_the_rest(matrix: ConstRealMatrix, sign: float, listed: Matching) -> bool:
    """Completes the columns and the potentials of `listed`."""
    matching, scans_left = _widened(listed, sign), MAX_SCANNED_ENTRIES // matrix.shape[1]
    for row in range(len(matrix)):
        if matching.column_of[row] == NOBODY:
            scans = _augment(matrix, matching, row)
            scans_left -= scans
            if not scans or scans_left < 0:
                return False
    for column in range(len(listed.v)):
        listed.v[column] = matching.v[column]
    return True


@builder
def _solve(matrix: ConstRealMatrix, sign: float, column_of: Integers) -> bool:
    bounds = np.empty(len(matrix))
    listed = empty_matching(_list_cheapest(matrix, sign, bounds), bounds, np.zeros(matrix.shape[1]))
    if np.isnan(total_of(bounds)):
        return False
    bid_exactly(listed)
    match_by_paths(listed, 0, matrix.size)
    if listed.column_of.min() == NOBODY and not _match_the_rest(matrix, sign, listed):
        return False
    largest = size = 0.0
    for row, column in enumerate(listed.column_of):
        size, largest = size + abs(matrix[row, column]), max(largest, -listed.v[column])
        column_of[row] = column
    return largest <= MAX_POTENTIAL_RATIO * size / len(matrix)


@builder
def match_dense(matrix: ConstRealMatrix, sign: float, column_of: Integers) -> bool:
    """Write each row's column, or NOBODY. Returns False to decline the matrix."""
    m, n = matrix.shape
    if m <= n:
        return _solve(matrix, sign, column_of)
    transpose = np.empty((n, m))
    write_transpose(matrix, transpose)
    row_of = np.empty(n, np.int64)
    if not _solve(transpose, sign, row_of):
        return False
    for row in range(m):
        column_of[row] = NOBODY
    for column in range(n):
        column_of[row_of[column]] = column
    return True
