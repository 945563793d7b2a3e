"""Vectorised passes over a block of dense rows."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.potentials import ROUNDING, Potentials, row_slacks
from otexact.compiled.arrays import Floats, GivenFloats, GivenRealMatrix, unsigned
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    at_most,
    below,
    choose,
    count_lanes,
    first_lane,
    greater,
    largest,
    lesser,
    load,
    prefetch,
    smallest,
    spread,
    store,
)
from otexact.compiled.roles import kernel, step
from otexact.costs.picking import (
    Candidates,
    ColumnBest,
    emit_row,
    empty_candidates,
    keep_best,
    worst_of,
)
from otexact.costs.sampling import nth_spread_out

#: How many entries ahead of a scan to fetch.
READ_AHEAD = 1024
_CHUNK = 4 * WIDTH  # the lanes of one 64-bit mask
# An arc ousts those that a row has picked only if its violation is this many times theirs.
_CLEAR_GAIN = 1.01
_LARGEST = float(np.finfo(np.float64).max)


class Block(NamedTuple):
    """The rows from `first_row` on, of a cost that has `sources` in all."""

    costs: GivenRealMatrix
    first_row: int
    sources: int


@step
def less_potentials(row: Floats, v: Floats, start: int) -> Lanes:
    return load(row, start, np.inf) - load(v, start, 0.0)


@step
def place_of_least(least: Lanes, base: Lanes) -> int:
    """Where the least of all is, given each lane's least and the start of the load that held it."""
    lane = first_lane(at_most(least, smallest(least)))
    return int(smallest(choose(1 << lane, base, np.inf))) + lane


@step
def best_two(best: Lanes, second: Lanes, base: Lanes) -> tuple[int, float, float]:
    """From each lane's best and second best: the overall best's place and value, and the next."""
    place = place_of_least(best, base)
    return place, smallest(best), smallest(choose(1 << (place % WIDTH), second, best))


@step
def survey_row(row: Floats, v: Floats) -> tuple[int, float, float]:
    """The column of least `row - v`, that value, and the second least."""
    best = second = spread(np.inf)
    base = spread(0.0)
    for start in range(0, len(row), WIDTH):
        offers = less_potentials(row, v, start)
        base = choose(below(offers, best), float(start), base)
        second = lesser(second, greater(offers, best))
        best = lesser(offers, best)
    return best_two(best, second, base)


@step
def least_in_row(row: Floats, v: Floats) -> float:
    """The least of `row - v`."""
    least = spread(np.inf)
    for start in range(0, len(row), WIDTH):
        least = lesser(least, less_potentials(row, v, start))
    return smallest(least)


@step
def least_and_gap(row: Floats, v: Floats) -> tuple[float, float]:
    """The least of `row - v`, and how far above it the next few dozen reach: 0 if many tie."""
    lanes = spread(np.inf)
    # The stride is prime: else, where clusters take turns, each lane would see only one of them.
    for start in range(0, len(row), 2 * WIDTH - 1):
        pair = lesser(less_potentials(row, v, start), less_potentials(row, v, start + WIDTH))
        lanes = lesser(lanes, pair)
    least = smallest(lanes)
    if 2 * count_lanes(at_most(lanes, least)) > WIDTH:
        return least, 0.0
    return least, largest(choose(below(lanes, np.inf), lanes, least)) - least


@step
def cheapest_in_row(
    row: Floats, v: Floats, wanted: int, salt: int, candidates: Candidates
) -> tuple[int, float]:
    """Collect at least the `wanted` finite arcs of least `row - v`, in two passes.

    Returns how many were collected, and a limit that no other arc is under. Only some
    of many arcs that tie at the limit are collected, and `salt` decides which.
    """
    # The minima of 2 * WIDTH interleaved parts are distinct arcs, so their k-th bounds the k-th.
    even = odd = spread(np.inf)
    for start in range(0, len(row), 2 * WIDTH):
        even = lesser(even, less_potentials(row, v, start))
        odd = lesser(odd, less_potentials(row, v, start + WIDTH))
    limit, passed = 0.0, 0
    while passed < wanted:
        limit = smallest(lesser(even, odd))
        in_even, in_odd = at_most(even, limit), at_most(odd, limit)
        passed += count_lanes(in_even) + count_lanes(in_odd)
        even, odd = choose(in_even, np.inf, even), choose(in_odd, np.inf, odd)
    chunks = (len(row) + _CHUNK - 1) // _CHUNK
    count, highest = 0, min(limit, _LARGEST)
    for turn in range(salt % chunks, salt % chunks + chunks):
        start, cheap = (turn if turn < chunks else turn - chunks) * _CHUNK, 0
        for part in range(0, _CHUNK, WIDTH):
            prefetch(row, len(row) + start + part)
            offers = less_potentials(row, v, start + part)
            takes_ties = count < _CHUNK
            cheap |= (at_most(offers, highest) if takes_ties else below(offers, highest)) << part
        while cheap:
            column = unsigned(start + first_lane(cheap))
            cheap &= cheap - 1
            candidates.score[unsigned(count)] = row[column] - v[column]
            candidates.column[unsigned(count)] = column
            count += 1
    return count, limit


