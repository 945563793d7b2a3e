"""Vectorised passes over a block of dense rows."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.potentials import ROUNDING, Potentials, row_slacks
from otexact.compiled.arrays import ConstFloats, ConstRealMatrix, Floats, unsigned
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    at_most,
    below,
    broadcast,
    count_lanes,
    first_lane,
    load,
    max_lane,
    maximum,
    min_lane,
    minimum,
    prefetch,
    store,
    where,
)
from otexact.compiled.roles import kernel, step
from otexact.costs.picking import (
    Candidates,
    ColumnBest,
    emit_row,
    empty_candidates,
    first_candidates,
    keep_best,
    worst_of,
)
from otexact.costs.sampling import golden_index

#: A scan prefetches this many entries ahead.
READ_AHEAD = 1024
#: One 64-bit mask covers this many columns.
CHUNK = 4 * WIDTH
# Once a row has its quota of arcs, another must be violated this many times as much to replace one.
_MIN_REPLACING_GAIN = 1.01
_MAX_FLOAT = float(np.finfo(np.float64).max)


class Block(NamedTuple):
    """The rows from `first_row` on, of a cost that has `sources` in all."""

    costs: ConstRealMatrix
    first_row: int
    sources: int


@step
def reduced_lanes(row: Floats, v: Floats, start: int) -> Lanes:
    """`row - v` for the columns from `start` on. Lanes past the row's end are infinite."""
    return load(row, start, np.inf) - load(v, start, 0.0)


@step
def place_of_least(least: Lanes, base: Lanes) -> int:
    """The column of the overall minimum, from each lane's minimum and the start of the vector that
    it came from."""
    lane = first_lane(at_most(least, min_lane(least)))
    return int(min_lane(where(1 << lane, base, np.inf))) + lane


@step
def best_two(best: Lanes, second: Lanes, base: Lanes) -> tuple[int, float, float]:
    """The column and value of the overall minimum, and the second least value, from those of each
    lane."""
    place = place_of_least(best, base)
    return place, min_lane(best), min_lane(where(1 << (place % WIDTH), second, best))


@step
def best_two_in_row(row: Floats, v: Floats) -> tuple[int, float, float]:
    """The column of least `row - v`, that value, and the second least."""
    best = second = broadcast(np.inf)
    base = broadcast(0.0)
    for start in range(0, len(row), WIDTH):
        offers = reduced_lanes(row, v, start)
        base = where(below(offers, best), float(start), base)
        second = minimum(second, maximum(offers, best))
        best = minimum(offers, best)
    return best_two(best, second, base)


@step
def least_in_row(row: Floats, v: Floats) -> float:
    """The least of `row - v`."""
    least = broadcast(np.inf)
    for start in range(0, len(row), WIDTH):
        least = minimum(least, reduced_lanes(row, v, start))
    return min_lane(least)


@step
def least_and_gap(row: Floats, v: Floats) -> tuple[float, float]:
    """The minimum of `row - v`, and the row's *gap*: about how far above the minimum its few dozen
    best values reach. The gap is 0 if many tie."""
    lanes = broadcast(np.inf)
    # With a stride of whole vectors, interleaved clusters would each fall into their own lanes.
    for start in range(0, len(row), 2 * WIDTH - 1):
        pair = minimum(reduced_lanes(row, v, start), reduced_lanes(row, v, start + WIDTH))
        lanes = minimum(lanes, pair)
    least = min_lane(lanes)
    if 2 * count_lanes(at_most(lanes, least)) > WIDTH:
        return least, 0.0
    return least, max_lane(where(below(lanes, np.inf), lanes, least)) - least


