"""Build a first tree greedily: send as much mass as possible along each arc in turn.

Each arc uses up the mass of one of its ends. That node is then *closed*, and becomes a child of the
other end. The nodes that are still open at the end become children of the root, on artificial arcs
that cost `artificial_cost` more than their guessed potentials.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.tree import Tree, lay_out, refresh, root_of
from otexact.compiled.arrays import Floats, Indices, Integers, signed
from otexact.compiled.roles import builder, kernel, step

# With one more bucket for the arcs that are left out, a bucket's number still fits a byte.
_BUCKETS = 254


class Filling(NamedTuple):
    """A tree under construction. `tree.order` lists the closed nodes from its end backwards."""

    tree: Tree
    left: Floats  # per node: the mass still to place
    closed: Integers  # (1,): how many nodes are closed


@builder
def start_filling(tree: Tree, mass: Floats) -> Filling:
    """Begin to build `tree`. Filling it uses up `mass`, in place."""
    for node in range(len(tree.parent)):
        tree.parent[node] = root_of(tree)
    return Filling(tree, mass, np.zeros(1, np.int64))


@step
def _close(filling: Filling, node: int) -> None:
    tree = filling.tree
    tree.flow[node], filling.left[node] = filling.left[node], 0.0
    tree.order[root_of(tree) - filling.closed[0]] = node
    filling.closed[0] += 1


@step
def fill(filling: Filling, source: int, sink: int, cost: float) -> None:
    """Send along an arc as much mass as both of its ends have left."""
    left, tree = filling.left, filling.tree
    amount = min(left[source], left[sink])
    if 0 < amount < np.inf:
        # On a tie the sink closes: only a source may hang from an arc without flow.
        child, parent = signed(sink), signed(source)
        if left[sink] > amount:
            child, parent = parent, child
        tree.parent[child], tree.cost[child] = parent, cost
        left[parent] -= amount
        _close(filling, child)


@builder
def finish_filling(filling: Filling, guess: Floats, artificial_cost: float) -> None:
    """Attach the open nodes to the root, and compute the potentials."""
    tree, root = filling.tree, root_of(filling.tree)
    for node in range(root):
        if tree.parent[node] == root:
            tree.cost[node] = guess[node] if node < tree.sources else artificial_cost - guess[node]
            _close(filling, node)
    tree.order[0] = root
    lay_out(tree)
    refresh(tree)


@kernel
def order_by_slack(slacks: Floats, artificial_cost: float) -> Indices:
    """The arcs with less slack than `artificial_cost`, in nearly ascending order of slack."""
    bucket = np.empty(len(slacks), np.uint8)
    start = np.zeros(_BUCKETS + 3, np.int64)
    for arc in range(len(slacks)):
        share = slacks[arc] / artificial_cost
        share = max(share, 0.0) if share < 1 else 1.0  # NaN counts as large
        # The square root gives finer buckets to the small slacks, which matter most.
        bucket[arc] = int(np.sqrt(share) * _BUCKETS)
        start[bucket[arc] + 1] += 1
    for at in range(_BUCKETS + 1):
        start[at + 1] += start[at]
    order = np.empty(len(slacks), np.uint32)
    for arc in range(len(slacks)):
        order[start[bucket[arc]]] = arc
        start[bucket[arc]] += 1
    return order[: start[_BUCKETS - 1]]


@kernel
def fill_in_order(
    tree: Tree, mass: Floats, arcs: Arcs, guess: Floats, artificial_cost: float
) -> None:
    """Build `tree` by filling `arcs` from first to last. Overwrites `mass`."""
    filling = start_filling(tree, mass)
    for arc in range(len(arcs.cost)):
        fill(filling, arcs.source[arc], arcs.sink[arc], arcs.cost[arc])
    finish_filling(filling, guess, artificial_cost)
