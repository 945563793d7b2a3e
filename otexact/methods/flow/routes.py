"""Split a flow on a forest into a plan from origins to destinations.

From the leaves up, each subtree hands on a list of the nodes that it leaves with a surplus, or of
those with a deficit. Where two lists of opposite signs meet, they are paired off. Each pair
exhausts a node, so the plan is a vertex.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.masses import ABSORBABLE
from otexact.basis.tree import Tree, root_of
from otexact.compiled.arrays import Flags, Floats, Integers, signed
from otexact.compiled.roles import kernel, step
from otexact.engine.plan import Plan

_END = -1
# What a subtraction leaves below this share of a node's supply is rounding.
_ROUNDING = 2.0**-46


class Passage(NamedTuple):
    """Per node: whether mass can go to its parent, or come from it, and whether any does."""

    can_go_up: Flags
    can_go_down: Flags
    is_idle: Flags
    #: Whether it takes all that reaches it. A tree's heaviest node does, to absorb the rounding.
    absorbs: Flags


class _Lists(NamedTuple):
    supply: Floats
    left: Floats  # per node: its surplus, or its deficit, that is not yet paired
    next: Integers
    first: Integers  # per subtree
    last: Integers


@step
def _append(lists: _Lists, owner: int, first: int, last: int) -> None:
    if lists.first[owner] == _END:
        lists.first[owner] = first
    else:
        lists.next[lists.last[owner]] = first
    lists.last[owner] = last


@step
def _take(lists: _Lists, node: int, amount: float) -> int:
    """Returns `node`, or the next one if nothing is left of it."""
    lists.left[node] -= amount
    return node if lists.left[node] > _ROUNDING * abs(lists.supply[node]) else lists.next[node]


@step
def _pair_lists(lists: _Lists, owner: int, first: int, last: int, plan: Plan, count: int) -> int:
    """Pair the list from `first` to `last` with that of `owner`, which keeps what is left."""
    held = lists.first[owner]
    while held != _END and first != _END and (lists.supply[held] > 0) != (lists.supply[first] > 0):
        amount = min(lists.left[held], lists.left[first])
        origin, destination = (held, first) if lists.supply[held] > 0 else (first, held)
        plan.rows[count], plan.columns[count], plan.mass[count] = origin, destination, amount
        held = _take(lists, held, amount)
        first = _take(lists, first, amount)
        count += 1
    lists.first[owner] = held
    if first != _END:
        _append(lists, owner, first, last)
    return count


@step
def _drop_rounding(lists: _Lists, owner: int) -> None:
    """Where the flow says that nothing passes, nodes keep what they can absorb."""
    node, lists.first[owner] = lists.first[owner], _END
    while node != _END:
        following, lists.next[node] = lists.next[node], _END
        if lists.left[node] > ABSORBABLE * abs(lists.supply[node]):
            _append(lists, owner, node, node)
        node = following


@kernel
def _pair_off(tree: Tree, supply: Floats, passage: Passage, plan: Plan) -> int:
    root, count = root_of(tree), 0
    ends = np.full(root, _END)
    lists = _Lists(supply, np.abs(supply), ends, ends.copy(), ends.copy())
    for at in range(root, 0, -1):
        node = signed(tree.order[at])
        parent = signed(tree.parent[node])
        if supply[node]:
            lists.left[node] = np.inf if passage.absorbs[node] else lists.left[node]
            count = _pair_lists(lists, node, node, node, plan, count)
        if passage.is_idle[node]:
            _drop_rounding(lists, node)
        first = lists.first[node]
        if (
            first != _END
            and (passage.can_go_up if supply[first] > 0 else passage.can_go_down)[node]
        ):
            count = _pair_lists(lists, parent, first, lists.last[node], plan, count)
    return count


def routes(tree: Tree, supply: Floats, passage: Passage) -> Plan:
    """A plan between nodes, leaves first. The tree must be refreshed."""
    rows, columns = np.empty((2, len(supply)), np.int64)
    plan = Plan(rows, columns, np.empty(len(supply)))
    return plan.take(slice(_pair_off(tree, supply, passage, plan)))
