"""Move the marginals: optimise a forest's flows, link its pieces by violated arcs, and repeat.

A link carries no flow at first, so it never raises the objective. Pivots would make the same links,
but would then shift mass between pieces whose potentials are about to change anyway.
"""

import numpy as np

from otexact.basis.arcs import NO_ARC, Arcs
from otexact.basis.forest import leader_of
from otexact.basis.potentials import slack
from otexact.basis.tree import Tree, lay_out_again, refresh, root_of, sort_top_down
from otexact.compiled.arrays import Indices, as_index
from otexact.compiled.roles import builder, kernel, step
from otexact.engine.soft.forest import MOVED, optimise_flows
from otexact.engine.soft.marginals import Marginals

# After this many linkings, pivots gain more than a further one would. Affects only speed.
_MAX_LINKINGS = 6


@step
def _hang_by(tree: Tree, source: int, sink: int, cost: float) -> None:
    """Hang the sink's piece from the source, by reversing the path from the sink to the root."""
    node, parent = as_index(sink), as_index(source)
    while node != root_of(tree):
        above = tree.parent[node]
        tree.parent[node], tree.cost[node], cost = parent, cost, tree.cost[node]
        node, parent = above, node


@builder
def _best_links(tree: Tree, arcs: Arcs, tops: Indices, limit: float) -> Indices:
    """The arc of least slack under `limit` out of each piece and into each, the best first."""
    best, least = np.full(2 * len(tops), NO_ARC), np.full(2 * len(tops), limit)
    for arc in range(len(arcs.cost)):
        source, sink = arcs.source[arc], arcs.sink[arc]
        own = slack(tree.potentials, source, sink, arcs.cost[arc])
        if own < limit and tops[source] != tops[sink]:
            for at in (2 * tops[source], 2 * tops[sink] + 1):
                if own < least[at]:
                    best[at], least[at] = arc, own
    count = 0
    for at in range(len(best)):
        best[count], least[count] = best[at], least[at]
        count += best[count] != NO_ARC
    links = np.empty(count, np.uint32)
    for at, place in enumerate(np.argsort(least[:count])):
        links[at] = best[place]
    return links


@kernel
def link_pieces(tree: Tree, arcs: Arcs, limit: float) -> bool:
    """Link the pieces of a refreshed tree by arcs with less slack than `limit`, and sort it anew.

    Returns whether it made a link. Its flows and potentials are then out of date.
    """
    tops = np.empty(root_of(tree), np.uint32)
    for node in tree.order[1:]:
        tops[node] = node if tree.parent[node] == root_of(tree) else tops[tree.parent[node]]
    links = _best_links(tree, arcs, tops, limit)
    for arc in links:
        source, sink = arcs.source[arc], arcs.sink[arc]
        upper, lower = leader_of(tops, source), leader_of(tops, sink)
        if upper != lower:
            tops[lower] = upper
            _hang_by(tree, source, sink, arcs.cost[arc])
    sort_top_down(tree)
    return len(links) > 0


@kernel
def move_marginals(tree: Tree, marginals: Marginals, arcs: Arcs) -> int:
    """Returns what `optimise_flows` first found, unless there is an overflow.

    If that is SETTLED, the tree's potentials are unchanged. It needs a `refresh` before any pivot.
    """
    outcome = optimise_flows(tree, marginals)
    for _ in range(_MAX_LINKINGS):
        if outcome != MOVED:
            break
        refresh(tree)
        if not link_pieces(tree, arcs, 0.0):
            break
        outcome = max(outcome, optimise_flows(tree, marginals))
    lay_out_again(tree)
    return outcome
