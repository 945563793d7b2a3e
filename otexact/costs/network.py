"""A graph whose shortest paths are the costs, and searches in it."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, grouped
from otexact.basis.heap import drop_nearest, empty_heap, push
from otexact.compiled.arrays import Floats, Indices, Integers, as_index
from otexact.compiled.roles import kernel, step


class Network(NamedTuple):
    """A graph. The cost of an arc is its length. `arcs` are grouped by source, and no two have the
    same ends."""

    arcs: Arcs
    #: The arcs of the undirected graph: each in both directions.
    links: Arcs
    #: Per node: how many of the coarser networks keep it. Each should keep about a quarter.
    rank: Integers
    #: The node of each source, and of each sink.
    sources: Integers
    sinks: Integers


@kernel
def shorten_paths(arcs: Arcs, distance: Floats, via: Indices, origin: Indices) -> None:
    """Lower each `distance` as far as paths from other nodes allow, by Dijkstra's algorithm.

    Writes the node before each on its path, and the one at its start; both are itself at first.
    """
    out, heap = grouped(arcs.source, len(distance)), empty_heap(len(distance) + len(arcs.cost))
    size = 0
    for node in range(len(distance)):
        via[node] = origin[node] = node
        if distance[node] < np.inf:
            size = push(heap, size, node, distance[node])
    while size:
        reach, nearest = heap.distance[0], heap.node[0]
        size = drop_nearest(heap, size)
        if reach > distance[nearest]:
            continue
        for arc in out.members[out.start[nearest] : out.start[nearest + 1]]:
            head, length = arcs.sink[arc], reach + arcs.cost[arc]
            if length < distance[head]:
                distance[head], via[head], origin[head] = length, nearest, origin[nearest]
                size = push(heap, size, head, length)


class Paths(NamedTuple):
    """Per node, as `shorten_paths` writes them."""

    distance: Floats
    via: Indices
    origin: Indices


def paths_from(arcs: Arcs, nodes: int, starts: Integers, offsets: Floats | float = 0.0) -> Paths:
    """The shortest paths from any of `starts`, which begin at the distances `offsets`."""
    paths = Paths(np.full(nodes, np.inf), np.empty(nodes, np.uint32), np.empty(nodes, np.uint32))
    paths.distance[starts] = offsets
    shorten_paths(arcs, *paths)
    return paths


@kernel
def shortest_of_each_pair(arcs: Arcs, nodes: int) -> Integers:
    """The shortest arc from each node to each other one, grouped by source."""
    out, kept = grouped(arcs.source, nodes), np.empty(len(arcs.cost), np.int64)
    place, count = np.full(nodes, -1), 0
    for tail in range(nodes):
        first = count
        for arc in out.members[out.start[tail] : out.start[tail + 1]]:
            head = arcs.sink[arc]
            if head != tail and place[head] < first:
                place[head], kept[count], count = count, arc, count + 1
            elif head != tail and arcs.cost[arc] < arcs.cost[kept[place[head]]]:
                kept[place[head]] = arc
    return kept[:count]


@step
def _find(first: Indices, node: int) -> int:
    while first[node] != node:
        first[node] = first[first[node]]
        node = first[node]
    return node


@kernel
def components(arcs: Arcs, nodes: int) -> Indices:
    """Label each node with the lowest node of its weakly connected component."""
    first = np.arange(nodes).astype(np.uint32)
    for arc in range(len(arcs.cost)):
        one, other = _find(first, arcs.source[arc]), _find(first, arcs.sink[arc])
        first[max(one, other)] = min(one, other)
    for node in range(nodes):
        first[node] = _find(first, as_index(node))
    return first
