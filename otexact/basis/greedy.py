"""Build a first tree by filling arcs one at a time, each as far as the masses allow.

Every arc exhausts one end, which closes under the other. Whatever is still open at the end
hangs from the root, at a `penalty` above its guessed potential. No big M is involved.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.tree import Tree, lay_out, refresh, root_of
from otexact.compiled.arrays import Floats, Indices, Integers, signed
from otexact.compiled.roles import builder, kernel, step

# With one more for the arcs that are left out, a bucket's number fits a byte.
_BUCKETS = 254


class Filling(NamedTuple):
    """A tree under construction. `tree.order` lists the closed nodes from its end backwards."""

    tree: Tree
    left: Floats  # per node: the mass still to place
    closed: Integers  # (1,): how many nodes are closed


@builder
def start_filling(tree: Tree, mass: Floats) -> Filling:
    """Begin to fill `tree`, which uses `mass` up."""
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
    """Send what both ends have left along an arc."""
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
def finish_filling(filling: Filling, guess: Floats, penalty: float) -> None:
    """Hang the open nodes from the root."""
    tree, root = filling.tree, root_of(filling.tree)
    for node in range(root):
        if tree.parent[node] == root:
            tree.cost[node] = guess[node] if node < tree.sources else penalty - guess[node]
            _close(filling, node)
    tree.order[0] = root
    lay_out(tree)
    refresh(tree)


@kernel
def cheapest_first(slacks: Floats, penalty: float) -> Indices:
    """The arcs with less slack than `penalty`, in nearly ascending order: a counting sort."""
    bucket = np.empty(len(slacks), np.uint8)
    start = np.zeros(_BUCKETS + 3, np.int64)
    for arc in range(len(slacks)):
        share = min(max(slacks[arc] / penalty, 0.0), 1.0)
        # The root sorts the small slacks, which matter most, finely.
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
def fill_in_order(tree: Tree, mass: Floats, arcs: Arcs, guess: Floats, penalty: float) -> None:
    """Make `tree` by filling `arcs` from first to last. Uses `mass` up."""
    filling = start_filling(tree, mass)
    for arc in range(len(arcs.cost)):
        fill(filling, arcs.source[arc], arcs.sink[arc], arcs.cost[arc])
    finish_filling(filling, guess, penalty)
