"""A nearly optimal assignment, by an epsilon-scaling auction (Bertsekas) in 32-bit integers.

Costs are rounded to whole *levels*. A row's offer for a column is its level plus the column's
price, shifted up so that the low bits hold the column's number. The two least offers of a row
then take four integer instructions a vector, and say where they are. The rounding can only make
the simplex that follows take longer.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.basis.arcs import Arcs, empty_arcs, put_arc
from otexact.basis.greedy import Filling, fill
from otexact.basis.potentials import HUGE, ROUNDING
from otexact.compiled.arrays import Floats, GivenMatrix, Indices, Integers, signed
from otexact.compiled.lanes import (
    NARROW_WIDTH,
    WIDTH,
    below,
    first_lane,
    greater,
    lesser,
    load_whole,
    prefetch,
    spread_like,
    store,
    two_smallest,
)
from otexact.compiled.roles import builder, step
from otexact.costs.dense.probes import nth_spread_out
from otexact.costs.dense.scan import least_in_row, less_potentials

Levels = NDArray[np.int32]

NOBODY = -1
# A shifted level and a shifted price each stay below this, so their sum fits.
_HALF_RANGE = 2**30
# The *spread* is how far a typical cost lies above its row's least. Levels span this many.
_SPREADS_SPANNED = 8
_ROWS_FOR_PRICES, _ROWS_FOR_SPREAD = 32, 8
# Epsilon falls from a share of the spread to one of spread / n, where few pivots are left.
_FIRST_EPSILON, _EPSILON_FACTOR, _LAST_EPSILON = 0.1, 5.0, 0.03
# The next phase is the last once this share of the rows prefer a column by more than epsilon.
_DECIDED_SHARE = 0.7
# Tied rows can outbid each other by epsilon for ever. A phase is cut off here.
_MOST_BIDS_PER_ROW = 100
# Clusters or outliers make the spread far larger than the costs that matter. Bidding then goes
# on in a finer unit, while swaps of two columns gain more often than this.
_MOST_ROUNDS, _MOST_GAINS_PER_ROW = 3, 0.1
# The pivots move the potentials by a few epsilons, so only arcs this near to tight can enter.
_LISTED_EPSILONS, _MOST_LISTED_PER_ROW = 12, 12


class Market(NamedTuple):
    """Rows of `levels` and `prices` are padded to whole vectors with offers that never win."""

    levels: Levels  # (n, padded), shifted
    prices: Levels  # shifted, plus the column's number
    shift: int
    owner: Integers  # per column: its row, or NOBODY
    queue: Indices  # a ring of the free rows


@step
def _guess_potentials(costs: GivenMatrix, v: Floats) -> float:
    """Set `v`, which is zero, to the columns' mean costs. Returns the spread under them."""
    size, total = len(v), 0.0
    count = min(size, _ROWS_FOR_PRICES)
    for turn in range(count):
        row = costs[nth_spread_out(turn, size)]
        for column in range(size):
            v[column] += row[column] * (1 / count)
    # These are other rows, so that they show how well the means fit the rest.
    for turn in range(count, count + _ROWS_FOR_SPREAD):
        row = costs[nth_spread_out(turn, size)]
        least = least_in_row(row, v)
        for column in range(size):
            total += row[column] - v[column] - least
    return total / (_ROWS_FOR_SPREAD * size)


@builder
def _open_market(size: int) -> Market:
    padded, shift = (size + NARROW_WIDTH - 1) // NARROW_WIDTH * NARROW_WIDTH, 0
    while 1 << shift < padded:
        shift += 1
    prices = np.full(padded, _HALF_RANGE - 1, np.int32)
    levels = np.empty((size, padded), np.int32)
    return Market(levels, prices, shift, np.empty(size, np.int64), np.empty(size, np.uint32))


@step
def _round_costs(costs: GivenMatrix, v: Floats, unit: float, market: Market) -> None:
    """Set the levels to the reduced costs in `unit`s, clipped to their range."""
    top = float((_HALF_RANGE >> market.shift) - 1)
    for source in range(len(costs)):
        row, levels = costs[source], market.levels[source]
        least = least_in_row(row, v)
        for start in range(0, len(levels), WIDTH):
            prefetch(row, len(row) + start)
            reduced = less_potentials(row, v, start) - least
            store(levels, start, lesser(reduced * (1 / unit), top))
        for column in range(len(levels)):
            levels[column] = np.int32(levels[column] << np.int32(market.shift))


@step
def _best_two(levels: Levels, prices: Levels) -> tuple[int, int]:
    best = load_whole(levels, 0) + load_whole(prices, 0)
    second = spread_like(levels, 2 * _HALF_RANGE - 1)
    for start in range(NARROW_WIDTH, len(levels), NARROW_WIDTH):
        offers = load_whole(levels, start) + load_whole(prices, start)
        second = lesser(second, greater(offers, best))
        best = lesser(offers, best)
    return two_smallest(best, second)


@step
def _free_all(market: Market) -> None:
    """Also lower all prices alike, which keeps them in range."""
    size, cheapest = len(market.owner), _HALF_RANGE
    for column in range(size):
        cheapest = min(cheapest, market.prices[column] - column)
    for at in range(size):
        market.owner[at], market.queue[at] = NOBODY, at
        market.prices[at] -= cheapest


