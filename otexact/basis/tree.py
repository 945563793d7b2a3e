"""The basis: a spanning tree of the sources, the sinks and one artificial root."""

from typing import NamedTuple

import numpy as np

from otexact.basis.potentials import ROUNDING, Potentials, two_sum
from otexact.basis.tour import ENTER, LEAVE, MARKS, VISIT, Tour, move_subtree, position, reset_drift
from otexact.compiled.arrays import Floats, IndexMatrix, Indices, as_index, signed
from otexact.compiled.roles import builder, kernel, step

SOURCE_SIDE, SINK_SIDE = 0, 1


class Tree(NamedTuple):
    """Each node but the root, which is the last, holds the arc to its parent.

    That arc points up from a source and down to a sink. Arcs at the root are artificial: they
    carry the mass that is not placed yet. The tree is *strongly feasible*: every arc without
    flow points up. That is what keeps degenerate pivots from cycling.
    """

    sources: int
    parent: Indices
    flow: Floats
    cost: Floats
    tour: Tour
    path: IndexMatrix  # (2, nodes): scratch for the two sides of a cycle
    order: Indices  # parents before children, as of `refresh`
    potentials: Potentials  # as of `refresh`; the tour holds their drift since then


class Cycle(NamedTuple):
    """The cycle that an arc closes. `tree.path` lists each side from the arc up to the apex.

    Flow along the arc drains the tree arcs at the even places of both sides.
    """

    source: int
    sink: int
    source_length: int
    sink_length: int


@builder
def empty_tree(sources: int, sinks: int, tour: Tour) -> Tree:
    nodes = sources + sinks + 1
    return Tree(
        sources,
        np.empty(nodes, np.uint32),
        np.zeros(nodes),
        np.zeros(nodes),
        tour,
        np.empty((2, nodes), np.uint32),
        np.empty(nodes, np.uint32),
        Potentials(np.zeros(nodes), np.zeros(nodes)),
    )


@step
def root_of(tree: Tree) -> int:
    return len(tree.parent) - 1


@step
def trace_cycle(tree: Tree, source: int, sink: int) -> Cycle:
    """Climb from both ends of an arc to the first node whose subtree holds the other end."""
    tour = tree.tour
    source_at, sink_at = position(tour, VISIT, source), position(tour, VISIT, sink)
    early_side = SOURCE_SIDE if source_at < sink_at else SINK_SIDE
    early, late = as_index(source), as_index(sink)
    if early_side == SINK_SIDE:
        early, late = late, early
    early_path, late_path = tree.path[early_side], tree.path[1 - early_side]
    first, last = min(source_at, sink_at), max(source_at, sink_at)
    early_length = late_length = 0
    # Two chains at once hide half of the memory latency.
    while position(tour, LEAVE, early) < last and position(tour, ENTER, late) > first:
        early_path[early_length], late_path[early_length] = early, late
        early, late = tree.parent[early], tree.parent[late]
        early_length += 1
    late_length = early_length
    if position(tour, LEAVE, early) < last:
        early_length = _climb(tree, early_path, early_length, early, late)
    else:
        late_length = _climb(tree, late_path, late_length, late, early)
    if early_side == SOURCE_SIDE:
        return Cycle(signed(source), signed(sink), early_length, late_length)
    return Cycle(signed(source), signed(sink), late_length, early_length)


@step
def _climb(tree: Tree, path: Indices, length: int, node: int, apex: int) -> int:
    while node != apex:
        path[length] = node
        node = tree.parent[node]
        length += 1
    return length


@step
def find_leaving(tree: Tree, cycle: Cycle) -> tuple[int, int, float]:
    """The side, place and flow of the last arc to run dry on the way round from the apex.

    Taking the last one keeps the tree strongly feasible.
    """
    side, place, amount = SOURCE_SIDE, 0, np.inf
    for at in range(0, cycle.source_length, 2):
        flow = tree.flow[tree.path[SOURCE_SIDE, as_index(at)]]
        if flow < amount:
            place, amount = at, flow
    for at in range(0, cycle.sink_length, 2):
        flow = tree.flow[tree.path[SINK_SIDE, as_index(at)]]
        if flow <= amount:
            side, place, amount = SINK_SIDE, at, flow
    return side, place, amount