@step
def collect_under(
    row: Floats, v: Floats, limit: float, salt: int, ahead: int, candidates: Candidates
) -> int:
    """Collect the finite arcs whose `row - v` is under `limit`, and count them.

    Only some of many arcs that tie at the limit are collected, and `salt` decides which. The
    entries that lie `ahead` further on are prefetched.
    """
    chunks = (len(row) + CHUNK - 1) // CHUNK
    count, highest = 0, min(limit, _MAX_FLOAT)
    for turn in range(salt % chunks, salt % chunks + chunks):
        start, cheap = (turn if turn < chunks else turn - chunks) * CHUNK, 0
        for part in range(0, CHUNK, WIDTH):
            prefetch(row, ahead + start + part)
            offers = reduced_lanes(row, v, start + part)
            takes_ties = count < CHUNK
            cheap |= (at_most(offers, highest) if takes_ties else below(offers, highest)) << part
        while cheap:
            column = unsigned(start + first_lane(cheap))
            cheap &= cheap - 1
            candidates.score[unsigned(count)] = row[column] - v[column]
            candidates.column[unsigned(count)] = column
            count += 1
    return count


@step
def cheapest_in_row(
    row: Floats, v: Floats, wanted: int, salt: int, candidates: Candidates
) -> tuple[int, float]:
    """Collect at least the `wanted` finite arcs of least `row - v`, in two passes.

    Returns how many were collected, and a limit that no other arc is under.
    """
    # The lanes' minima are distinct arcs, so the k-th least of them bounds the row's k-th least.
    even = odd = broadcast(np.inf)
    for start in range(0, len(row), 2 * WIDTH):
        even = minimum(even, reduced_lanes(row, v, start))
        odd = minimum(odd, reduced_lanes(row, v, start + WIDTH))
    limit, passed = 0.0, 0
    while passed < wanted:
        limit = min_lane(minimum(even, odd))
        in_even, in_odd = at_most(even, limit), at_most(odd, limit)
        passed += count_lanes(in_even) + count_lanes(in_odd)
        even, odd = where(in_even, np.inf, even), where(in_odd, np.inf, odd)
    return collect_under(row, v, limit, salt, len(row), candidates), limit


@step
def _offer_lanes(best: ColumnBest, source: int, start: int, scores: Lanes, costs: Lanes) -> None:
    so_far = load(best.score, start, -np.inf)
    better = below(scores, so_far)
    if better:
        store(best.score, start, minimum(scores, so_far))
        store(best.row, start, where(better, float(source), load(best.row, start, 0.0)))
        store(best.cost, start, where(better, costs, load(best.cost, start, 0.0)))


@step
def _offer_row(best: ColumnBest, source: int, row: Floats, u: float) -> None:
    for start in range(0, len(row), WIDTH):
        costs = load(row, start, np.inf)
        _offer_lanes(best, source, start, costs - u, costs)


@step
def list_row(
    block: Block, at: int, kept: Candidates, found: Arcs, count: int, best: ColumnBest
) -> int:
    """Append a row's cheapest arcs to the first `count` of `found`, and update `best`."""
    source, row, u = block.first_row + at, block.costs[at], np.inf
    for score in kept.score:
        u = min(u, score)
    if len(kept.score):
        _offer_row(best, source, row, u)
    return emit_row(found, count, source, block.sources, kept.column, row)


@kernel
def shortlist_block(block: Block, v: Floats, per_row: int, found: Arcs, best: ColumnBest) -> int:
    """Write each row's cheapest arcs to `found`, update `best`, and return the arcs' number."""
    candidates, count = empty_candidates(len(v)), 0
    for at in range(len(block.costs)):
        source = block.first_row + at
        collected, _ = cheapest_in_row(block.costs[at], v, per_row, source, candidates)
        kept = keep_best(candidates, collected, per_row, source)
        count = list_row(block, at, first_candidates(candidates, kept), found, count, best)
    return count


class _Pricing(NamedTuple):
    potentials: Potentials
    low_parts: float  # the most that the potentials' low parts can change a slack
    per_row: int
    candidates: Candidates
    best: ColumnBest
    scratch: Floats


