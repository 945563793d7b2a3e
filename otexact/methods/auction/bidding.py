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
# Tied rows can outbid each other by epsilon for ever. A phase is cut off here.
_MOST_BIDS_PER_ROW = 200
# In epsilons. A forbidden or outlying second best must not blow the potentials up.
_LARGEST_BID = 1e6
# A rescan finds at least this many columns, and most often nearly fills the memory.
_FEWEST_RESCANNED = 18


class Market(NamedTuple):
    v: Floats  # per column; it only falls
    owner: Integers  # per column: its row, or NOBODY
    queue: Indices  # a ring of the free rows


class Memory(NamedTuple):
    """Each row's `REMEMBERED` best columns. Every other one costs it at least `bound`,
    which stays true because potentials only fall."""

    column: Indices
    cost: Floats
    bound: Floats
    candidates: Candidates


def open_market(v: Floats) -> Market:
    return Market(v, np.empty(len(v), np.int64), np.empty(len(v), np.uint32))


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


@step
def _survey(
    costs: GivenRealMatrix, memory: Memory, row: int, v: Floats
) -> tuple[int, float, float]:
    """A row's best column, what that costs it, and a lower bound on the second best."""
    while True:
        column, best, second = _survey_memory(memory, row, v)
        if best <= second or not len(costs):
            return column, best, second
        _remember(memory, row, costs[row], v)


@kernel
def run_phase(costs: GivenRealMatrix, memory: Memory, market: Market, epsilon: float) -> bool:
    """Free every row, and let them bid until each holds a column. Says whether that happened.

    Given no `costs`, a row gives up once its remembered columns are too dear.
    """
    v, owner, queue = market
    size = len(v)
    for at in range(size):
        owner[at], queue[at] = NOBODY, at
    head, tail, waiting = 0, 0, size
    for _ in range(_MOST_BIDS_PER_ROW * size):
        if waiting == 0:
            return True
        row = signed(queue[head])
        head = head + 1 if head + 1 < size else 0
        waiting -= 1
        column, best, second = _survey(costs, memory, row, v)
        if best <= second and best < np.inf:
            v[column] -= min(second - best, _LARGEST_BID * epsilon) + epsilon
            outbid, owner[column] = owner[column], row
            if outbid != NOBODY:
                queue[tail] = outbid
                tail = tail + 1 if tail + 1 < size else 0
                waiting += 1
    return False
