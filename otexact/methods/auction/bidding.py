"""The bids of an epsilon-scaling auction for an assignment (Bertsekas).

A free row takes its best column, and lowers that column's potential `v` until the row is
indifferent to its second best, and by epsilon more. The outcome is only epsilon-optimal.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, Floats, Indices, Integers, as_index, signed
from otexact.compiled.lanes import WIDTH, below, gather, load, maximum, minimum, where
from otexact.compiled.roles import kernel, step
from otexact.costs.dense.scan import best_two, cheapest_in_row
from otexact.costs.picking import Candidates, empty_candidates, keep_best

NOBODY = -1
#: Each row caches this many of its best columns.
CACHED_COLUMNS = 2 * WIDTH
#: A bid is one unit of work, and so is reading this many costs.
COSTS_PER_WORK = 40
# Indices into `Auction.ring`.
HEAD = 0
WAITING = 1
# A bid is capped at this many epsilons, so that a forbidden second best leaves potentials small.
_MAX_BID_EPSILONS = 1e6
# A rescan of a row finds at least this many columns, which usually nearly fills its cache.
_MIN_RESCANNED_COLUMNS = 18


class Auction(NamedTuple):
    v: Floats  # per column; it only falls
    owner: Integers  # per column: its row, or NOBODY
    queue: Indices  # a circular queue of the free rows
    ring: Integers  # the queue's HEAD, and how many rows are WAITING


class BestColumns(NamedTuple):
    """Each row's `CACHED_COLUMNS` best columns.

    For any other column, cost minus potential is at least the row's `bound`. That stays true,
    because the potentials only fall.
    """

    column: Indices
    cost: Floats
    bound: Floats
    candidates: Candidates


def start_auction(v: Floats) -> Auction:
    """An auction in which every row is free."""
    size = len(v)
    return Auction(v, np.full(size, NOBODY), np.arange(size, dtype=np.uint32), np.array([0, size]))


def empty_cache(size: int) -> BestColumns:
    slots = size * CACHED_COLUMNS
    return BestColumns(
        np.zeros(slots, np.uint32),
        np.full(slots, np.inf),
        np.full(size, -np.inf),
        empty_candidates(size),
    )


@step
def _best_two_cached(cache: BestColumns, row: int, v: Floats) -> tuple[int, float, float]:
    first = signed(row) * CACHED_COLUMNS
    low = load(cache.cost, first, 0.0) - gather(v, cache.column, first)
    high = load(cache.cost, first + WIDTH, 0.0) - gather(v, cache.column, first + WIDTH)
    base = where(below(high, low), float(WIDTH), 0.0)
    place, best, second = best_two(minimum(low, high), maximum(low, high), base)
    return signed(cache.column[first + place]), best, min(second, cache.bound[row])


@step
def _rescan(cache: BestColumns, row: int, costs: Floats, v: Floats) -> None:
    candidates = cache.candidates
    count, bound = cheapest_in_row(costs, v, _MIN_RESCANNED_COLUMNS, row, candidates)
    kept = keep_best(candidates, count, CACHED_COLUMNS, row)
    for at in range(kept, count):
        bound = min(bound, candidates.score[at])
    cache.bound[row] = bound
    for at in range(CACHED_COLUMNS):
        column = candidates.column[at] if at < kept else as_index(0)
        cache.column[row * CACHED_COLUMNS + at] = column
        cache.cost[row * CACHED_COLUMNS + at] = costs[column] if at < kept else np.inf


@kernel
def take_bids(
    costs: ConstRealMatrix, cache: BestColumns, auction: Auction, epsilon: float, most_work: int
) -> int:
    """Let the free rows bid until each holds a column, or for `most_work`. Returns the work done.

    Given no `costs`, a row gives up once its cached columns are too expensive.
    """
    v, owner, queue, ring = auction
    size, work = len(v), 0
    while ring[WAITING] and work < most_work:
        row = signed(queue[ring[HEAD]])
        column, best, second = _best_two_cached(cache, row, v)
        work += 1
        if best > second and len(costs):
            _rescan(cache, row, costs[row], v)
            work += size // COSTS_PER_WORK
            continue
        ring[HEAD] = ring[HEAD] + 1 if ring[HEAD] + 1 < size else 0
        ring[WAITING] -= 1
        if best <= second and best < np.inf:
            v[column] -= min(second - best, _MAX_BID_EPSILONS * epsilon) + epsilon
            outbid, owner[column] = owner[column], row
            if outbid != NOBODY:
                tail = ring[HEAD] + ring[WAITING]
                queue[tail if tail < size else tail - size] = outbid
                ring[WAITING] += 1
    return work
