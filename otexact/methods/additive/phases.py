"""The phases of Lahn, Mulchandani and Raghvendra, on integer masses and costs.

The duals stay 1-feasible: u + v <= cost + 1 on every arc, and u + v >= cost where there is flow.
An arc is admissible forwards where the first is tight, and backwards where the second is. The
admissible arcs never form a cycle.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.compiled.arrays import Choice, Flags, Integers, Layout, signed
from otexact.compiled.roles import kernel, step

NONE = -1
_CHUNK = 512
# Work is counted in entries scanned. A call does about 0.1 s of it.
_WORK_PER_CALL = 10**9
_MIN_PHASE_WORK = 1000
# Indices into `IntegerProblem.counts`, and its length.
PHASES = 0
PATH_LENGTH = 1
_FREE_SLOT = 2
_FREE_SLOTS = 3
COUNTS = 4
# Why `run_phases` has returned.
DONE = 0
PAUSED = 1
OUT_OF_SLOTS = 2

#: The types of the scaled costs and of the duals that go with them, narrowest first.
COST_TYPES: tuple[Any, ...] = np.uint8, np.uint16, np.int64
DUAL_TYPES: tuple[Any, ...] = np.int16, np.int32, np.int64
Levels = Annotated[NDArray[Any], Layout(Choice("width", COST_TYPES), 2)]
Duals = Annotated[NDArray[Any], Layout(Choice("width", DUAL_TYPES))]


class Flows(NamedTuple):
    """The arcs with flow, as a linked list of slots for each column, and one of free slots."""

    first: Integers  # per column
    following: Integers  # per slot
    row: Integers
    column: Integers
    amount: Integers


class IntegerProblem(NamedTuple):
    """The integer problem, in types as narrow as it allows. `far` exceeds every distance."""

    costs: Levels
    forbidden: int  # the value in `costs` of a forbidden arc
    far: int
    supply: Integers  # what is left
    demand: Integers
    u: Duals
    v: Duals
    counts: Integers  # by PHASES, PATH_LENGTH, _FREE_SLOT and _FREE_SLOTS


def with_more_slots(network: IntegerProblem, flows: Flows, more: int) -> Flows:
    old, counts = len(flows.row), network.counts
    following = np.append(np.arange(old + 1, old + more), counts[_FREE_SLOT] if old else NONE)
    counts[_FREE_SLOT], counts[_FREE_SLOTS] = old, counts[_FREE_SLOTS] + more
    unused = np.zeros(more, np.int64)
    return Flows(flows.first, *map(np.append, flows[1:], (following, unused, unused, unused)))


@step
def _relax(network: IntegerProblem, row: int, distance: int, to_column: Duals) -> None:
    costs, narrow = network.costs[row], type(to_column[0])
    base, forbidden = narrow(distance + 1 - network.u[row]), narrow(network.forbidden)
    for column in range(len(costs)):
        reached = narrow(narrow(base + costs[column]) - network.v[column])
        reached = narrow(network.far) if narrow(costs[column]) == forbidden else reached
        to_column[column] = min(to_column[column], reached)


@step
def _hungarian_search(
    network: IntegerProblem, flows: Flows, to_row: Duals, to_column: Duals, is_settled: Flags
) -> int:
    """Dijkstra's search from all free supply, a level at a time. Returns the first free
    demand's distance, which is `far` if there is none within reach."""
    rows, level = len(to_row), 0
    for row in range(rows):
        to_row[row] = 0 if network.supply[row] else network.far
        is_settled[row] = False
    for column in range(len(to_column)):
        to_column[column], is_settled[rows + column] = network.far, False
    while level < network.far:
        for row in range(rows):
            if to_row[row] == level and not is_settled[row]:
                is_settled[row] = True
                _relax(network, row, level, to_column)
        following = network.far
        for column in range(len(to_column)):
            if to_column[column] == level and not is_settled[rows + column]:
                if network.demand[column]:
                    return level
                is_settled[rows + column], slot = True, flows.first[column]
                while slot != NONE:
                    row = flows.row[slot]
                    slack = network.u[row] + network.v[column] - signed(network.costs[row, column])
                    to_row[row] = min(to_row[row], level + slack)
                    slot = flows.following[slot]
        for row in range(rows):
            following = min(following, network.far if is_settled[row] else to_row[row])
        for column in range(len(to_column)):
            distance = network.far if is_settled[rows + column] else to_column[column]
            following = min(following, distance)
        level = following
    return level


@step
def _next_admissible(network: IntegerProblem, row: int, open_v: Duals, first: int) -> int:
    """The first column from `first` on whose forward arc is tight under `open_v`."""
    narrow = type(open_v[0])
    wanted, forbidden = narrow(network.u[row] - 1), narrow(network.forbidden)
    for start in range(first, len(open_v), _CHUNK):
        costs, duals = network.costs[row, start : start + _CHUNK], open_v[start : start + _CHUNK]
        found = narrow(_CHUNK)
        for at in range(len(costs)):
            is_tight = (narrow(costs[at] - duals[at]) == wanted) & (narrow(costs[at]) != forbidden)
            found = min(found, narrow(at) if is_tight else narrow(_CHUNK))
        if found < _CHUNK:
            return start + found
    return len(open_v)


