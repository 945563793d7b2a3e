"""Separable costs between grids, with shielding neighbourhoods (Schmitzer).

Schmitzer shows that a plan is optimal once it is optimal on the rectangles that its own arcs
enclose. Here the c-transform proves optimality instead, in linear time, so the neighbourhood
can be the thin rim of those rectangles: each arc with one end moved to the next pixel with mass.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.basis.arcs import (
    Arcs,
    empty_arcs,
    group_by_source,
    select,
    source_offsets,
)
from otexact.basis.potentials import Potentials, relative_to, slacks_of
from otexact.compiled.arrays import Floats, IndexMatrix, Integers
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint
from otexact.costs.base import Coarsening, Cost, Restriction
from otexact.costs.dense.cost import DenseCost
from otexact.costs.grid.cityblock import cityblock_network
from otexact.costs.grid.envelope import c_transform
from otexact.costs.grid.halving import Halving
from otexact.costs.grid.lattice import Lattice
from otexact.costs.network import Network
from otexact.costs.points.cost import CloudCost
from otexact.costs.points.metric import Metric
from otexact.costs.profile import Profile, Sampled

# Up to this size, Python takes much of each round, so a faster rising artificial cost saves time.
_MAX_NODES_FOR_FEW_ROUNDS = 2**13


class SeparableCost(Cost):
    """The squared Euclidean or cityblock distance between the nodes of two lattices."""

    def __init__(self, sources: Lattice, sinks: Lattice, is_cityblock: bool) -> None:
        self.sources, self.sinks, self.metric = sources, sinks, Metric(is_cityblock)
        self.shape = len(sources.pixels), len(sinks.pixels)
        long_axes = (np.array(sources.shape) > 1) | (np.array(sinks.shape) > 1)
        self.profile = Profile(
            Sampled(self),
            pixels=sources.size + sinks.size,
            is_monge=bool(long_axes.sum() <= 1),
            uses_shielding=True,
            has_network=is_cityblock,
            pools_points=True,
            artificial_cost_growth=4.0 if sum(self.shape) <= _MAX_NODES_FOR_FEW_ROUNDS else 2.0,
        )

    @cached_property
    def _between_points(self) -> CloudCost:
        return CloudCost(self.sources.points, self.sinks.points, self.metric)

    def values(self, rows: Integers, columns: Integers) -> Floats:
        return self._between_points.values(rows, columns)

    def rows(self, start: int, stop: int) -> Floats:
        return self._between_points.rows(start, stop)

    def cost_range(self) -> tuple[float, float]:
        return self._between_points.cost_range()

    def rough_potentials(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return self._between_points.rough_potentials(a, b)

    def _best(self, duals: Floats, of: Lattice, at: Lattice) -> tuple[Floats, Integers]:
        """The c-transform of `duals`, which belong to the lattice `of`, at the nodes of `at`.

        Also returns the node of `of` that attains each minimum.
        """
        checkpoint()
        image = of.to_pixels(-duals, np.inf)
        least, origins = c_transform(image, of.axes, at.axes, self.metric.is_cityblock)
        return least[at.pixels], of.node_at[origins[at.pixels]]

    def row_minima(self, v: Floats) -> Floats:
        return self._best(v, self.sinks, self.sources)[0]

    def column_minima(self, u: Floats) -> Floats:
        return self._best(u, self.sources, self.sinks)[0]

    def cheapest_partners(self) -> tuple[Integers, Integers]:
        _, columns = self._best(np.zeros(self.shape[1]), self.sinks, self.sources)
        _, rows = self._best(np.zeros(self.shape[0]), self.sources, self.sinks)
        return columns, rows

    def _best_arcs(self, u: Floats | None, v: Floats) -> Arcs:
        """The best arc of each row under `v`, and of each column under `u` or the rows' minima."""
        m, n = self.shape
        minima, best_columns = self._best(v, self.sinks, self.sources)
        _, best_rows = self._best(minima if u is None else u, self.sources, self.sinks)
        rows = np.concatenate((np.arange(m), best_rows))
        columns = np.concatenate((best_columns, np.arange(n)))
        return self.arcs(rows, columns)

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        return self.neighbours(self._best_arcs(None, v))

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        (m, n), rounded = self.shape, relative_to(potentials, 0)
        best = self._best_arcs(rounded[:m], -rounded[m : m + n])
        return select(best, slacks_of(potentials, best) < 0)

    def neighbours(self, arcs: Arcs) -> Arcs:
        checkpoint()
        m = self.shape[0]
        grouped = group_by_source(arcs, m)
        found = empty_arcs(len(arcs.cost) * (1 + 4 * len(self.sources.shape)))
        count = _move_ends(grouped, self.sources.adjacent, self.sinks.adjacent, found)
        found = select(found, slice(count))
        checkpoint()
        return found._replace(cost=self.values(found.source, found.sink - np.uint32(m)))

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        rows, columns = self.sources.along_curve(rows), self.sinks.along_curve(columns)
        sources, sinks = self.sources.at(rows), self.sinks.at(columns)
        if not self.metric.is_cityblock:
            sources, sinks = sources.cropped(), sinks.cropped()
        return Restriction(rows, columns, SeparableCost(sources, sinks, self.metric.is_cityblock))

    def stored(self, rows: Integers, columns: Integers) -> Restriction:
        points = self.sources.at(rows).points, self.sinks.at(columns).points
        matrix = CloudCost(*points, self.metric).rows(0, len(rows))
        return Restriction(rows, columns, DenseCost(matrix))

    def network(self) -> Network:
        return cityblock_network(self.sources, self.sinks)

    def grids(self) -> tuple[Lattice, Lattice] | None:
        return None if self.metric.is_cityblock else (self.sources, self.sinks)

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        sources, sinks = Halving(self.sources), Halving(self.sinks)
        coarse = SeparableCost(sources.coarse, sinks.coarse, self.metric.is_cityblock)

        def lift(u: Floats, v: Floats) -> Floats:
            return sinks.interpolate(coarse.column_minima(u))

        return Coarsening(sources.pool(a), sinks.pool(b), coarse, lift)


@kernel
def _move_ends(
    arcs: Arcs, next_to_source: IndexMatrix, next_to_sink: IndexMatrix, found: Arcs
) -> int:
    """List each of `arcs`, grouped by source, and its copies with one end moved, once each.

    The costs are left unset.
    """
    sources, count = len(next_to_source), 0
    start = source_offsets(arcs, sources)
    last_listed_for = np.full(len(next_to_sink), sources, np.uint32)

    def list_arc(count: int, source: int, column: int) -> int:
        if last_listed_for[column] == source:
            return count
        last_listed_for[column] = source
        found.source[count], found.sink[count] = source, sources + column
        return count + 1

    for source in range(sources):
        for arc in range(start[source], start[source + 1]):
            count = list_arc(count, source, arcs.sink[arc] - sources)
            for column in next_to_sink[arcs.sink[arc] - sources]:
                count = list_arc(count, source, column)
        for other in next_to_source[source]:
            for arc in range(start[other], start[other + 1]):
                count = list_arc(count, source, arcs.sink[arc] - sources)
    return count
