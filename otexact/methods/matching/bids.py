"""A matching on a list of arcs, and the bids that improve it.

A free row takes its best column, and lowers that column's potential `v` until the row is
indifferent to its second best. In Bertsekas's auction it lowers it by epsilon more, which ends all
contests, but leaves the matching only epsilon-optimal.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.rows import Rows
from otexact.compiled.arrays import ConstFloats, Floats, Indices, Integers, signed, unsigned
from otexact.compiled.lanes import prefetch
from otexact.compiled.roles import builder, kernel, step

#: The partner of a row or a column that has none.
NOBODY = -1
#: Indices into `Bidders.ring`.
HEAD, WAITING = range(2)

# These affect only speed.
_EXACT_PASSES = 10
_MIN_PREFETCHED_COLUMNS = 2**14
_BIDS_AHEAD = 3


class Matching(NamedTuple):
    """A matched row's potential is what it pays less its column's `v`."""

    rows: Rows
    prices: ConstFloats  # of leaving each row unmatched
    column_of: Integers
    row_of: Integers
    paid: Floats  # per row: the cost of its arc, once it has one
    v: Floats  # per column; it only falls


class Bidders(NamedTuple):
    queue: Indices  # a circular queue of the free rows
    ring: Integers  # the queue's HEAD, and how many rows are WAITING


@builder
def empty_matching(rows: Rows, prices: ConstFloats, v: Floats) -> Matching:
    count = len(rows.start) - 1
    partners = np.full(count + len(v), NOBODY)
    return Matching(rows, prices, partners[:count], partners[count:], np.empty(count), v)


@step
def _best_two(matching: Matching, row: int) -> tuple[int, float, float]:
    """The row's best arc, or NOBODY; its cost less `v`; and that of the second best."""
    (start, columns, costs), v = matching.rows, matching.v
    best, least, second = NOBODY, matching.prices[unsigned(row)], matching.prices[unsigned(row)]
    for arc in range(start[unsigned(row)], start[unsigned(row + 1)]):
        offer = costs[unsigned(arc)] - v[columns[unsigned(arc)]]
        best = arc if offer < least else best
        # Unlike min and max, which look for NaN, each of these is one instruction.
        worse = offer if offer > least else least
        least, second = offer if offer < least else least, worse if worse < second else second
    return best, least, second


@step
def _prefetch_later_bids(matching: Matching, waiting: Indices) -> None:
    """In a large problem, a bid would spend most of its time waiting for memory."""
    (start, columns, costs), v = matching.rows, matching.v
    if len(v) >= _MIN_PREFETCHED_COLUMNS and len(waiting) > 3 * _BIDS_AHEAD:
        prefetch(start, waiting[3 * _BIDS_AHEAD])
        first, row = start[waiting[2 * _BIDS_AHEAD]], waiting[_BIDS_AHEAD]
        prefetch(columns, first)
        prefetch(costs, first)
        for column in columns[start[row] : start[row + 1]]:
            prefetch(v, column)


@step
def _take(matching: Matching, row: int, arc: int, bid: float) -> int:
    """Returns the row that loses the arc's column, or NOBODY."""
    column = matching.rows.column[unsigned(arc)]
    outbid, matching.row_of[column] = matching.row_of[column], row
    matching.column_of[unsigned(row)] = column
    matching.paid[unsigned(row)] = matching.rows.cost[unsigned(arc)]
    matching.v[column] -= bid
    if outbid != NOBODY:
        matching.column_of[unsigned(outbid)] = NOBODY
    return outbid


@kernel
def bid_exactly(matching: Matching) -> int:
    """Match most rows of an empty matching to a best column, without a search: Jonker and
    Volgenant's augmenting row reduction. A bid that gains nothing is not made.

    Returns the number of rows that stay free.
    """
    count = len(matching.column_of)
    queue = np.empty(count, np.uint32)
    for row in range(count):
        queue[row] = row
    for _ in range(_EXACT_PASSES):
        waiting, count = queue[:count], 0
        for at in range(len(waiting)):
            _prefetch_later_bids(matching, waiting[at:])
            row = signed(waiting[at])
            arc, least, second = _best_two(matching, row)
            if arc == NOBODY:
                continue
            bid = second - least if second < matching.prices[unsigned(row)] else 0.0
            if bid > 0 or matching.row_of[matching.rows.column[unsigned(arc)]] == NOBODY:
                outbid = _take(matching, row, arc, bid)
                queue[unsigned(count)] = outbid
                count += outbid != NOBODY
    free = 0
    for column in matching.column_of:
        free += column == NOBODY
    return free


def all_bidders(rows: int) -> Bidders:
    return Bidders(np.arange(rows, dtype=np.uint32), np.array([0, rows]))


@kernel
def take_bids(
    matching: Matching, bidders: Bidders, epsilon: float, max_bid: float, most_bids: int
) -> int:
    """Let the free rows bid until none waits, and count the bids. A row gives up if
    it would rather pay the price."""
    (queue, ring), bids = bidders, 0
    head, waiting = ring[HEAD], ring[WAITING]
    while waiting and bids < most_bids:
        row = signed(queue[unsigned(head)])
        _prefetch_later_bids(matching, queue[head : head + waiting])
        head, waiting, bids = head + 1 if head + 1 < len(queue) else 0, waiting - 1, bids + 1
        arc, least, second = _best_two(matching, row)
        if arc != NOBODY:
            outbid = _take(matching, row, arc, min(second - least, max_bid) + epsilon)
            tail = head + waiting
            queue[unsigned(tail if tail < len(queue) else tail - len(queue))] = outbid
            waiting += outbid != NOBODY
    ring[HEAD], ring[WAITING] = head, waiting
    return bids