@step
def _offer_lanes(best: ColumnBest, source: int, start: int, scores: Lanes, costs: Lanes) -> None:
    so_far = load(best.score, start, -np.inf)
    better = below(scores, so_far)
    if better:
        store(best.score, start, lesser(scores, so_far))
        store(best.row, start, choose(better, float(source), load(best.row, start, 0.0)))
        store(best.cost, start, choose(better, costs, load(best.cost, start, 0.0)))


@step
def _offer_row(best: ColumnBest, source: int, row: Floats, u: float) -> None:
    for start in range(0, len(row), WIDTH):
        costs = load(row, start, np.inf)
        _offer_lanes(best, source, start, costs - u, costs)


@kernel
def shortlist_block(block: Block, v: Floats, per_row: int, found: Arcs, best: ColumnBest) -> int:
    """Write each row's cheapest arcs to `found`, update `best`, and return the arcs' number."""
    candidates, count = empty_candidates(len(v)), 0
    for at in range(len(block.costs)):
        source, row = block.first_row + at, block.costs[at]
        collected, _ = cheapest_in_row(row, v, per_row, source, candidates)
        kept = keep_best(candidates, collected, per_row, source)
        count = emit_row(found, count, source, block.sources, candidates.column[:kept], row)
        u = np.inf
        for place in range(kept):
            u = min(u, candidates.score[place])
        if kept:
            _offer_row(best, source, row, u)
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
            _offer_lanes(best, source, start, choose(below(lanes, 0.0), lanes, np.inf), costs)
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
                limit = worst_of(candidates, 0, collected) * _CLEAR_GAIN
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
        # Where violations abound they tie, and rows that start alike would pick alike.
        first = nth_spread_out(source, vectors) * WIDTH if kept == per_row else 0
        kept = _violated_in_row(pricing, block, at, first)
        columns = candidates.column[:kept]
        count = emit_row(found, count, source, block.sources, columns, block.costs[at])
    return count


@kernel
def row_minima_of(costs: GivenRealMatrix, v: GivenFloats) -> Floats:
    minima = np.empty(len(costs))
    for at in range(len(costs)):
        minima[at] = least_in_row(costs[at], v)
    return minima


@kernel
def lower_column_minima(costs: GivenRealMatrix, u: GivenFloats, minima: Floats) -> None:
    for at in range(len(costs)):
        if u[at] > -np.inf:
            for start in range(0, len(minima), WIDTH):
                reduced = load(costs[at], start, np.inf) - u[at]
                store(minima, start, lesser(reduced, load(minima, start, 0.0)))


@kernel
def widen_range(costs: GivenRealMatrix, extremes: Floats) -> None:
    """Update `extremes`: the least cost, with NaN as -inf; the greatest finite; the greatest."""
    least = spread(extremes[0])
    finite = spread(extremes[1])
    most = spread(extremes[2])
    for row in range(len(costs)):
        for start in range(0, costs.shape[1], WIDTH):
            prefetch(costs[row], start + READ_AHEAD)
            lanes = greater(load(costs[row], start, costs[row, 0]), -np.inf)
            least, most = lesser(lanes, least), greater(lanes, most)
            finite = choose(below(lanes, np.inf), greater(lanes, finite), finite)
    extremes[0] = smallest(least)
    extremes[1] = largest(finite)
    extremes[2] = largest(most)
