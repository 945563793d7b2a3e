"""Routes for the mass that a stopped flow on a graph has left over, and the costs of its plan.

A search from every source would take longer than the solve. So the routes all pass through one
*hub* in each component, and two searches find them.
"""

import numpy as np

from otexact.basis.arcs import reversed_arcs
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.network import Network, components, pair_distances, paths_from
from otexact.engine.plan import NO_ARCS, Plan
from otexact.engine.problem import RouteLengths
from otexact.engine.staircase import monotone_plan


class Detours:
    """For a whole graph, whose rows and columns are its nodes."""

    def __init__(self, network: Network, route_lengths: RouteLengths) -> None:
        self._network, self._route_lengths = network, route_lengths
        self._to_hub = self._from_hub = np.full(len(network.rank), np.inf)

    def plan(self, supply: Floats, demand: Floats) -> Plan:
        """Move as much as can pass through the hubs."""
        if not (supply.any() and demand.any()):
            return NO_ARCS
        arcs, nodes = self._network.arcs, len(supply)
        component = components(arcs, nodes).astype(np.int64)
        heaviest_first = np.argsort(-(supply + demand))
        hubs = heaviest_first[np.unique(component[heaviest_first], return_index=True)[1]]
        self._to_hub = paths_from(reversed_arcs(arcs), nodes, hubs).distance
        self._from_hub = paths_from(arcs, nodes, hubs).distance

        sides = supply * (self._to_hub < np.inf), demand * (self._from_hub < np.inf)
        totals = [np.bincount(component, side)[component] for side in sides]
        movable, order = np.minimum(*totals), np.argsort(component, kind="stable")
        if not movable.any():
            return NO_ARCS
        sent, received = (
            np.divide(side, total, out=np.zeros(nodes), where=side > 0) * movable
            for side, total in zip(sides, totals, strict=True)
        )
        rows, columns, mass = monotone_plan(sent[order], received[order])
        plan = Plan(order[rows], order[columns], mass)
        # Rounding can spill a little mass into the next component.
        return plan.take(component[plan.rows] == component[plan.columns])

    def values(self, rows: Integers, columns: Integers) -> Floats:
        """The shortest distances or, if finding them would take too long, the routes' lengths."""
        distances = pair_distances(self._network, rows, columns, may_give_up=True)
        if distances is not None:
            return distances
        via_hub = self._to_hub[rows] + self._from_hub[columns]
        return np.minimum(self._route_lengths(rows, columns), via_hub)
