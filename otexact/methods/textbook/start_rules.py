"""The ten starting heuristics of Schwinn, "Novel applications of Column Generation", chapter 3.

Each gives an order in which to fill arcs, from the list of all admissible ones in row order.
"""

from collections.abc import Callable

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.compiled.arrays import Floats, Integers, signed
from otexact.compiled.roles import kernel, step

StartRule = Callable[[Arcs, Floats, int], Integers]
_NONE_LEFT = -1


@step
def _use(arcs: Arcs, left: Floats, arc: int) -> bool:
    amount = min(left[arcs.source[arc]], left[arcs.sink[arc]])
    left[arcs.source[arc]] -= amount
    left[arcs.sink[arc]] -= amount
    return amount > 0


@kernel
def _used_in_order(arcs: Arcs, mass: Floats, order: Integers) -> Integers:
    left, used, count = mass.copy(), np.empty(len(mass) + 1, np.int64), 0
    for arc in order:
        used[count] = arc
        count += _use(arcs, left, arc)
    return used[:count]


def _greedy(*keys: Callable[[Arcs, Floats, int], np.ndarray]) -> StartRule:
    """Fill the arcs in order of the first key, then of the second."""

    def rule(arcs: Arcs, mass: Floats, sources: int) -> Integers:
        order = np.lexsort([key(arcs, mass, sources) for key in reversed(keys)])
        return _used_in_order(arcs, mass, order)

    return rule


def _row(arcs: Arcs, mass: Floats, sources: int) -> np.ndarray:
    return arcs.source


def _column(arcs: Arcs, mass: Floats, sources: int) -> np.ndarray:
    return arcs.sink


def _cost(arcs: Arcs, mass: Floats, sources: int) -> Floats:
    return arcs.cost


def _per_node(reduce: np.ufunc, ends: np.ndarray, values: Floats, nodes: int) -> Floats:
    """For each arc, the least or greatest of `values` among the arcs that share its end."""
    extreme = np.zeros(nodes)
    extreme[ends] = values
    reduce.at(extreme, ends, values)
    return extreme[ends]


def _below_maxima(arcs: Arcs, mass: Floats, sources: int) -> Floats:
    row_most, column_most = (_per_node(np.maximum, ends, arcs.cost, len(mass)) for ends in arcs[:2])
    return arcs.cost - row_most - column_most


def _rank_of_larger_end(arcs: Arcs, mass: Floats, sources: int) -> Integers:
    rank = np.argsort(np.argsort(-mass, kind="stable"))
    return np.minimum(rank[arcs.source], rank[arcs.sink])


def _dual_slack(arcs: Arcs, mass: Floats, sources: int) -> Floats:
    """Our own dual heuristic, in place of the thesis's Pull Push Method: start each column at its
    mean cost, then lower the rows and raise the columns until each has a tight arc."""
    means = np.bincount(arcs.sink, arcs.cost) / np.maximum(np.bincount(arcs.sink), 1)
    slack = arcs.cost - means[arcs.sink]
    for ends in arcs[:2]:
        slack -= _per_node(np.minimum, ends, slack, len(mass))
    return slack


class _Adjacency:
    """Each node's arcs by ascending cost: those of node k are `arcs[start[k] : start[k + 1]]`."""

    def __init__(self, arcs: Arcs, nodes: int) -> None:
        ends = np.concatenate(arcs[:2])
        self.arcs = np.lexsort((np.tile(arcs.cost, 2), ends)) % max(len(arcs.cost), 1)
        self.start = np.append(0, np.cumsum(np.bincount(ends, minlength=nodes)))


@step
def _fill_cheapest(
    arcs: Arcs, left: Floats, listed: Integers, cursor: Integers, stop: Integers, node: int
) -> int:
    """Fill the cheapest open arc of `node`, and return it."""
    while left[node] > 0 and cursor[node] < stop[node]:
        arc = listed[cursor[node]]
        cursor[node] += 1
        if _use(arcs, left, arc):
            return arc
    return _NONE_LEFT


@kernel
def _one_each_in_turn(
    arcs: Arcs, mass: Floats, listed: Integers, start: Integers, nodes: Integers
) -> Integers:
    left = mass.copy()
    cursor = start.copy()
    used = np.empty(len(mass) + 1, np.int64)
    count, waiting = 0, len(nodes)
    while waiting:
        served = 0
        for node in nodes[:waiting]:
            used[count] = _fill_cheapest(arcs, left, listed, cursor, start[1:], node)
            if used[count] != _NONE_LEFT:
                nodes[served] = node
                count, served = count + 1, served + 1
        waiting = served
    return used[:count]


@kernel
def _follow_open_end(
    arcs: Arcs, mass: Floats, listed: Integers, start: Integers, first: int
) -> Integers:
    left = mass.copy()
    cursor = start.copy()
    used = np.empty(len(mass) + 1, np.int64)
    count, node, spare = 0, first, 0
    while spare < len(mass):
        used[count] = arc = _fill_cheapest(arcs, left, listed, cursor, start[1:], node)
        if arc == _NONE_LEFT:
            node, spare = spare, spare + (node == spare)
        else:
            node = signed(arcs.source[arc] if left[arcs.source[arc]] > 0 else arcs.sink[arc])
            count += 1
    return used[:count]


def _in_turns(of_rows: bool) -> StartRule:
    """Let each row, or each column, fill just one arc at its turn."""

    def rule(arcs: Arcs, mass: Floats, sources: int) -> Integers:
        nodes = np.arange(sources) if of_rows else np.arange(sources, len(mass))
        adjacency = _Adjacency(arcs, len(mass))
        return _one_each_in_turn(arcs, mass, adjacency.arcs, adjacency.start, nodes)

    return rule


def _tree_minimum(arcs: Arcs, mass: Floats, sources: int) -> Integers:
    """From the cheapest arc of all, go on from whichever end still has mass."""
    adjacency = _Adjacency(arcs, len(mass))
    first = int(arcs.source[arcs.cost.argmin()]) if len(arcs.cost) else 0
    return _follow_open_end(arcs, mass, adjacency.arcs, adjacency.start, first)


START_RULES: dict[str, StartRule] = {
    "north_west": _greedy(_row),
    "row_minimum": _greedy(_row, _cost),
    "column_minimum": _greedy(_column, _cost),
    "modified_row_minimum": _in_turns(of_rows=True),
    "modified_column_minimum": _in_turns(of_rows=False),
    "tree_minimum": _tree_minimum,
    "matrix_minimum": _greedy(_cost),
    "modified_russell": _greedy(_below_maxima),
    "large_amount_least_cost": _greedy(_rank_of_larger_end, _cost),
    "dual_to_primal": _greedy(_dual_slack),
}
