"""The basis: a spanning tree of the sources, the sinks and one artificial root."""

from typing import Any, NamedTuple

import numpy as np

from otexact.basis.chain import Chain, empty_chain, lay_out_chain
from otexact.basis.potentials import ROUNDING, Potentials, two_sum
from otexact.basis.tour import Tour, empty_tour, lay_out_tour
from otexact.compiled.arrays import Floats, IndexMatrix, Indices, as_index
from otexact.compiled.roles import builder, kernel, step

#: A cycle is traced at least this far from both ends before they are compared.
FIRST_CLIMB = 8


class Tree(NamedTuple):
    """Each node but the root, which is the last, holds the arc to its parent.

    That arc points up from a source and down to a sink. Arcs at the root are artificial: they
    carry the mass that is not placed yet. The tree is *strongly feasible*: every arc without
    flow points up. That is what keeps degenerate pivots from cycling.

    A small tree, which only kernels make, finds its subtrees by a `tour`, and a large one by a
    `chain`. numba drops a branch on `chain is None` at compile time, but only for a bare argument.
    """

    sources: int
    parent: Indices
    flow: Floats
    cost: Floats
    order: Indices  # parents before children, as of `refresh`
    potentials: Potentials  # as of `refresh`
    drift: Floats  # per node: the change in potential since `refresh`, less any group offset
    tour: Tour
    chain: Chain | None
    path: IndexMatrix  # scratch for the two sides of a cycle


@builder
def empty_paths(nodes: int) -> IndexMatrix:
    """Scratch for both sides of a cycle. A climb may repeat the root, which is its own parent."""
    return np.empty((2, 2 * (nodes + FIRST_CLIMB)), np.uint32)


@builder
def _empty_tree(sources: int, nodes: int, tour: Tour, chain: Chain | None) -> Tree:
    return Tree(
        sources,
        np.empty(nodes, np.uint32),
        np.zeros(nodes),
        np.zeros(nodes),
        np.empty(nodes, np.uint32),
        Potentials(np.zeros(nodes), np.zeros(nodes)),
        np.zeros(max(nodes, tour.shape[1])),
        tour,
        chain,
        empty_paths(nodes),
    )


@builder
def small_tree(sources: int, sinks: int) -> Tree:
    return _empty_tree(sources, sources + sinks + 1, empty_tour(sources + sinks + 1), None)


def large_tree(sources: int, sinks: int) -> Tree:
    nodes = sources + sinks + 1
    return _empty_tree(sources, nodes, empty_tour(0), empty_chain(nodes))


@step
def root_of(tree: Tree) -> int:
    return len(tree.parent) - 1


@step
def drift_of(tree: Tree, node: int) -> float:
    """The change in a node's potential since `refresh`, in a large tree."""
    chain: Any = tree.chain
    return tree.drift[node] + chain.offset[chain.group[node]]


@builder
def subtree_sizes(tree: Tree) -> Indices:
    size = np.ones(len(tree.parent), np.uint32)
    for at in range(root_of(tree), 0, -1):
        size[tree.parent[tree.order[at]]] += size[tree.order[at]]
    return size


@builder
def preorder(tree: Tree, size: Indices) -> Indices:
    """Each node's place in an order in which its subtree, of `size` nodes, begins with it."""
    place, next_free = np.zeros(len(size), np.uint32), np.ones(len(size), np.uint32)
    for node in tree.order[1:]:
        place[node] = next_free[tree.parent[node]]
        next_free[tree.parent[node]] += size[node]
        next_free[node] = place[node] + 1
    return place


@builder
def _lay_out(tree: Tree, chain: Chain | None) -> None:
    size = subtree_sizes(tree)
    if chain is None:
        lay_out_tour(tree.tour, tree.parent, tree.order, size)
    else:
        lay_out_chain(chain, tree.parent, preorder(tree, size), size)


@builder
def lay_out(tree: Tree) -> None:
    """Build the tour or the chain from `tree.parent` and `tree.order`."""
    _lay_out(tree, tree.chain)


@builder
def sort_top_down(tree: Tree) -> None:
    """List parents before children in `tree.order`, as near as possible to numerical order."""
    root, waiting = root_of(tree), tree.path[0]
    is_sorted = np.zeros(root + 1, np.bool_)
    tree.order[0], is_sorted[root], count = root, True, 1
    for start in range(root):
        node, depth = as_index(start), 0
        while not is_sorted[node]:
            is_sorted[node], waiting[depth] = True, node
            node, depth = tree.parent[node], depth + 1
        for at in range(depth):
            tree.order[count + at] = waiting[depth - 1 - at]
        count += depth


@step
def _reset_drift(tree: Tree, chain: Chain | None) -> None:
    for node in range(len(tree.drift)):
        tree.drift[node] = 0.0
    if chain is not None:
        for group in range(len(chain.offset)):
            chain.offset[group] = 0.0


@kernel
def refresh(tree: Tree) -> Floats:
    """Recompute the order and the potentials from the arc costs, and reset the drifts to zero.

    Each potential is moved towards feasibility by a bound on its rounding error: down for a source,
    up for a sink. Returns those bounds.
    """
    _reset_drift(tree, tree.chain)
    sort_top_down(tree)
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
    return error


@kernel
def lay_out_again(tree: Tree) -> None:
    """After parents have been changed by hand."""
    sort_top_down(tree)
    lay_out(tree)
