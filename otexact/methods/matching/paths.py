"""Complete a matching by shortest augmenting paths.

A search stops at the nearest free column, so it seldom leaves its row's own neighbourhood. Each
matched row must hold a best column, and unless all columns get matched, the free ones' `v` be 0.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.heap import Heap, drop_nearest, empty_heap, push
from otexact.basis.potentials import HUGE, MAX_POTENTIAL_RATIO
from otexact.compiled.arrays import Floats, Indices, as_index, signed, unsigned
from otexact.compiled.roles import builder, kernel, step
from otexact.methods.matching.bids import NOBODY, Matching

#: Returned in place of a row, if one has no path and an infinite price.
STUCK = -1


class _HeapSearch(NamedTuple):
    """Dijkstra's algorithm over the matched columns."""

    heap: Heap
    distance: Floats  # per column; infinite between searches
    via_row: Indices  # per column: the row before it on its shortest path
    via_cost: Floats  # and the cost of the arc from there
    reached: Indices  # the columns whose distance is finite


class _Path(NamedTuple):
    """An augmenting path. It ends on `arc`, or with NOBODY by leaving `row` unmatched."""

    length: float
    row: int
    arc: int


@builder
def _empty_search(matching: Matching) -> _HeapSearch:
    columns = len(matching.v)
    floats, indices = np.full(2 * columns, np.inf), np.empty(2 * columns + 1, np.uint32)
    heap = empty_heap(len(matching.rows.cost))
    return _HeapSearch(
        heap, floats[:columns], indices[:columns], floats[columns:], indices[columns:]
    )


@step
def _shortest_path(matching: Matching, search: _HeapSearch, first: int) -> tuple[_Path, int, int]:
    """Also returns the number of columns reached, and of arcs read."""
    (start, columns, costs), prices, _, row_of, paid, v = matching
    heap, distance, via_row, via_cost, reached = search
    best, row, lift, reach = _Path(np.inf, first, NOBODY), first, 0.0, -np.inf
    size = count = work = 0
    while True:
        if lift + prices[unsigned(row)] < best.length:
            best = _Path(lift + prices[unsigned(row)], row, NOBODY)
        for arc in range(start[unsigned(row)], start[unsigned(row + 1)]):
            column, cost = columns[unsigned(arc)], costs[unsigned(arc)]
            # Rounding must not shorten the path to a column that has already been scanned.
            offer = max(lift + (cost - v[column]), reach)
            if offer <= best.length and offer < distance[column]:
                if row_of[column] == NOBODY:
                    best = _Path(offer, row, arc)
                else:
                    reached[unsigned(count)] = column
                    count += distance[column] == np.inf
                    distance[column], via_row[column], via_cost[column] = offer, row, cost
                    size = push(heap, size, column, offer)
        work += start[unsigned(row + 1)] - start[unsigned(row)]
        while size and heap.distance[0] > distance[heap.node[0]]:
            size = drop_nearest(heap, size)
        if not (size and heap.distance[0] < best.length):
            return best, count, work
        reach, nearest = heap.distance[0], heap.node[0]
        size = drop_nearest(heap, size)
        row = row_of[nearest]
        lift = reach - (paid[unsigned(row)] - v[nearest])


@step
def _augment(matching: Matching, search: _HeapSearch, path: _Path, reached: int) -> None:
    rows, _, column_of, row_of, paid, v = matching
    for column in search.reached[:reached]:
        v[column] -= max(path.length - search.distance[column], 0.0)
        search.distance[column] = np.inf
    row, given_up = path.row, column_of[path.row]
    column_of[row] = NOBODY
    if path.arc != NOBODY:
        column = rows.column[path.arc]
        column_of[row], row_of[column], paid[row] = column, row, rows.cost[path.arc]
    while given_up != NOBODY:
        column = as_index(given_up)
        row = signed(search.via_row[column])
        given_up = column_of[row]
        column_of[row], row_of[column], paid[row] = column, row, search.via_cost[column]


@step
def _needs_path(matching: Matching, row: int) -> bool:
    start, at = matching.rows.start, unsigned(row)
    must_pay = start[at] == start[unsigned(row + 1)] and matching.prices[at] < np.inf
    return matching.column_of[at] == NOBODY and not must_pay


@kernel
def match_by_paths(matching: Matching, first: int, max_work: int) -> int:
    """Match the free rows from `first` on, until that has read `max_work` arcs.

    Returns the next row, or STUCK.
    """
    rows = len(matching.column_of)
    while first < rows and not _needs_path(matching, first):
        first += 1
    if first == rows:
        return rows
    search = _empty_search(matching)
    for row in range(first, rows):
        if _needs_path(matching, row):
            if max_work < 0:
                return row
            path, count, work = _shortest_path(matching, search, row)
            if path.length == np.inf:
                return STUCK
            _augment(matching, search, path, count)
            max_work -= work
    return rows


@kernel
def has_precise_potentials(matching: Matching) -> bool:
    """Whether the potentials are small enough to prove a complete matching's cost."""
    size, faults = 0.0, 0
    for row, column in enumerate(matching.column_of):
        size += abs(matching.prices[row] if column == NOBODY else matching.paid[row])
    limit = min(MAX_POTENTIAL_RATIO * size / len(matching.column_of), HUGE)
    for potential in matching.v:
        faults += not abs(potential) <= limit  # NaN counts too
    return faults == 0
