"""The lengths of the paths along a tree between any pairs of its nodes.

Each node has a *jump* to an ancestor, placed so that any ancestor is a logarithmic number of jumps
and steps away (Myers, "An applicative random-access stack"). Lengths are only ever added, so a long
arc elsewhere in the tree cannot round a short path away.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from otexact.basis.tree import Tree
from otexact.compiled.arrays import ConstIntegers, Floats, Integers, Matrix, as_integers
from otexact.compiled.roles import builder, kernel
from otexact.engine.problem import RouteLengths

_UP, _DOWN = 0, 1


class _TreeArcs(NamedTuple):
    #: The root, and then every node after its parent.
    order: Integers
    parent: Integers
    #: Row `_UP` has the length from each node to its parent, and row `_DOWN` the length back.
    length: Matrix


class _Jumps(NamedTuple):
    depth: Integers
    target: Integers
    length: Matrix


@builder
def _jumps_of(steps: _TreeArcs) -> _Jumps:
    nodes = len(steps.parent)
    depth, target, length = np.zeros(nodes, np.int64), np.arange(nodes), np.zeros((2, nodes))
    for node in steps.order[1:]:
        parent = steps.parent[node]
        far = target[parent]
        # Two equally long jumps above a node are joined into its own.
        joins = depth[parent] - depth[far] == depth[far] - depth[target[far]]
        depth[node], target[node] = depth[parent] + 1, target[far] if joins else parent
        for way in range(2):
            above = length[way, parent] + length[way, far] if joins else 0.0
            length[way, node] = steps.length[way, node] + above
    return _Jumps(depth, target, length)


@kernel
def _measure(steps: _TreeArcs, tails: ConstIntegers, heads: ConstIntegers) -> Floats:
    jumps, lengths = _jumps_of(steps), np.zeros(len(tails))
    depth, target = jumps.depth, jumps.target
    for pair in range(len(tails)):
        node, other, way = tails[pair], heads[pair], _UP
        while node != other:
            if depth[node] < depth[other]:
                node, other, way = other, node, _UP + _DOWN - way
            is_level = depth[node] == depth[other]
            if target[node] != target[other] if is_level else depth[target[node]] >= depth[other]:
                lengths[pair] += jumps.length[way, node]
                node = target[node]
            else:
                lengths[pair] += steps.length[way, node]
                node = steps.parent[node]
    return lengths


def _lengths(steps: _TreeArcs, tails: Integers, heads: Integers) -> Floats:
    return _measure(steps, as_integers(tails), as_integers(heads))


def tree_lengths(tree: Tree, up: Floats, down: Floats) -> RouteLengths:
    """`up` is the length from each node to its parent, and `down` the length back.

    The tree must be refreshed, and may change afterwards.
    """
    order, parent = (x[: len(up)].astype(np.int64) for x in (tree.order, tree.parent))
    return partial(_lengths, _TreeArcs(order, parent, np.stack((up, down))))
