"""Make at once all the degenerate pivots that new costs at the root call for.

A *part* is a set of nodes that arcs with flow join. One with no unplaced mass hangs by its top
source, on an arc without flow. When the potentials at the root change, such parts move one by
one, each pivot showing the next. Dijkstra's algorithm finds where they all end up.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.greedy import lay_out_tour
from otexact.basis.potentials import Potentials, slack
from otexact.basis.tree import Tree, refresh, root_of
from otexact.compiled.arrays import Floats, Indices, Integers
from otexact.compiled.roles import builder, kernel, step


class _Groups(NamedTuple):
    """The numbers from `start[k]` to `start[k + 1]` of `members` are those whose key is k."""

    start: Integers
    members: Indices


class _Heap(NamedTuple):
    """Top sources, nearest first. One may come again with a shorter distance."""

    distance: Floats
    node: Indices


@builder
def _grouped(keys: Indices, count: int) -> _Groups:
    start, members = np.zeros(count + 2, np.int64), np.empty(len(keys), np.uint32)
    for key in keys:
        start[key + 2] += 1
    for at in range(count):
        start[at + 2] += start[at + 1]
    for at in range(len(keys)):
        members[start[keys[at] + 1]] = at
        start[keys[at] + 1] += 1
    return _Groups(start, members)


@step
def _push(heap: _Heap, size: int, node: int, distance: float) -> int:
    at = size
    while at and heap.distance[(at - 1) // 2] > distance:
        heap.distance[at], heap.node[at] = heap.distance[(at - 1) // 2], heap.node[(at - 1) // 2]
        at = (at - 1) // 2
    heap.distance[at], heap.node[at] = distance, node
    return size + 1


@step
def _drop_nearest(heap: _Heap, size: int) -> int:
    size, at, child = size - 1, 0, 1
    while child < size:
        child += child + 1 < size and heap.distance[child + 1] < heap.distance[child]
        if heap.distance[child] >= heap.distance[size]:
            break
        heap.distance[at], heap.node[at] = heap.distance[child], heap.node[child]
        at, child = child, 2 * child + 1
    heap.distance[at], heap.node[at] = heap.distance[size], heap.node[size]
    return size


@step
def _is_top(tree: Tree, node: int) -> bool:
    return node < tree.sources and tree.flow[node] == 0


@kernel
def hang_by_shortest_paths(
    tree: Tree, arcs: Arcs, feasible: Potentials, shifts: Floats, limit: float
) -> None:
    """Lower the parts' potentials as far as `arcs` force them, and leave the tree refreshed.

    Each child of the root now lies `shifts[node]` from its `feasible` potential. The parts under
    one whose shift is `limit`, the greatest, are left there unless they are forced lower.
    """
    nodes = root_of(tree)
    children, into = _grouped(tree.parent[:nodes], nodes + 1), _grouped(arcs.sink, nodes)
    capacity = 2 * nodes + len(arcs.cost)
    heap, size = _Heap(np.empty(capacity), np.empty(capacity, np.uint32)), 0
    distance, is_settled = np.full(nodes, limit), np.zeros(nodes + 1, np.bool_)
    settled, count, costs = np.empty(nodes, np.uint32), 0, tree.cost.copy()
    for node in children.members[children.start[nodes] : children.start[nodes + 1]]:
        if shifts[node] < limit:
            distance[node] = shifts[node]
            size = _push(heap, size, node, shifts[node])
    while size:
        reach, top = heap.distance[0], heap.node[0]
        size = _drop_nearest(heap, size)
        if is_settled[top]:
            continue
        settled[count], visited, count = top, count, count + 1
        while visited < count:
            node = settled[visited]
            is_settled[node], visited = True, visited + 1
            for child in children.members[children.start[node] : children.start[node + 1]]:
                if not _is_top(tree, child):
                    settled[count], count = child, count + 1
                elif reach < distance[child]:
                    distance[child], tree.parent[child], tree.cost[child] = (
                        reach,
                        node,
                        costs[child],
                    )
                    size = _push(heap, size, child, reach)
            for arc in into.members[into.start[node] : into.start[node + 1]]:
                source, cost = arcs.source[arc], arcs.cost[arc]
                length = reach + max(slack(feasible, source, node, cost), 0.0)
                if length < distance[source] and _is_top(tree, source):
                    distance[source], tree.parent[source], tree.cost[source] = length, node, cost
                    size = _push(heap, size, source, length)
    # The nodes that stayed keep their order, and the others follow as they were settled.
    stayed = 0
    for node in tree.order.copy():
        if not is_settled[node]:
            tree.order[stayed], stayed = node, stayed + 1
    for at in range(count):
        tree.order[stayed + at] = settled[at]
    lay_out_tour(tree)
    refresh(tree)