@step
def _run_phase(market: Market, epsilon: int) -> float:
    """Let all rows bid until each holds a column.

    Returns the share whose first bid was decided by more than epsilon, or -1 if cut off.
    """
    levels, prices, shift, owner, queue = market
    size, column_bits = len(owner), (1 << shift) - 1
    _free_all(market)
    head, tail, waiting, decided = 0, 0, size, 0
    for bid in range(_MOST_BIDS_PER_ROW * size):
        row = signed(queue[head])
        head = head + 1 if head + 1 < size else 0
        best, second = _best_two(levels[row], prices)
        column, margin = best & column_bits, (second >> shift) - (best >> shift)
        decided += (margin >= epsilon) & (bid < size)
        raised = prices[column] + ((margin + epsilon) << shift)
        prices[column] = min(raised, _HALF_RANGE - (1 << shift) + column)
        outbid, owner[column] = owner[column], row
        if outbid == NOBODY:
            waiting -= 1
            if waiting == 0:
                return decided / size
        else:
            queue[tail] = outbid
            tail = tail + 1 if tail + 1 < size else 0
    return -1.0


@step
def _run_phases(market: Market, spread: float) -> int:
    """Returns the last epsilon. It and `spread` are in levels."""
    epsilon, decided = _FIRST_EPSILON * spread, 0.0
    least = max(_LAST_EPSILON * spread / len(market.owner), 1.0)
    while True:
        is_last = decided >= _DECIDED_SHARE or epsilon <= least
        decided = _run_phase(market, max(int(epsilon), 1))
        if is_last or decided < 0:
            return max(int(epsilon), 1)
        epsilon /= _EPSILON_FACTOR


@builder
def _nearly_tight_arcs(costs: GivenMatrix, market: Market, margin: int) -> Arcs:
    """The arcs whose offers are within `margin` levels of their row's own."""
    size, count = len(costs), 0
    arcs = empty_arcs(_MOST_LISTED_PER_ROW * size)
    for own in range(size):
        row = market.owner[own]
        if row == NOBODY:
            continue
        levels, room = market.levels[row], _MOST_LISTED_PER_ROW * (own + 1)
        highest = signed(levels[own]) + market.prices[own] + (margin << market.shift)
        limit = spread_like(levels, min(highest, _HALF_RANGE))
        for start in range(0, len(levels), NARROW_WIDTH):
            near = below(load_whole(levels, start) + load_whole(market.prices, start), limit)
            while near and count < room:
                column = start + first_lane(near)
                near &= near - 1
                put_arc(arcs, count, row, size + column, costs[row, column])
                count += 1
    return Arcs(arcs.source[:count], arcs.sink[:count], arcs.cost[:count])


@builder
def _is_too_coarse(costs: GivenMatrix, owner: Integers, near: Arcs) -> bool:
    """Whether many rows would gain by swapping columns, which epsilon was too large to see."""
    size, gains = len(owner), 0
    column_of = np.zeros(size, np.int64)
    for column in range(size):
        if owner[column] == NOBODY:
            return False
        column_of[owner[column]] = column
    for arc in range(len(near.cost)):
        row, column = signed(near.source[arc]), signed(near.sink[arc]) - size
        rival, own = owner[column], column_of[row]
        kept, swapped = costs[row, own] + costs[rival, column], near.cost[arc] + costs[rival, own]
        gains += swapped < kept - ROUNDING * abs(kept)
    return gains > _MOST_GAINS_PER_ROW * size


@builder
def _run_round(costs: GivenMatrix, v: Floats, spread: float, market: Market) -> tuple[Arcs, float]:
    """Bid at the scale of `spread`, and lower `v` by the prices.

    Returns the nearly tight arcs, and the last epsilon as a cost.
    """
    levels_per_spread = (_HALF_RANGE >> market.shift) / _SPREADS_SPANNED
    unit = max(spread / levels_per_spread, 1 / HUGE)
    _round_costs(costs, v, unit, market)
    for column in range(len(v)):
        market.prices[column] = column
    epsilon = _run_phases(market, levels_per_spread)
    for column in range(len(v)):
        v[column] -= (market.prices[column] >> market.shift) * unit
    return _nearly_tight_arcs(costs, market, _LISTED_EPSILONS * epsilon), epsilon * unit


@builder
def fill_by_auction(filling: Filling, costs: GivenMatrix, v: Floats, guess: Floats) -> Arcs:
    """Fill the pairs that an auction finds, and write its potentials to `v` and `guess`.

    Returns the arcs that are likely to finish the job.
    """
    size, spread = len(v), _guess_potentials(costs, v)
    market, rounds = _open_market(size), 0
    while True:
        near, epsilon = _run_round(costs, v, spread, market)
        rounds += 1
        if rounds == _MOST_ROUNDS or not _is_too_coarse(costs, market.owner, near):
            break
        spread = epsilon / _FIRST_EPSILON
    for column in range(size):
        row = market.owner[column]
        if row != NOBODY:
            fill(filling, row, size + column, costs[row, column])
            guess[row] = costs[row, column] - v[column]
    return near
