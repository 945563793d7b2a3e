"""How an optimal plan with soft marginals changes with its costs, weights and prices.

Its arcs stay tight, so a change in their costs changes the potentials along the paths of its
forest. That changes the nodes' masses. Each piece of the forest shifts its potentials until it
balances again, and an arc then carries the excess of the subtree below it.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import grouped
from otexact.compiled.arrays import Flags, Floats, Indices, Integers, signed
from otexact.compiled.roles import kernel
from otexact.engine.penalty import KL, Penalty
from otexact.engine.plan import Plan

_NO_NODE = -1


class Sensitivity(NamedTuple):
    """The nodes have *places* in an order in which each subtree is a range. A node's *excess* is
    its mass, negated for a sink."""

    # For each arc:
    cost: Floats
    sign: Floats  # 1 if its lower end is a source, -1 if a sink, and 0 if it is not used
    first: Integers  # the places of the subtree below it
    stop: Integers
    # For each node, sources first:
    place: Integers
    by_weight: Floats  # the derivative of its excess
    by_price: Floats
    # For each place:
    softness: Floats  # how fast the excess falls as the potential rises
    piece: Integers
    share: Floats  # of its piece's softness


class _DepthFirst(NamedTuple):
    place: Integers
    stop: Integers
    parent: Integers
    top: Integers


@kernel
def _walk_depth_first(tails: Indices, heads: Indices, walk: _DepthFirst) -> None:
    """Each arc is listed in both directions. `walk` begins full of _NO_NODE."""
    (place, stop, parent, top), count = walk, 0
    links = grouped(tails, len(place))
    next_link = links.start.copy()
    for start in range(len(place)):
        node = start if place[start] == _NO_NODE else _NO_NODE
        while node != _NO_NODE:
            if place[node] == _NO_NODE:
                place[node], top[node], count = count, start, count + 1
            if next_link[node] == links.start[node + 1]:
                stop[node], node = count, parent[node]
                continue
            other = signed(heads[links.members[next_link[node]]])
            next_link[node] += 1
            if place[other] == _NO_NODE:
                parent[other], node = node, other


def sensitivity_of(
    penalty: Penalty, plan: Plan, is_used: Flags, weights: Floats, duals: Floats, sources: int
) -> Sensitivity:
    """`weights` and `duals` are those of the sources and then of the sinks. The plan may be several
    side by side. Its arcs that `is_used` flags are tight, and form a forest."""
    nodes = len(weights)
    source, sink = plan.rows, plan.columns + sources
    ends = np.stack((source[is_used], sink[is_used])).astype(np.uint32)
    walk = _DepthFirst(*np.full((4, nodes), _NO_NODE))
    _walk_depth_first(ends.ravel(), ends[::-1].ravel(), walk)
    sign = is_used * (1.0 * (walk.parent[source] == sink) - (walk.parent[sink] == source))
    lower = np.where(sign > 0, source, sink)

    sizes, mass = (sources, nodes - sources), np.append(*plan.marginals(sources, nodes - sources))
    rates, sides = 1 / np.repeat(penalty.prices, sizes), np.repeat((1.0, -1.0), sizes)
    is_linked = np.bincount(ends.ravel(), minlength=nodes) > 0
    duals = np.where(is_linked, duals, 0.0)
    softness = rates * (mass if penalty.kind == KL else is_linked)
    by_weight = is_linked * (np.exp(-rates * duals) if penalty.kind == KL else 1.0)
    of_piece, order = np.bincount(walk.top, softness)[walk.top], np.argsort(walk.place)
    return Sensitivity(
        cost=np.where(is_used, duals[source] + duals[sink], 0.0),
        sign=sign,
        first=walk.place[lower],
        stop=walk.stop[lower],
        place=walk.place,
        by_weight=sides * by_weight,
        by_price=sides * softness * rates * duals,
        softness=softness[order],
        piece=walk.top[order],
        share=(softness / np.where(of_piece > 0, of_piece, 1.0))[order],
    )
