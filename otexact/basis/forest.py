"""Fill a forest of likely arcs from its leaves inwards.

On a forest the masses decide every flow. Filling from the leaves finds those flows wherever they
are not negative, so it places far more mass than filling the same arcs in another order.
"""

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.greedy import Filling, fill, finish_filling, start_filling
from otexact.basis.tree import Tree
from otexact.compiled.arrays import Floats, Indices, as_index
from otexact.compiled.roles import builder, kernel, step


@step
def leader_of(leaders: Indices, node: int) -> int:
    """The node that stands for the set of `node`, in a union-find structure."""
    while leaders[node] != node:
        leaders[node] = leaders[leaders[node]]
        node = leaders[node]
    return node


@builder
def fill_forest(filling: Filling, arcs: Arcs, order: Indices) -> None:
    """Take each arc in `order` that closes no cycle (Kruskal's rule), and fill those. Then fill all
    of them in turn with the mass that is left. A node with infinite mass comes last in its tree."""
    nodes = len(filling.left)
    leaders, degree = np.empty(nodes, np.uint32), np.zeros(nodes, np.uint32)
    # The exclusive or of the numbers of a node's arcs. For a leaf, it is the number of its one arc.
    link = np.zeros(nodes, np.uint32)
    for node in range(nodes):
        leaders[node] = node
    for arc in order:
        source, sink = arcs.source[arc], arcs.sink[arc]
        one, other = leader_of(leaders, source), leader_of(leaders, sink)
        leaders[one] = other
        for end in (source, sink):
            degree[end] += one != other
            link[end] ^= arc if one != other else as_index(0)
    for first in range(nodes):
        leaf = as_index(first)
        while degree[leaf] == 1 and filling.left[leaf] < np.inf:
            arc, degree[leaf] = link[leaf], 0
            fill(filling, arcs.source[arc], arcs.sink[arc], arcs.cost[arc])
            leaf = as_index(arcs.source[arc] ^ arcs.sink[arc] ^ leaf)
            degree[leaf] -= 1
            link[leaf] ^= arc
    for arc in order:
        fill(filling, arcs.source[arc], arcs.sink[arc], arcs.cost[arc])


@kernel
def build_from_forest(
    tree: Tree, mass: Floats, arcs: Arcs, order: Indices, guess: Floats, artificial_cost: float
) -> None:
    """Build `tree` by `fill_forest`. Overwrites `mass`."""
    filling = start_filling(tree, mass)
    fill_forest(filling, arcs, order)
    finish_filling(filling, guess, artificial_cost)
