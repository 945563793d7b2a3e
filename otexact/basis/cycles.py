"""A pivot: trace the cycle that an arc closes in the tree, push flow round it, and exchange."""

from typing import NamedTuple

import numpy as np

from otexact.basis.chain import Chain, is_in_subtree, move_in_chain
from otexact.basis.tour import holds, move_in_tour
from otexact.basis.tree import FIRST_CLIMB, Tree
from otexact.compiled.arrays import Floats, Indices, as_index, signed, unsigned
from otexact.compiled.roles import step

SOURCE_SIDE = 0
SINK_SIDE = 1


class Cycle(NamedTuple):
    """The cycle that an arc closes. `tree.path` lists each side from the arc up to the *apex*, the
    lowest common ancestor of its ends.

    Sending flow along the arc reduces the flow on the tree arcs at the even indices of both sides.
    """

    source: int
    sink: int
    source_length: int
    sink_length: int


@step
def _place_in(path: Indices, node: int) -> int:
    """The first index of `node` in `path`, or the length of `path` if it is absent."""
    first = as_index(len(path))
    for at in range(len(path)):
        first = min(first, as_index(at) if path[at] == node else as_index(len(path)))
    return signed(first)


@step
def trace_cycle(tree: Tree, source: int, sink: int) -> Cycle:
    """Climb from both ends of an arc until the two paths meet, and list them in `tree.path`."""
    source_path, sink_path = tree.path[SOURCE_SIDE], tree.path[SINK_SIDE]
    source_node, sink_node = as_index(source), as_index(sink)
    source_path[0], sink_path[0] = source_node, sink_node
    length, in_source_path, in_sink_path = 1, 1, 1
    while min(in_source_path, in_sink_path) == length:
        # Climbing both paths at once, with no test between the steps, hides memory latency.
        stop = length + FIRST_CLIMB + length // 4
        for at in range(length, stop):
            source_node, sink_node = tree.parent[source_node], tree.parent[sink_node]
            source_path[unsigned(at)], sink_path[unsigned(at)] = source_node, sink_node
        length = stop
        in_source_path = _place_in(source_path[:length], sink_node)
        in_sink_path = _place_in(sink_path[:length], source_node)
    # Go back down from that common ancestor to the apex.
    source_at, sink_at = min(in_source_path, length - 1), min(in_sink_path, length - 1)
    while min(source_at, sink_at) and source_path[source_at - 1] == sink_path[sink_at - 1]:
        source_at, sink_at = source_at - 1, sink_at - 1
    return Cycle(signed(source), signed(sink), source_at, sink_at)


@step
def find_leaving(tree: Tree, cycle: Cycle) -> tuple[int, int, float]:
    """Find the leaving arc, as a side and an index of `tree.path`, and return those with its flow.

    Of the arcs that run out of flow first, it is the last on the way round from the apex. That
    choice keeps the tree strongly feasible.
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
    """Send `amount` round the cycle. `flow` is the tree's own, or another array with one entry for
    each tree arc."""
    for side, length in ((SOURCE_SIDE, cycle.source_length), (SINK_SIDE, cycle.sink_length)):
        change = -amount
        for node in tree.path[side, :length]:
            flow[node] += change
            change = -change


@step
def _move(tree: Tree, chain: Chain | None, stem: Indices, outer: int, change: float) -> None:
    if chain is None:
        move_in_tour(tree.tour, tree.drift, stem, outer, change)
    else:
        move_in_chain(chain, tree.drift, tree.parent, stem, outer, change)


@step
def exchange(
    tree: Tree, cycle: Cycle, side: int, place: int, cost: float, flow: float, reduced: float
) -> None:
    """Replace the arc above `tree.path[side, place]` by the one that closed the cycle."""
    outer, change = (cycle.sink, reduced) if side == SOURCE_SIDE else (cycle.source, -reduced)
    stem, parent = tree.path[side, : place + 1], as_index(outer)
    _move(tree, tree.chain, stem, parent, change)
    # The stem, the path from the entering arc up to the leaving one, is reversed. So each of its
    # nodes takes the arc that the node before it held.
    for node in stem:
        tree.parent[node], parent = parent, node
        tree.flow[node], flow = flow, tree.flow[node]
        tree.cost[node], cost = cost, tree.cost[node]


@step
def _is_above(tree: Tree, chain: Chain | None, top: int, node: int) -> bool:
    if chain is None:
        return holds(tree.tour, top, node)
    return is_in_subtree(chain, top, node)


@step
def pivot(tree: Tree, source: int, sink: int, cost: float, reduced: float) -> tuple[int, int]:
    """Bring in an arc of negative reduced cost.

    Returns the side and the index, in `tree.path`, of the node whose arc left the tree.
    """
    if tree.flow[source] == 0 and not _is_above(tree, tree.chain, source, sink):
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