@step
def _violated_in_row(pricing: _Pricing, block: Block, at: int, first: int) -> int:
    """Collect a row's most violated arcs, going round from the column `first`, and count them."""
    potentials, low_parts, per_row, candidates, best, slacks = pricing
    source, row, sinks = block.first_row + at, block.costs[at], potentials.high[block.sources :]
    # One float is enough to clear most arcs.
    suspicious = potentials.high[source] + ROUNDING * abs(potentials.high[source]) + low_parts
    collected, limit = 0, 0.0
    for begin, end in ((first, len(row)), (0, first)):
        for start in range(begin, end, WIDTH):
            prefetch(row, start + READ_AHEAD)
            costs = load(row, start, np.inf)
            if not at_most(costs + load(sinks, start, 0.0), suspicious):
                continue
            lanes = row_slacks(potentials, source, block.sources + start, costs)
            _offer_lanes(best, source, start, where(below(lanes, 0.0), lanes, np.inf), costs)
            violated = below(lanes, limit)
            store(slacks, 0, lanes)
            while violated:
                lane = first_lane(violated)
                violated &= violated - 1
                candidates.score[collected] = slacks[lane]
                candidates.column[collected] = start + lane
                collected += 1
            if collected > 2 * per_row:
                collected = keep_best(candidates, collected, per_row, source)
                limit = worst_of(candidates, 0, collected) * _MIN_REPLACING_GAIN
    return keep_best(candidates, collected, per_row, source)


@kernel
def price_block(
    block: Block, potentials: Potentials, per_row: int, found: Arcs, best: ColumnBest
) -> int:
    """Write each row's most violated arcs to `found`, update `best`, and return their number."""
    candidates, low_parts = empty_candidates(2 * per_row + WIDTH), 0.0
    for low in potentials.low:
        low_parts = max(low_parts, 2 * abs(low))
    pricing = _Pricing(potentials, low_parts, per_row, candidates, best, np.empty(WIDTH))
    vectors, count, kept = (block.costs.shape[1] + WIDTH - 1) // WIDTH, 0, 0
    for at in range(len(block.costs)):
        source = block.first_row + at
        # Where many arcs are violated equally, rows that start at one column pick the same arcs.
        first = golden_index(source, vectors) * WIDTH if kept == per_row else 0
        kept = _violated_in_row(pricing, block, at, first)
        columns = candidates.column[:kept]
        count = emit_row(found, count, source, block.sources, columns, block.costs[at])
    return count


@kernel
def row_minima_of(costs: ConstRealMatrix, v: ConstFloats) -> Floats:
    minima = np.empty(len(costs))
    for at in range(len(costs)):
        minima[at] = least_in_row(costs[at], v)
    return minima


@kernel
def lower_column_minima(costs: ConstRealMatrix, u: ConstFloats, minima: Floats) -> None:
    for at in range(len(costs)):
        if u[at] > -np.inf:
            for start in range(0, len(minima), WIDTH):
                reduced = load(costs[at], start, np.inf) - u[at]
                store(minima, start, minimum(reduced, load(minima, start, 0.0)))


@kernel
def widen_range(costs: ConstRealMatrix, extremes: Floats) -> None:
    """Update `extremes`: the least cost, with NaN as -inf; the greatest finite; the greatest."""
    least = broadcast(extremes[0])
    finite = broadcast(extremes[1])
    most = broadcast(extremes[2])
    for row in range(len(costs)):
        for start in range(0, costs.shape[1], WIDTH):
            prefetch(costs[row], start + READ_AHEAD)
            lanes = maximum(load(costs[row], start, costs[row, 0]), -np.inf)
            least, most = minimum(lanes, least), maximum(lanes, most)
            finite = where(below(lanes, np.inf), maximum(lanes, finite), finite)
    extremes[0] = min_lane(least)
    extremes[1] = max_lane(finite)
    extremes[2] = max_lane(most)
