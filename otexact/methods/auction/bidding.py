"""The bids of an epsilon-scaling auction for an assignment (Bertsekas).

A free row takes its best column, and lowers that column's potential `v` until the row is
indifferent to its second best, and by epsilon more. The outcome is only epsilon-optimal.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Indices, Integers, signed
from otexact.compiled.lanes import WIDTH, below, gather, load, maximum, minimum, where
from otexact.compiled.roles import kernel, step
from otexact.costs.dense.scan import best_two

NOBODY = -1
#: Each row lists this many of its best columns.
LISTED_COLUMNS = 2 * WIDTH
# Indices into `Auction.ring`.
HEAD = 0
WAITING = 1
# A bid is capped at this many epsilons, so that a forbidden second best leaves potentials small.
_MAX_BID_EPSILONS = 1e6


class Auction(NamedTuple):
    v: Floats  # per column; it only falls
    owner: Integers  # per column: its row, or NOBODY
    queue: Indices  # a circular queue of the free rows
    ring: Integers  # the queue's HEAD, and how many rows are WAITING


class BestColumns(NamedTuple):
    """Each row's `LISTED_COLUMNS` best columns. It gives up once all its offers exceed `bound`."""

    column: Indices
    cost: Floats
    bound: Floats


def start_auction(v: Floats) -> Auction:
    """An auction in which every row is free."""
    size = len(v)
    return Auction(v, np.full(size, NOBODY), np.arange(size, dtype=np.uint32), np.array([0, size]))


@step
def _best_two_listed(listed: BestColumns, row: int, v: Floats) -> tuple[int, float, float]:
    first = signed(row) * LISTED_COLUMNS
    low = load(listed.cost, first, 0.0) - gather(v, listed.column, first)
    high = load(listed.cost, first + WIDTH, 0.0) - gather(v, listed.column, first + WIDTH)
    base = where(below(high, low), float(WIDTH), 0.0)
    place, best, second = best_two(minimum(low, high), maximum(low, high), base)
    return signed(listed.column[first + place]), best, min(second, listed.bound[row])


@kernel
def take_bids(listed: BestColumns, auction: Auction, epsilon: float, most_bids: int) -> int:
    """Let the free rows bid until each holds a column or has given up, and count the bids."""
    v, owner, queue, ring = auction
    size, bids = len(v), 0
    while ring[WAITING] and bids < most_bids:
        row = signed(queue[ring[HEAD]])
        column, best, second = _best_two_listed(listed, row, v)
        bids += 1
        ring[HEAD] = ring[HEAD] + 1 if ring[HEAD] + 1 < size else 0
        ring[WAITING] -= 1
        if best <= second and best < np.inf:
            v[column] -= min(second - best, _MAX_BID_EPSILONS * epsilon) + epsilon
            outbid, owner[column] = owner[column], row
            if outbid != NOBODY:
                tail = ring[HEAD] + ring[WAITING]
                queue[tail if tail < size else tail - size] = outbid
                ring[WAITING] += 1
    return bids
