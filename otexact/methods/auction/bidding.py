"""The bids of an epsilon-scaling auction for an assignment (Bertsekas).

A free row takes its best column, and lowers that column's potential `v` until the row is
indifferent to its second best, and by epsilon more. The outcome is only epsilon-optimal.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.jit import Floats, Indices, Integers, as_index, builder, kernel, signed, step
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    below,
    choose,
    gather,
    greater,
    lesser,
    load,
    smallest,
    spread,
)
from otexact.costs.dense.scan import cheapest_in_row, less_potentials, place_of_least
from otexact.costs.picking import Candidates, empty_candidates, keep_best

NOBODY = -1
REMEMBERED = 2 * WIDTH
# Tied rows can outbid each other by epsilon for ever. A phase is cut off here.
_MOST_BIDS_PER_ROW = 200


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


@builder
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
def _best_two(best: Lanes, second: Lanes, base: Lanes) -> tuple[int, float, float]:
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
    return _best_two(best, second, base)


@step
def _survey_memory(memory: Memory, row: int, v: Floats) -> tuple[int, float, float]:
    first = signed(row) * REMEMBERED
    low = load(memory.cost, first, 0.0) - gather(v, memory.column, first)
    high = load(memory.cost, first + WIDTH, 0.0) - gather(v, memory.column, first + WIDTH)
    base = choose(below(high, low), float(WIDTH), 0.0)
    place, best, second = _best_two(lesser(low, high), greater(low, high), base)
    return signed(memory.column[first + place]), best, min(second, memory.bound[row])


@step
def _remember(memory: Memory, row: int, costs: Floats, v: Floats) -> None:
    candidates = memory.candidates
    count, bound = cheapest_in_row(costs, v, REMEMBERED * 9 // 16, row, candidates)
    kept = keep_best(candidates, count, REMEMBERED, row)
    for at in range(kept, count):
        bound = min(bound, candidates.score[at])
    memory.bound[row] = bound
    for at in range(REMEMBERED):
        column = candidates.column[at] if at < kept else as_index(0)
        memory.column[row * REMEMBERED + at] = column
        memory.cost[row * REMEMBERED + at] = costs[column] if at < kept else np.inf


@step
def _survey(costs: Floats, memory: Memory | None, row: int, v: Floats) -> tuple[int, float, float]:
    """A row's best column, what that costs it, and a lower bound on the second best."""
    if memory is None:
        return survey_row(costs[row], v)
    while True:
        column, best, second = _survey_memory(memory, row, v)
        if best <= second or not len(costs):
            return column, best, second
        _remember(memory, row, costs[row], v)


@kernel
def run_phase(
    costs: Floats, memory: Memory | None, market: Market, epsilon: float, unserved: int
) -> bool:
    """Free every row, and let them bid until `unserved` are left. Says whether that happened.

    Given no `costs`, a row gives up once its remembered columns are too dear.
    """
    v, owner, queue = market
    size = len(v)
    for at in range(size):
        owner[at], queue[at] = NOBODY, at
    head, tail, waiting = 0, 0, size
    for _ in range(_MOST_BIDS_PER_ROW * size):
        if waiting <= unserved:
            return True
        row, head = signed(queue[head]), head + 1 if head + 1 < size else 0
        column, best, second = _survey(costs, memory, row, v)
        waiting -= 1
        if best <= second and best < np.inf:
            # A forbidden or outlying second best must not blow the potentials up.
            v[column] -= min(second - best, 1e6 * epsilon) + epsilon
            queue[tail] = outbid = owner[column]
            owner[column] = row
            tail += outbid != NOBODY
            tail = tail if tail < size else 0
            waiting += outbid != NOBODY
    return False
