"""Turn a plan with cycles into a forest that moves the same masses at no higher cost.

The arcs join the forest one by one. If one closes a cycle, flow is pushed round that cycle, in the
direction that is not more expensive, until some arc is empty and leaves.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import NO_ARC, Arcs, grouped
from otexact.basis.potentials import TOLERANCE
from otexact.compiled.arrays import Floats, IndexMatrix, Indices, Integers, signed
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import checkpoint

_SOURCE_SIDE = 0
_SINK_SIDE = 1
_NO_SIDE = -1
# Node numbers have this many bits.
_BITS = 32
# A kernel returns to Python after this many arcs, so that Ctrl-C is heard.
_ARCS_PER_CALL = 2**15


class _Forest(NamedTuple):
    """Each node holds the arc to its parent. A root is its own parent."""

    parent: Indices
    arc: Integers
    flow: Floats
    cost: Floats
    path: IndexMatrix  # scratch: the nodes on the way up from each end of an arc
    visitor: Integers  # scratch: the last arc whose paths held the node
    place: Indices  # scratch: and the node's index in that path


def _empty_forest(nodes: int) -> _Forest:
    return _Forest(
        np.arange(nodes, dtype=np.uint32),
        np.full(nodes, NO_ARC),
        np.zeros(nodes),
        np.zeros(nodes),
        np.empty((2, nodes), np.uint32),
        np.full(nodes, NO_ARC),
        np.empty(nodes, np.uint32),
    )


@step
def _visit(forest: _Forest, arc: int, side: int, at: int, node: int) -> None:
    forest.visitor[node], forest.place[node], forest.path[side, at] = arc, at, node


@step
def _climb(forest: _Forest, arc: int, source: int, sink: int) -> tuple[int, int, bool]:
    """Climb from both ends of an arc, until the paths meet or both end at roots.

    Returns the number of arcs on each, and whether they met.
    """
    parent, source_length, sink_length = forest.parent, 0, 0
    _visit(forest, arc, _SOURCE_SIDE, 0, source)
    _visit(forest, arc, _SINK_SIDE, 0, sink)
    while parent[source] != source or parent[sink] != sink:
        if parent[source] != source:
            source, source_length = parent[source], source_length + 1
            if forest.visitor[source] == arc:
                return source_length, signed(forest.place[source]), True
            _visit(forest, arc, _SOURCE_SIDE, source_length, source)
        if parent[sink] != sink:
            sink, sink_length = parent[sink], sink_length + 1
            if forest.visitor[sink] == arc:
                return signed(forest.place[sink]), sink_length, True
            _visit(forest, arc, _SINK_SIDE, sink_length, sink)
    return source_length, sink_length, False


@step
def _cancel(
    forest: _Forest, lengths: tuple[int, int], cost: float, flow: float
) -> tuple[int, int, float]:
    """Push flow round the cycle of an arc. Returns the side and the index of the node whose own arc
    is emptied, or _NO_SIDE if the new arc is; and the new arc's flow.

    More flow on the new arc means less on the arcs at the even indices of both paths.
    """
    reduced, size = cost, abs(cost)
    for side in range(2):
        for at in range(lengths[side]):
            own = forest.cost[forest.path[side, at]]
            reduced, size = reduced + (own if at & 1 else -own), size + abs(own)
    does_grow = reduced < -TOLERANCE * size
    leaving_side, place, amount = _NO_SIDE, 0, np.inf if does_grow else flow
    for side in range(2):
        for at in range(0 if does_grow else 1, lengths[side], 2):
            if forest.flow[forest.path[side, at]] < amount:
                leaving_side, place, amount = side, at, forest.flow[forest.path[side, at]]
    change = amount if does_grow else -amount
    for side in range(2):
        for at in range(lengths[side]):
            forest.flow[forest.path[side, at]] += change if at & 1 else -change
    return leaving_side, place, flow + change


@kernel
def _add_arcs(forest: _Forest, arcs: Arcs, flows: Floats, order: Indices) -> None:
    """Add the arcs that `order` lists, with their `flows`."""
    for number in order:
        arc, source, sink = signed(number), arcs.source[number], arcs.sink[number]
        flow, cost = flows[number], arcs.cost[number]
        source_length, sink_length, is_cycle = _climb(forest, arc, source, sink)
        if is_cycle:
            side, place, flow = _cancel(forest, (source_length, sink_length), cost, flow)
        else:
            side, place = signed(sink_length < source_length), min(source_length, sink_length)
        if side != _NO_SIDE:
            # The path is reversed, so each of its nodes takes the arc that the node before it held.
            parent = sink if side == _SOURCE_SIDE else source
            for node in forest.path[side, : place + 1]:
                forest.parent[node], parent = parent, node
                forest.arc[node], arc = arc, forest.arc[node]
                forest.flow[node], flow = flow, forest.flow[node]
                forest.cost[node], cost = cost, forest.cost[node]


@kernel
def _nested_order(arcs: Arcs, flows: Floats, nodes: int) -> Indices:
    """The arcs with flow, those within short ranges of sources before those that join the ranges.

    A sink counts as lying at the source that sends it most. If sources with close numbers lie
    close, then few arcs come late, when the cycles are long.
    """
    home, most = np.zeros(nodes, np.uint32), np.zeros(nodes)
    for arc in range(len(flows)):
        if flows[arc] > most[arcs.sink[arc]]:
            home[arcs.sink[arc]], most[arcs.sink[arc]] = arcs.source[arc], flows[arc]
    levels = np.empty(len(flows), np.uint32)
    for arc in range(len(flows)):
        level, differing = 0, arcs.source[arc] ^ home[arcs.sink[arc]]
        while differing >> level:
            level += 1
        levels[arc] = level if flows[arc] > 0 else _BITS + 1
    start, members = grouped(levels, _BITS + 2)
    return members[: start[_BITS + 1]]


def crossover(arcs: Arcs, flows: Floats, nodes: int) -> Indices:
    """The numbers of the arcs that are left in the forest."""
    forest, order = _empty_forest(nodes), _nested_order(arcs, flows, nodes)
    for first in range(0, len(order), _ARCS_PER_CALL):
        checkpoint()
        _add_arcs(forest, arcs, flows, order[first : first + _ARCS_PER_CALL])
    return forest.arc[forest.arc != NO_ARC].astype(np.uint32)
