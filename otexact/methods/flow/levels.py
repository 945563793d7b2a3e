"""A first spanning forest for a network, built from the optimal forest of a coarser network.

The coarser network keeps the nodes of positive rank. Every other node joins the *cluster* of the
nearest node that is kept. The shortest paths within the clusters, plus one arc for each arc of the
coarser forest, then span all the nodes.
"""

import numpy as np

from otexact.basis.arcs import Arcs, join, reversed_arcs, select
from otexact.compiled.arrays import Floats, Indices, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.network import paths_from, shortest_of_each_pair
from otexact.engine.budget import Budget
from otexact.methods.flow.simplex import Flow

# With fewer nodes, a coarser network saves nothing. Affects only speed.
_MIN_COARSENED_NODES = 500


def first_forest(
    links: Arcs, supply: Floats, rank: Integers, tops: Integers, budget: Budget
) -> Indices:
    """Each node's parent, in trees whose roots are `tops`.

    `links` holds every arc in both directions.
    """
    nodes = len(supply)
    checkpoint()
    if nodes < _MIN_COARSENED_NODES or len(links.cost) < 2 * nodes:
        return paths_from(links, nodes, tops).via
    stays = rank > 0
    stays[tops] = True
    distance, via, origin = paths_from(links, nodes, np.flatnonzero(stays))
    cluster, clusters = (stays.cumsum() - 1).astype(np.uint32)[origin], int(stays.sum())
    lengths = distance[links.source] + links.cost + distance[links.sink]
    between = Arcs(cluster[links.source], cluster[links.sink], lengths)
    shortest = shortest_of_each_pair(between, clusters)
    coarse_links, coarse_tops = select(between, shortest), cluster[tops].astype(np.int64)
    coarse_supply = np.bincount(cluster, supply).astype(np.float64)
    with budget.coarser_level():
        parent = first_forest(coarse_links, coarse_supply, rank[stays] - 1, coarse_tops, budget)
        coarse = Flow(coarse_links, coarse_supply, parent, coarse_tops)
        coarse.pivot(budget)
    checkpoint()
    crossings = shortest[coarse.tree.parent[coarse_links.source] == coarse_links.sink]
    forest = join(Arcs(np.arange(nodes, dtype=np.uint32), via, distance), select(links, crossings))
    return paths_from(join(forest, reversed_arcs(forest)), nodes, tops).via
