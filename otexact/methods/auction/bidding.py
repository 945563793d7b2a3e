"""The bids of an epsilon-scaling auction for an assignment (Bertsekas).

A free row takes its best column, and lowers that column's potential `v` until the row is
indifferent to its second best, and by epsilon more. The outcome is only epsilon-optimal.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, GivenRealMatrix, Indices, Integers, as_index, signed
from otexact.compiled.lanes import WIDTH, below, choose, gather, greater, lesser, load
from otexact.compiled.roles import kernel, step
from otexact.costs.dense.scan import best_two, cheapest_in_row
from otexact.costs.picking import Candidates, empty_candidates, keep_best

NOBODY = -1
REMEMBERED = 2 * WIDTH
#: A bid is one unit of work, and so is reading this many costs.
COSTS_PER_WORK = 40
HEAD, WAITING = range(2)
# In epsilons. A forbidden or outlying second best must not blow the potentials up.
_LARGEST_BID = 1e6
# A rescan finds at least this many columns, and most often nearly fills the memory.
_FEWEST_RESCANNED = 18


class Market(NamedTuple):
    v: Floats  # per column; it only falls
    owner: Integers  # per column: its row, or NOBODY
    queue: Indices  # a ring of the free rows ...
    ring: Integers  # ... with its HEAD, and how many are WAITING


class Memory(NamedTuple):
    """Each row's `REMEMBERED` best columns. Every other one costs it at least `bound`,
    which stays true because potentials only fall."""

    column: Indices
    cost: Floats
    bound: Floats
    candidates: Candidates


def open_market(v: Floats) -> Market:
    """Every row is free."""
    size = len(v)
    return Market(v, np.full(size, NOBODY), np.arange(size, dtype=np.uint32), np.array([0, size]))


def empty_memory(size: int) -> Memory:
    slots = size * REMEMBERED
    return Memory(
        np.zeros(slots, np.uint32),
        np.full(slots, np.inf),
        np.full(size, -np.inf),
        empty_candidates(size),
    )


@step
def _survey_memory(memory: Memory, row: int, v: Floats) -> tuple[int, float, float]:
    first = signed(row) * REMEMBERED
    low = load(memory.cost, first, 0.0) - gather(v, memory.column, first)
    high = load(memory.cost, first + WIDTH, 0.0) - gather(v, memory.column, first + WIDTH)
    base = choose(below(high, low), float(WIDTH), 0.0)
    place, best, second = best_two(lesser(low, high), greater(low, high), base)
    return signed(memory.column[first + place]), best, min(second, memory.bound[row])


@step
def _remember(memory: Memory, row: int, costs: Floats, v: Floats) -> None:
    candidates = memory.candidates
    count, bound = cheapest_in_row(costs, v, _FEWEST_RESCANNED, row, candidates)
    kept = keep_best(candidates, count, REMEMBERED, row)
    for at in range(kept, count):
        bound = min(bound, candidates.score[at])
    memory.bound[row] = bound
    for at in range(REMEMBERED):
        column = candidates.column[at] if at < kept else as_index(0)
        memory.column[row * REMEMBERED + at] = column
        memory.cost[row * REMEMBERED + at] = costs[column] if at < kept else np.inf


@kernel
def take_bids(
    costs: GivenRealMatrix, memory: Memory, market: Market, epsilon: float, most_work: int
) -> int:
    """Let the free rows bid until each holds a column, or for `most_work`. Returns the work done.

    Given no `costs`, a row gives up once its remembered columns are too dear.
    """
    v, owner, queue, ring = market
    size, work = len(v), 0
    while ring[WAITING] and work < most_work:
        row = signed(queue[ring[HEAD]])
        column, best, second = _survey_memory(memory, row, v)
        work += 1
        if best > second and len(costs):
            _remember(memory, row, costs[row], v)
            work += size // COSTS_PER_WORK
            continue
        ring[HEAD] = ring[HEAD] + 1 if ring[HEAD] + 1 < size else 0
        ring[WAITING] -= 1
        if best <= second and best < np.inf:
            v[column] -= min(second - best, _LARGEST_BID * epsilon) + epsilon
            outbid, owner[column] = owner[column], row
            if outbid != NOBODY:
                tail = ring[HEAD] + ring[WAITING]
                queue[tail if tail < size else tail - size] = outbid
                ring[WAITING] += 1
    return work