@step
def push(tree: Tree, cycle: Cycle, flow: Floats, amount: float) -> None:
    """Send `amount` round the cycle, in `flow`: the tree's own, or one that shadows it."""
    for side, length in ((SOURCE_SIDE, cycle.source_length), (SINK_SIDE, cycle.sink_length)):
        change = -amount
        for at in range(length):
            flow[tree.path[side, at]] += change
            change = -change


@step
def exchange(
    tree: Tree, cycle: Cycle, side: int, place: int, cost: float, flow: float, reduced: float
) -> None:
    """Replace the arc above `tree.path[side, place]` by the one that closed the cycle."""
    inner, outer, change = cycle.source, cycle.sink, reduced
    if side == SINK_SIDE:
        inner, outer, change = cycle.sink, cycle.source, -reduced
    stem, marks = tree.path[side], tree.tour.place
    move_subtree(tree.tour, stem[place], inner, outer, change)
    # The stem turns over, so each of its nodes takes the arc that the one before it held.
    parent, enter, leave = as_index(outer), marks[ENTER, stem[place]], marks[LEAVE, stem[place]]
    for at in range(place + 1):
        node = stem[at]
        tree.parent[node], parent = parent, node
        tree.flow[node], flow = flow, tree.flow[node]
        tree.cost[node], cost = cost, tree.cost[node]
        marks[ENTER, node], marks[LEAVE, node], enter, leave = (
            enter, leave, marks[LEAVE, node], marks[ENTER, node],
        )  # fmt: skip


@step
def _is_above(tree: Tree, node: int, other: int) -> bool:
    at = position(tree.tour, VISIT, other)
    return position(tree.tour, ENTER, node) < at < position(tree.tour, LEAVE, node)


@step
def pivot(tree: Tree, source: int, sink: int, cost: float, reduced: float) -> tuple[int, int]:
    """Bring in an arc of negative reduced cost. Returns the side and place of the one it ousts."""
    if tree.flow[source] == 0 and not _is_above(tree, source, sink):
        # The source's own arc is the last to block the cycle, so the rest need not be traced.
        tree.path[SOURCE_SIDE, 0] = source
        cycle = Cycle(signed(source), signed(sink), 1, 0)
    else:
        cycle = trace_cycle(tree, source, sink)
    side, place, amount = find_leaving(tree, cycle)
    if amount > 0:
        push(tree, cycle, tree.flow, amount)
    exchange(tree, cycle, side, place, cost, amount, reduced)
    return side, place


@builder
def _sort_top_down(tree: Tree) -> None:
    nodes = len(tree.parent)
    entering = np.empty(MARKS * nodes, np.uint32)
    for place in range(MARKS * nodes):
        entering[place] = nodes
    for node in range(nodes):
        entering[tree.tour.place[ENTER, node]] = node
    count = place = 0
    while count < nodes:
        tree.order[count] = entering[place]
        count += entering[place] != nodes
        place += 1


@kernel
def refresh(tree: Tree) -> None:
    """Recompute the order and the potentials from the arc costs, which removes all drift."""
    reset_drift(tree.tour)
    _sort_top_down(tree)
    high, low = tree.potentials
    error = np.zeros(len(high))
    for at in range(1, len(high)):
        node = tree.order[at]
        parent = tree.parent[node]
        rise = tree.cost[node] if node < tree.sources else -tree.cost[node]
        total, lost = two_sum(high[parent], rise)
        high[node], low[node] = two_sum(total, lost + low[parent])
        error[node] = error[parent] + ROUNDING * (abs(lost) + abs(low[parent]))
    for node in range(len(high)):
        low[node] += -error[node] if node < tree.sources else error[node]
