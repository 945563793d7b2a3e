"""The bids of an epsilon-scaling auction (Bertsekas) in 32-bit integers.

Costs are rounded to whole *levels*. A row's offer for a column is its level plus the column's
price, shifted up so that the low bits hold the column's number. The two least offers of a row
then take four integer instructions a vector, and say where they are. The rounding can only make
the simplex that follows take longer.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.basis.arcs import Arcs, empty_arcs, put_arc
from otexact.compiled.arrays import ConstMatrix, Floats, Indices, Integers, signed
from otexact.compiled.lanes import (
    NARROW_WIDTH,
    WIDTH,
    below,
    broadcast_like,
    first_lane,
    load_whole,
    maximum,
    minimum,
    prefetch,
    store,
    two_smallest,
)
from otexact.compiled.roles import builder, step
from otexact.costs.dense.scan import least_and_gap, reduced_lanes

Levels = NDArray[np.int32]

NOBODY = -1
# A shifted level and a shifted price each stay below this, so that their sum fits 32 bits.
_HALF_RANGE = 2**30

# The rest affect only speed. A *spread* is how far a typical cost lies above its row's minimum.
#: The levels cover this many spreads.
SPREADS_SPANNED = 8
#: The first epsilon, in spreads.
FIRST_EPSILON = 0.1
# Each phase divides epsilon by this factor, down to _LAST_EPSILON spreads divided by n.
_EPSILON_FACTOR = 5.0
_LAST_EPSILON = 0.03
# The next phase is the last once this share of the rows prefer one column by more than epsilon.
_MIN_DECIDED_SHARE = 0.7
_MAX_LISTED_PER_ROW = 12
# A bid is capped at this many epsilons, or a row with one good column would exhaust its price.
_MAX_BID_EPSILONS = 128


class IntegerAuction(NamedTuple):
    """Rows of `levels` and `prices` are padded to whole vectors with offers that never win."""

    levels: Levels  # (n, padded), shifted
    prices: Levels  # shifted, plus the column's number
    shift: int
    owner: Integers  # per column: its row, or NOBODY
    queue: Indices  # a ring of the free rows


@builder
def start_auction(size: int) -> IntegerAuction:
    padded, shift = (size + NARROW_WIDTH - 1) // NARROW_WIDTH * NARROW_WIDTH, 0
    while 1 << shift < padded:
        shift += 1
    prices = np.full(padded, _HALF_RANGE - 1, np.int32)
    levels = np.empty((size, padded), np.int32)
    return IntegerAuction(
        levels, prices, shift, np.empty(size, np.int64), np.empty(size, np.uint32)
    )


@step
def _top_level(auction: IntegerAuction) -> int:
    return (_HALF_RANGE >> auction.shift) - 1


@step
def levels_per_spread(auction: IntegerAuction) -> float:
    return (_top_level(auction) + 1) / SPREADS_SPANNED


@step
def round_costs(costs: ConstMatrix, v: Floats, unit: float, auction: IntegerAuction) -> float:
    """Clear the prices, and set the levels to the reduced costs in `unit`s, clipped to their
    range. Returns the widest gap of any row."""
    top, widest = float(_top_level(auction)), 0.0
    for source in range(len(costs)):
        row, levels = costs[source], auction.levels[source]
        least, gap = least_and_gap(row, v)
        auction.prices[source], widest = source, max(widest, gap)
        for start in range(0, len(levels), WIDTH):
            prefetch(row, len(row) + start)
            reduced = reduced_lanes(row, v, start) - least
            store(levels, start, minimum(reduced * (1 / unit), top))
        for column in range(len(levels)):
            levels[column] = np.int32(levels[column] << np.int32(auction.shift))
    return widest


@step
def holds_clipped(auction: IntegerAuction) -> bool:
    """Whether some row holds a column whose cost was clipped. Every column must have an owner."""
    for column in range(len(auction.owner)):
        if auction.levels[auction.owner[column], column] >> auction.shift == _top_level(auction):
            return True
    return False


@step
def _best_two(levels: Levels, prices: Levels) -> tuple[int, int]:
    best = load_whole(levels, 0) + load_whole(prices, 0)
    second = broadcast_like(levels, 2 * _HALF_RANGE - 1)
    for start in range(NARROW_WIDTH, len(levels), NARROW_WIDTH):
        offers = load_whole(levels, start) + load_whole(prices, start)
        second = minimum(second, maximum(offers, best))
        best = minimum(offers, best)
    return two_smallest(best, second)


@step
def _free_all(auction: IntegerAuction) -> None:
    """Unassign every row, and lower all prices equally to keep them in range."""
    size, cheapest = len(auction.owner), _HALF_RANGE
    for column in range(size):
        cheapest = min(cheapest, auction.prices[column] - column)
    for at in range(size):
        auction.owner[at], auction.queue[at] = NOBODY, at
        auction.prices[at] -= cheapest


@builder
def run_phase(auction: IntegerAuction, epsilon: int, bids_per_row: int) -> float:
    """Let all rows bid until each holds a column, or a price or the bids run out.

    Returns the share whose first bid was decided by more than epsilon, or -1 if cut off.
    """
    levels, prices, shift, owner, queue = auction
    size, column_bits = len(owner), (1 << shift) - 1
    largest_margin = min(_MAX_BID_EPSILONS * epsilon, int(levels_per_spread(auction)))
    _free_all(auction)
    head, tail, waiting, decided = 0, 0, size, 0
    for bid in range(bids_per_row * size):
        row = signed(queue[head])
        head = head + 1 if head + 1 < size else 0
        best, second = _best_two(levels[row], prices)
        column, margin = best & column_bits, (second >> shift) - (best >> shift)
        decided += (margin >= epsilon) & (bid < size)
        raised = prices[column] + ((min(margin, largest_margin) + epsilon) << shift)
        if raised >= _HALF_RANGE:
            break
        prices[column] = raised
        outbid, owner[column] = owner[column], row
        if outbid == NOBODY:
            waiting -= 1
            if waiting == 0:
                return decided / size
        else:
            queue[tail] = outbid
            tail = tail + 1 if tail + 1 < size else 0
    return -1.0


@builder
def run_phases(auction: IntegerAuction, bids_per_row: int) -> tuple[int, bool]:
    """Returns the last epsilon, in levels, and whether its phase ended."""
    epsilon, decided = FIRST_EPSILON * levels_per_spread(auction), 0.0
    least = max(_LAST_EPSILON * levels_per_spread(auction) / len(auction.owner), 1.0)
    while True:
        is_last = decided >= _MIN_DECIDED_SHARE or epsilon <= least
        decided = run_phase(auction, max(int(epsilon), 1), bids_per_row)
        if is_last or decided < 0:
            return max(int(epsilon), 1), decided >= 0
        epsilon /= _EPSILON_FACTOR


@builder
def nearly_tight_arcs(costs: ConstMatrix, auction: IntegerAuction, margin: int) -> Arcs:
    """The arcs whose offers are within `margin` levels of their row's own."""
    size, count = len(costs), 0
    arcs = empty_arcs(_MAX_LISTED_PER_ROW * size)
    for own in range(size):
        row = auction.owner[own]
        if row == NOBODY:
            continue
        levels, room = auction.levels[row], _MAX_LISTED_PER_ROW * (own + 1)
        highest = signed(levels[own]) + auction.prices[own] + (margin << auction.shift)
        limit = broadcast_like(levels, min(highest, _HALF_RANGE))
        for start in range(0, len(levels), NARROW_WIDTH):
            near = below(load_whole(levels, start) + load_whole(auction.prices, start), limit)
            while near and count < room:
                column = start + first_lane(near)
                near &= near - 1
                put_arc(arcs, count, row, size + column, costs[row, column])
                count += 1
    return Arcs(arcs.source[:count], arcs.sink[:count], arcs.cost[:count])
