"""A first spanning forest for a network, built from the optimal forest of a coarser network.

The coarser network keeps the nodes of positive rank. Every other node joins the *cluster* of the
nearest node that is kept. The shortest paths within the clusters, plus one arc for each arc of the
coarser forest, then span all the nodes.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs, join, reversed_arcs, select
from otexact.basis.tree import Tree
from otexact.compiled.arrays import Floats, Indices, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.network import components, paths_from, shortest_of_each_pair
from otexact.costs.sampling import even_sample
from otexact.engine.budget import Budget
from otexact.methods.flow.simplex import Flow

# These affect only speed.
# With fewer nodes, a coarser network saves nothing.
_MIN_COARSENED_NODES = 500
# Nor does one that keeps more than this share of the arcs, as in a graph with no geometry.
_MAX_KEPT_SHARE = 0.5
# A graph has hubs if its mean squared degree is this many times the square of its mean degree.
_MIN_HUB_SKEW = 2.0
# Without hubs or geometry, artificial arcs cost these shares of a typical arc in turn.
_ARTIFICIAL_SHARES = (0.5, 3.0)
_SAMPLED_ARCS = 255
# Pivots are dear in such a graph, so it pays to search larger blocks of arcs for each.
_WIDE_BLOCK_SHARE = 1.0


class _Crossings(NamedTuple):
    """The shortest way from each cluster to each neighbouring one."""

    #: Between the clusters.
    coarse: Arcs
    #: For each of those, the arc between nodes that it stands for.
    fine: Arcs


def _crossings(arcs: Arcs, cluster: Indices, distance: Floats) -> _Crossings:
    lengths = distance.take(arcs.source) + arcs.cost + distance.take(arcs.sink)
    between = Arcs(cluster.take(arcs.source), cluster.take(arcs.sink), lengths)
    shortest = shortest_of_each_pair(between, int(cluster.max()) + 1)
    return _Crossings(select(between, shortest), select(arcs, shortest))


def _used_by(tree: Tree, crossings: _Crossings) -> tuple[Integers, Arcs]:
    """The crossings that run as the tree's flow does, and the child at each."""
    tails, heads, _ = crossings.coarse
    rises = (tree.parent[tails] == heads) & (tree.flow[tails] >= 0)
    used = np.flatnonzero(rises | (tree.parent[heads] == tails) & (tree.flow[heads] < 0))
    return np.where(rises[used], tails[used], heads[used]), select(crossings.fine, used)


def _without_geometry(
    arcs: Arcs, links: Arcs, supply: Floats, tops: Integers, budget: Budget
) -> Indices:
    """Hang every node from its top by an artificial arc, and pivot while those grow dearer.

    The subtrees then stay small, and their pivots cheap. With hubs, they are small anyway.
    """
    nodes, degrees = len(supply), np.bincount(links.source)
    if degrees @ degrees * nodes > _MIN_HUB_SKEW * len(links.cost) ** 2:
        return paths_from(links, nodes, tops).via
    component, top_of = components(links, nodes), np.empty(nodes, np.uint32)
    top_of[component[tops]] = tops
    flow = Flow(empty_arcs(0), supply, top_of[component], tops)
    typical = np.median(links.cost[even_sample(len(links.cost), _SAMPLED_ARCS)])
    for artificial in typical * np.array(_ARTIFICIAL_SHARES):
        # A longer arc would be dearer than the way through the top.
        flow.arcs = select(arcs, arcs.cost < 2 * artificial)
        flow.orient(flow.tree.flow, artificial)
        flow.pivot(budget, _WIDE_BLOCK_SHARE)
    parent, lengths = flow.tree.parent, np.minimum(*flow.lengths())
    if not (lengths == np.inf)[parent < nodes].any():
        return parent[:-1]
    # Some artificial arcs are left. Keep the others, and join the parts by shortest paths.
    is_kept = (parent[links.source] == links.sink) | (parent[links.sink] == links.source)
    return paths_from(links._replace(cost=~is_kept * links.cost), nodes, tops).via


def first_forest(
    arcs: Arcs, links: Arcs, supply: Floats, rank: Integers, tops: Integers, budget: Budget
) -> Indices:
    """Each node's parent, in trees whose roots are `tops`.

    `links` holds every arc in both directions. It is the same object as `arcs` if those do too.
    """
    nodes = len(supply)
    checkpoint()
    if nodes < _MIN_COARSENED_NODES or len(links.cost) < 2 * nodes:
        return paths_from(links, nodes, tops).via
    stays = rank > 0
    stays[tops] = True
    distance, via, origin = paths_from(links, nodes, np.flatnonzero(stays))
    cluster = (stays.cumsum() - 1).astype(np.uint32)[origin]
    by_links = _crossings(links, cluster, distance)
    if len(by_links.coarse.cost) > _MAX_KEPT_SHARE * len(links.cost):
        return _without_geometry(arcs, links, supply, tops, budget)
    by_arcs = by_links if arcs is links else _crossings(arcs, cluster, distance)
    coarse_supply = np.bincount(cluster, supply).astype(np.float64)
    coarse_tops = cluster[tops].astype(np.int64)
    with budget.coarser_level():
        parent = first_forest(
            by_arcs.coarse, by_links.coarse, coarse_supply, rank[stays] - 1, coarse_tops, budget
        )
        coarse = Flow(by_arcs.coarse, coarse_supply, parent, coarse_tops)
        coarse.pivot(budget)
    checkpoint()
    served, forest = _used_by(coarse.tree, by_arcs)
    if arcs is not links:
        # Where the coarse flow runs against all the arcs, it is on an artificial one.
        children, others = _used_by(coarse.tree, by_links)
        forest = join(forest, select(others, ~np.isin(children, served)))
    forest = join(Arcs(np.arange(nodes, dtype=np.uint32), via, distance), forest)
    return paths_from(join(forest, reversed_arcs(forest)), nodes, tops).via
