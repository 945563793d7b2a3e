"""The nodes of a large tree in linked lists, so that a subtree's potentials shift in few steps.

Each child of the root has a list of its own, in which every subtree is an interval. A pivot cuts
one interval out, rotates it and links it in elsewhere.

A node whose number is a multiple of `spacing` is a *leader*. A leader and the nodes after it in the
list, up to the next leader, form a *group*. One offset is added to the potentials of a whole group,
so a long interval is shifted group by group instead of node by node.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Indices, as_index
from otexact.compiled.roles import builder, step

#: The group of the nodes before a list's first leader. Its offset stays zero.
NO_GROUP = 0


class Chain(NamedTuple):
    """The root, which is the last node, ends every list and is in none."""

    next: Indices
    previous: Indices
    first: Indices  # per node: the first node of its subtree's interval
    last: Indices  # per node: the last node of that interval
    group: Indices  # per node
    next_group: Indices  # per group
    offset: Floats  # per group
    spacing: int  # a power of two: the leaders are its multiples


def empty_chain(nodes: int) -> Chain:
    # A pivot walks a few groups node by node, and then its subtree group by group.
    spacing = 1 << nodes.bit_length() // 3
    groups = nodes // spacing + 2
    following, previous, first, last, group = np.empty((5, nodes), np.uint32)
    next_group, offset = np.empty(groups, np.uint32), np.zeros(groups)
    return Chain(following, previous, first, last, group, next_group, offset, spacing)


@step
def _is_leader(chain: Chain, node: int) -> bool:
    return node & (chain.spacing - 1) == 0


@builder
def lay_out_chain(chain: Chain, parent: Indices, start: Indices, size: Indices) -> None:
    """List the nodes by their places in a preorder, given each one's place and subtree's size."""
    root, listed = len(parent) - 1, np.empty(len(parent), np.uint32)
    for node in range(root + 1):
        listed[start[node]] = node
    chain.group[root], before = NO_GROUP, as_index(root)
    for place in range(1, root + 1):
        node = listed[place]
        before = as_index(root) if parent[node] == root else before
        chain.first[node], chain.last[node] = node, listed[place + size[node] - 1]
        chain.next[node], chain.group[node] = root, chain.group[before]
        _link(chain, before, node)
        if _is_leader(chain, node):
            chain.group[node] = 1 + node // chain.spacing
            chain.next_group[chain.group[before]] = chain.group[node]
        before = node


@step
def is_in_subtree(chain: Chain, top: int, other: int) -> bool:
    """Whether `other` is in the subtree of `top`. Whole groups are skipped in one step each."""
    node, last = chain.first[top], chain.last[top]
    while not _is_leader(chain, node):
        if node == other or node == last:
            return node == other
        node = chain.next[node]
    group, wanted = chain.group[node], chain.group[other]
    while group != wanted and group != chain.group[last]:
        group = chain.next_group[group]
    if group != wanted or group != chain.group[last]:
        return group == wanted
    while last != other and not _is_leader(chain, last):
        last = chain.previous[last]
    return last == other


@step
def _link(chain: Chain, left: int, right: int) -> None:
    root = len(chain.next) - 1
    if left != root:
        chain.next[left] = right
    if right != root:
        chain.previous[right] = left


@step
def _regroup(chain: Chain, drift: Floats, node: int, group: int, stop: int) -> None:
    """Move the nodes from `node` on into `group`, up to a leader, the list's end or `stop`."""
    root, offset = len(chain.next) - 1, chain.offset[group]
    while node != stop and node != root and not _is_leader(chain, node):
        drift[node] += chain.offset[chain.group[node]] - offset
        chain.group[node] = group
        node = chain.next[node]
    if group != NO_GROUP and (node != stop or stop == root):
        chain.next_group[group] = chain.group[node]


@step
def _replace_end(ends: Indices, parent: Indices, node: int, old: int, new: int) -> None:
    """For `node` and its ancestors, replace the interval end `old` by `new`."""
    while node != len(parent) - 1 and ends[node] == old:
        ends[node] = new
        node = parent[node]


@step
def _shift_until_leader(chain: Chain, drift: Floats, node: int, last: int, change: float) -> int:
    """Add `change` to the nodes from `node` to `last`, but stop at a leader.

    Returns that leader's group, or NO_GROUP if there is none.
    """
    while not _is_leader(chain, node):
        drift[node] += change
        if node == last:
            return as_index(NO_GROUP)
        node = chain.next[node]
    return chain.group[node]


@step
def _reverse_stem(chain: Chain, stem: Indices) -> None:
    """Set the intervals of the stem's nodes, once the stem is reversed.

    The moved nodes are linked in a ring, which will be cut open before `stem[0]`. Each later stem
    node's subtree becomes all of the ring except the old subtree of the node before it.
    """
    first, last = stem[0], chain.previous[stem[0]]
    for node in stem:
        old_first, old_last = chain.first[node], chain.last[node]
        chain.first[node], chain.last[node] = first, last
        first, last = chain.next[old_last], chain.previous[old_first]


@step
def move_in_chain(
    chain: Chain, drift: Floats, parent: Indices, stem: Indices, outer: int, change: float
) -> None:
    """Make `stem[0]` a child of `outer`, with all the old subtree of `stem[-1]` below it.

    Adds `change` to the potentials of the moved nodes. The caller then updates `parent`.
    """
    root, inner, top = len(parent) - 1, stem[0], stem[-1]
    first, last = chain.first[top], chain.last[top]
    before, after = chain.previous[first], chain.next[last]
    _link(chain, before, after)
    _replace_end(chain.first, parent, parent[top], first, after)
    _replace_end(chain.last, parent, parent[top], last, before)

    group = _shift_until_leader(chain, drift, first, last, change)
    has_leader = group != NO_GROUP
    if has_leader:
        _regroup(chain, drift, after, chain.group[before], root)
        while group != chain.group[last]:
            chain.offset[group] += change
            group = chain.next_group[group]
        chain.offset[group] += change

    _link(chain, last, first)
    _reverse_stem(chain, stem)
    new_last, following = chain.previous[inner], chain.next[outer]
    _link(chain, outer, inner)
    _link(chain, new_last, following)
    _replace_end(chain.last, parent, outer, outer, new_last)
    if has_leader:
        for seam in (as_index(outer), last, new_last):
            _regroup(chain, drift, chain.next[seam], chain.group[seam], root)
    else:
        _regroup(chain, drift, inner, chain.group[outer], following)