@step
def _add_flow(network: IntegerProblem, flows: Flows, row: int, column: int, amount: int) -> None:
    counts, before, slot = network.counts, NONE, flows.first[column]
    while slot != NONE and flows.row[slot] != row:
        before, slot = slot, flows.following[slot]
    if slot == NONE:
        before, slot = NONE, counts[_FREE_SLOT]
        counts[_FREE_SLOT], counts[_FREE_SLOTS] = flows.following[slot], counts[_FREE_SLOTS] - 1
        flows.following[slot], flows.first[column] = flows.first[column], slot
        flows.row[slot], flows.column[slot] = row, column
    flows.amount[slot] += amount
    if flows.amount[slot] == 0:
        if before == NONE:
            flows.first[column] = flows.following[slot]
        else:
            flows.following[before] = flows.following[slot]
        flows.following[slot], counts[_FREE_SLOT] = counts[_FREE_SLOT], slot
        counts[_FREE_SLOTS] += 1


class Walk(NamedTuple):
    """The partial depth-first searches of one phase. What they delete stays deleted."""

    live_v: Duals  # v, or `far` at deleted columns
    free_v: Duals  # v, or `far` at columns with no demand left
    next_live: Integers  # per row: the columns before this one are deleted from it
    next_free: Integers
    rows: Integers  # the path: rows[k] -> columns[k] <- rows[k + 1] ...
    columns: Integers
    returned: Integers  # ... with this flow on each backward arc


@step
def _step_back(network: IntegerProblem, flows: Flows, walk: Walk, column: int) -> int:
    """A slot whose arc leads admissibly back from `column` to a row that is not deleted."""
    slot = flows.first[column]
    while slot != NONE:
        row = flows.row[slot]
        is_tight = network.u[row] + network.v[column] == network.costs[row, column]
        if is_tight and walk.next_live[row] < len(walk.live_v):
            break
        slot = flows.following[slot]
    return slot


@step
def _find_path(network: IntegerProblem, flows: Flows, walk: Walk, source: int) -> int:
    """How many forward arcs lead from `source` to free demand; 0 if it is cut off."""
    walk.rows[0], depth, columns = source, 0, len(walk.live_v)
    while depth >= 0:
        row = walk.rows[depth]
        # Looking for free demand first keeps the paths short.
        free = _next_admissible(network, row, walk.free_v, walk.next_free[row])
        walk.columns[depth] = walk.next_free[row] = free
        if free < columns:
            return depth + 1
        column = _next_admissible(network, row, walk.live_v, walk.next_live[row])
        walk.next_live[row] = column
        if column == columns:
            depth -= 1
            continue
        slot = _step_back(network, flows, walk, column)
        if slot == NONE:
            walk.live_v[column] = network.far
        else:
            walk.columns[depth], walk.returned[depth] = column, flows.amount[slot]
            depth += 1
            walk.rows[depth] = flows.row[slot]
    return 0


@step
def _augment(network: IntegerProblem, flows: Flows, walk: Walk, length: int) -> None:
    source, sink = walk.rows[0], walk.columns[length - 1]
    amount = min(network.supply[source], network.demand[sink])
    for at in range(length - 1):
        amount = min(amount, walk.returned[at])
    for at in range(length):
        _add_flow(network, flows, walk.rows[at], walk.columns[at], amount)
        if at:
            _add_flow(network, flows, walk.rows[at], walk.columns[at - 1], -amount)
    network.supply[source] -= amount
    network.demand[sink] -= amount
    if not network.demand[sink]:
        walk.free_v[sink] = network.far
    network.counts[PATH_LENGTH] += 2 * length - 1


@step
def _augment_all(network: IntegerProblem, flows: Flows, walk: Walk) -> bool:
    """Augment until no admissible path is left, unless the slots run out."""
    for column in range(len(network.v)):
        walk.live_v[column] = network.v[column]
        walk.free_v[column] = network.v[column] if network.demand[column] else network.far
    for row in range(len(network.u)):
        walk.next_live[row] = walk.next_free[row] = 0
    for source in range(len(network.u)):
        while network.supply[source]:
            length = _find_path(network, flows, walk, source)
            if not length:
                break
            if network.counts[_FREE_SLOTS] < length:
                return False
            _augment(network, flows, walk, length)
    return True


@kernel
def run_phases(network: IntegerProblem, flows: Flows, budget: int) -> int:
    """Run phases for a while. DONE means that no more supply can be placed."""
    (rows, columns), u, v = network.costs.shape, network.u, network.v
    to_row, to_column = np.empty_like(u), np.empty_like(v)
    is_settled = np.empty(rows + columns, np.bool_)
    lists = np.empty((5, rows + 1), np.int64)
    walk = Walk(
        np.empty_like(v), np.empty_like(v), lists[0], lists[1], lists[2], lists[3], lists[4]
    )
    for _ in range(min(budget, 1 + _WORK_PER_CALL // (rows * columns + _MIN_PHASE_WORK))):
        reach = _hungarian_search(network, flows, to_row, to_column, is_settled)
        if reach == network.far:
            return DONE
        highest = 0
        for row in range(rows):
            u[row] += max(reach - to_row[row], 0)
            highest = max(highest, u[row])
        for column in range(columns):
            v[column] -= max(reach - to_column[column], 0)
        if not _augment_all(network, flows, walk):
            return OUT_OF_SLOTS
        network.counts[PHASES] += 1
        # Only forbidden arcs can drive the duals this high.
        if 2 * highest > network.far:
            return DONE
    return PAUSED
