"""After the artificial costs change, make all the resulting degenerate pivots at once.

Arcs with flow divide the tree into *parts*. A part with no unplaced mass is attached to the rest by
its top source, on an arc without flow. When the potentials at the root change, the simplex would
reattach such parts one pivot at a time. Dijkstra's algorithm finds where they all end up.
"""

import numpy as np

from otexact.basis.arcs import Arcs, grouped
from otexact.basis.heap import drop_nearest, empty_heap, push
from otexact.basis.potentials import Potentials, slack
from otexact.basis.tree import Tree, lay_out_again, refresh, root_of
from otexact.compiled.arrays import Floats
from otexact.compiled.roles import kernel, step


@step
def _is_top(tree: Tree, node: int) -> bool:
    return node < tree.sources and tree.flow[node] == 0


@kernel
def reattach_by_shortest_paths(
    tree: Tree, arcs: Arcs, feasible: Potentials, shifts: Floats, limit: float
) -> None:
    """Lower the parts' potentials as far as `arcs` force them, and leave the tree refreshed.

    The potential of each child of the root now differs by `shifts[node]` from its value in
    `feasible`. No shift exceeds `limit`. The parts under a child whose shift equals `limit` stay
    there, unless an arc forces them lower.
    """
    nodes = root_of(tree)
    children, into = grouped(tree.parent[:nodes], nodes + 1), grouped(arcs.sink, nodes)
    capacity = 2 * nodes + len(arcs.cost)
    heap, size = empty_heap(capacity), 0
    distance, is_settled = np.full(nodes, limit), np.zeros(nodes + 1, np.bool_)
    settled, count, costs = np.empty(nodes, np.uint32), 0, tree.cost.copy()
    for node in children.members[children.start[nodes] : children.start[nodes + 1]]:
        if shifts[node] < limit:
            distance[node] = shifts[node]
            size = push(heap, size, node, shifts[node])
    while size:
        reach, top = heap.distance[0], heap.node[0]
        size = drop_nearest(heap, size)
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
                    distance[child] = reach
                    tree.parent[child], tree.cost[child] = node, costs[child]
                    size = push(heap, size, child, reach)
            for arc in into.members[into.start[node] : into.start[node + 1]]:
                source, cost = arcs.source[arc], arcs.cost[arc]
                length = reach + max(slack(feasible, source, node, cost), 0.0)
                if length < distance[source] and _is_top(tree, source):
                    distance[source], tree.parent[source], tree.cost[source] = length, node, cost
                    size = push(heap, size, source, length)
    lay_out_again(tree)
    refresh(tree)
