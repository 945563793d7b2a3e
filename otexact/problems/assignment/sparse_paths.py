"""Shortest augmenting paths on a list of arcs, where a row may stay unmatched at a price.

A search stops at the nearest free column, so it seldom leaves its row's own neighbourhood.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import NO_ARC, Arcs, source_offsets
from otexact.basis.heap import Heap, drop_nearest, empty_heap, push
from otexact.basis.potentials import MAX_POTENTIAL_RATIO
from otexact.compiled.arrays import Floats, Integers, signed, unsigned
from otexact.compiled.roles import builder, step

_NO_ROW = -1
# A new row sets off at most this many bids. Affects only speed.
_MAX_BIDS = 8


class _SparseMatching(NamedTuple):
    """A matched row's potential is its arc's cost less its column's `v`."""

    arcs: Arcs  # grouped by row; a sink is a column's number
    offsets: Integers
    price: float  # of leaving a row unmatched
    arc_of_row: Integers  # or NO_ARC
    arc_of_column: Integers
    v: Floats


class _HeapSearch(NamedTuple):
    """Dijkstra's algorithm over the matched columns."""

    heap: Heap
    distance: Floats  # per column; infinite between searches
    via: Integers  # per column: the last arc of its shortest path
    reached: Integers  # the columns whose distance is finite


class _Path(NamedTuple):
    """An augmenting path. It ends on `arc`, or with NO_ARC by leaving `row` unmatched."""

    length: float
    row: int
    arc: int


@step
def _shortest_path(
    matching: _SparseMatching, search: _HeapSearch, first: int
) -> tuple[_Path, int, int]:
    """Also returns the number of columns reached, and of arcs read."""
    (arcs, offsets, price, _, arc_of_column, v), (heap, distance, via, reached) = matching, search
    best, row, lift, reach = _Path(np.inf, first, NO_ARC), first, 0.0, -np.inf
    size = count = work = 0
    while True:
        if lift + price < best.length:
            best = _Path(lift + price, row, NO_ARC)
        for arc in range(offsets[row], offsets[row + 1]):
            column = arcs.sink[arc]
            # Rounding must not shorten the path to a column that has already been scanned.
            offer = max(lift + (arcs.cost[arc] - v[column]), reach)
            if offer <= best.length:
                if arc_of_column[column] == NO_ARC:
                    best = _Path(offer, row, arc)
                elif offer < distance[column]:
                    reached[count] = column
                    count += distance[column] == np.inf
                    distance[column], via[column] = offer, arc
                    size = push(heap, size, column, offer)
        work += offsets[row + 1] - offsets[row]
        while size and heap.distance[0] > distance[heap.node[0]]:
            size = drop_nearest(heap, size)
        if not (size and heap.distance[0] < best.length):
            return best, count, work
        reach, nearest = heap.distance[0], heap.node[0]
        size, own = drop_nearest(heap, size), arc_of_column[nearest]
        row, lift = signed(arcs.source[own]), reach - (arcs.cost[own] - v[nearest])


@step
def _augment(matching: _SparseMatching, search: _HeapSearch, path: _Path, reached: int) -> None:
    arcs, _, _, arc_of_row, arc_of_column, v = matching
    for column in search.reached[:reached]:
        v[column] -= max(path.length - search.distance[column], 0.0)
        search.distance[column] = np.inf
    _, row, arc = path
    while True:
        given_up, arc_of_row[row] = arc_of_row[row], arc
        if arc != NO_ARC:
            arc_of_column[arcs.sink[arc]] = arc
        if given_up == NO_ARC:
            return
        arc = search.via[arcs.sink[given_up]]
        row = signed(arcs.source[arc])


@step
def _bid(matching: _SparseMatching, row: int) -> int:
    """Take the row's best column, and lower its `v` until the second best is as good.

    Returns the row that loses that column, or _NO_ROW. A bid that gains nothing is not made.
    """
    arcs, offsets, price, arc_of_row, arc_of_column, v = matching
    best, least, second = NO_ARC, price, price
    for arc in range(offsets[row], offsets[row + 1]):
        offer = arcs.cost[unsigned(arc)] - v[arcs.sink[unsigned(arc)]]
        best = arc if offer < least else best
        least, second = min(offer, least), min(max(offer, least), second)
    if best == NO_ARC:
        return _NO_ROW
    column = arcs.sink[best]
    taken = arc_of_column[column]
    if taken != NO_ARC:
        if not least < second < price:
            return _NO_ROW
        arc_of_row[arcs.source[taken]] = NO_ARC
    v[column] -= second - least if second < price else 0.0
    arc_of_row[row], arc_of_column[column] = best, best
    return _NO_ROW if taken == NO_ARC else signed(arcs.source[taken])


@step
def _match_by_bids(matching: _SparseMatching) -> None:
    """Match most rows without a search: Jonker and Volgenant's augmenting row reduction."""
    for row in range(len(matching.arc_of_row)):
        matching.arc_of_row[row], bidder = NO_ARC, row
        for _ in range(_MAX_BIDS):
            bidder = _bid(matching, bidder)
            if bidder == _NO_ROW:
                break


@step
def _has_precise_potentials(matching: _SparseMatching) -> bool:
    size = largest = 0.0
    for arc in matching.arc_of_row:
        size += abs(matching.price if arc == NO_ARC else matching.arcs.cost[arc])
    for potential in matching.v:
        largest = max(largest, -potential)
    return largest <= MAX_POTENTIAL_RATIO * size / len(matching.arc_of_row)


@builder
def match_sparse(
    arcs: Arcs, columns: int, price: float, max_work: int, arc_of_row: Integers
) -> bool:
    """Write each row's arc, or NO_ARC. Returns False if that would read more than `max_work` arcs,
    if an infinite `price` must be paid, or if the potentials are too large to prove the result."""
    integers, floats = np.full((3, columns + 1), NO_ARC), np.zeros((2, columns))
    offsets = source_offsets(arcs, len(arc_of_row))
    matching = _SparseMatching(arcs, offsets, price, arc_of_row, integers[0], floats[0])
    search = _HeapSearch(empty_heap(len(arcs.cost)), floats[1], integers[1], integers[2])
    for column in range(columns):
        search.distance[column] = np.inf
    _match_by_bids(matching)
    for row in range(len(arc_of_row)):
        if arc_of_row[row] != NO_ARC or (offsets[row] == offsets[row + 1] and price < np.inf):
            continue
        path, count, work = _shortest_path(matching, search, row)
        max_work -= work
        if path.length == np.inf or max_work < 0:
            return False
        _augment(matching, search, path, count)
    return _has_precise_potentials(matching)
