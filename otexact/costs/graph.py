"""The shortest-path distances of a sparse graph, in memory that follows its arcs."""

from __future__ import annotations

from typing import cast

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, join, reversed_arcs, select
from otexact.basis.potentials import Potentials, slacks_of
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.base import Restriction
from otexact.costs.dense.cost import RowCost
from otexact.costs.network import (
    Network,
    pair_distances,
    path_lengths,
    paths_from,
    shortest_of_each_pair,
)
from otexact.costs.profile import Profile, Sampled

# Each coarser network leaves out this share of the nodes, chosen at random. Affects only speed.
_LEFT_OUT = 0.75


def graph_cost(arcs: Arcs, nodes: int, is_directed: bool) -> GraphCost:
    """The cost between all the nodes of a graph with these arcs."""
    links = _distinct(join(arcs, reversed_arcs(arcs)), nodes)
    rank, everyone = np.random.default_rng(0).geometric(_LEFT_OUT, nodes) - 1, np.arange(nodes)
    arcs = _distinct(arcs, nodes) if is_directed else links
    return GraphCost(Network(arcs, links, rank, everyone, everyone))


def _distinct(arcs: Arcs, nodes: int) -> Arcs:
    return select(arcs, shortest_of_each_pair(arcs, nodes))


class GraphCost(RowCost):
    """Each row takes a search of the graph, so methods should use the `network` if they can."""

    def __init__(self, network: Network) -> None:
        self._network, self._nodes = network, len(network.rank)
        self.shape = len(network.sources), len(network.sinks)
        self.profile = Profile(Sampled(self), has_network=True, needs_path_search=True)

    def network(self) -> Network:
        return self._network

    def values(self, rows: Integers, columns: Integers) -> Floats:
        return cast(Floats, pair_distances(self._network, rows, columns))

    def submatrix(self, rows: Integers, columns: Integers) -> Floats:
        network, costs = self._network, np.empty((len(rows), len(columns)))
        for at, source in enumerate(network.sources[rows, None]):
            checkpoint()
            costs[at] = paths_from(network.arcs, self._nodes, source).distance[
                network.sinks[columns]
            ]
        return costs

    def row_minima(self, v: Floats) -> Floats:
        arcs, _, _, sources, sinks = self._network
        return paths_from(reversed_arcs(arcs), self._nodes, sinks, -v).distance[sources]

    def column_minima(self, u: Floats) -> Floats:
        arcs, _, _, sources, sinks = self._network
        return paths_from(arcs, self._nodes, sources, -u).distance[sinks]

    def cheapest_partners(self) -> tuple[Integers, Integers]:
        arcs, _, _, sources, sinks = self._network
        columns = self._nearest(reversed_arcs(arcs), sinks)[sources]
        return columns, self._nearest(arcs, sources)[sinks]

    def _nearest(self, arcs: Arcs, starts: Integers) -> Integers:
        """For each node, the index in `starts` of the start that is nearest to it."""
        place = np.zeros(self._nodes, np.int64)
        place[starts] = np.arange(len(starts))
        return place[paths_from(arcs, self._nodes, starts).origin]

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        whole = self._network
        part = whole._replace(sources=whole.sources[rows], sinks=whole.sinks[columns])
        return Restriction(rows, columns, GraphCost(part))

    def cost_range(self) -> tuple[float, float]:
        return 0.0, float(self._network.arcs.cost.sum())

    def priced_in_one_float(self) -> GraphCost:
        return _SearchPricedCost(self._network)


class _SearchPricedCost(GraphCost):
    """One search from all the sinks finds each source's best arc, and one more each sink's."""

    def _best(self, arcs: Arcs, starts: Integers, duals: Floats, ends: Integers) -> Arcs:
        """From each of `ends` to its best of `starts`, both by their indices."""
        checkpoint()
        paths, place = paths_from(arcs, self._nodes, starts, -duals), np.zeros(self._nodes, int)
        place[starts] = np.arange(len(starts))
        found = np.flatnonzero(paths.distance[ends] < np.inf)
        lengths = path_lengths(arcs, paths.via)[ends[found]]
        return arcs_between(found, place[paths.origin[ends[found]]], lengths, 0)

    def _best_arcs(self, u: Floats, v: Floats) -> Arcs:
        arcs, _, _, sources, sinks = self._network
        of_rows = self._best(reversed_arcs(arcs), sinks, v, sources)
        both = join(of_rows, reversed_arcs(self._best(arcs, sources, u, sinks)))
        return arcs_between(*both, len(u))

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        return self._best_arcs(np.nan_to_num(self.row_minima(v), posinf=0.0), v)

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        (m, n), rounded = self.shape, potentials.high
        best = self._best_arcs(rounded[:m], -rounded[m : m + n])
        return select(best, slacks_of(potentials, best) < 0)
