"""Costs between clouds in few dimensions, priced through k-d trees."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, join
from otexact.basis.potentials import Potentials, in_one_float
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import map_on_threads, stop_if_abandoned
from otexact.costs.base import Coarsening, Restriction
from otexact.costs.clusters import pool, spatial_order
from otexact.costs.points import kdtree
from otexact.costs.points.cost import PointCost
from otexact.costs.points.metric import Metric, degree_of

#: Above this many axes a k-d tree prunes too little to beat a plain scan.
MOST_TREE_AXES = 5
# Below this size a guess from a coarser problem saves less than it takes.
_SMALLEST_COARSENED = 300
_POINTS_PER_TASK = 4096
# A search that visits more than this share of the arcs is slower than a plain scan.
_MOST_VISITED = 0.15


def point_cost(x: Floats, y: Floats, metric: Metric, threads: int = 1) -> PointCost:
    return (TreeCost if x.shape[1] <= MOST_TREE_AXES else PointCost)(x, y, metric, threads)


class TreeCost(PointCost):
    """Prices through k-d trees. `restrict` puts the points in the order that those need."""

    penalty_growth = 2.0

    def __init__(
        self, x: Floats, y: Floats, metric: Metric, threads: int = 1, *, is_ordered: bool = False
    ) -> None:
        super().__init__(x, y, metric, threads)
        self._is_ordered = is_ordered
        self.is_monge = is_ordered and x.shape[1] == 1 and degree_of(metric) >= 1

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        rows, columns = rows[_order_of(self.x[rows])], columns[_order_of(self.y[columns])]
        cost = TreeCost(self.x[rows], self.y[columns], self.metric, self.threads, is_ordered=True)
        return Restriction(rows, columns, cost)

    @cached_property
    def _sinks(self) -> _Index:
        return _Index(self.y, self.metric, self.threads, self._is_ordered)

    @cached_property
    def _sources(self) -> _Index:
        return _Index(self.x, self.metric, self.threads, self._is_ordered)

    def _arcs(self, rows: Integers, columns: Integers) -> Arcs:
        return arcs_between(rows, columns, self.values(rows, columns), len(self.x))

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        rows, columns = self._sinks.cheapest(self.x, v, per_row)
        by_row, u = self._arcs(rows, columns), np.full(len(self.x), np.inf)
        np.minimum.at(u, rows, by_row.cost - v[columns])
        columns, rows = self._sources.cheapest(self.y, u, 1)
        return join(by_row, self._arcs(rows, columns))

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        if not self._sinks.prunes_well:
            return super().price(potentials, per_row)
        (high, low), (m, n) = potentials, self.shape
        sources, sinks = Potentials(high[:m], low[:m]), Potentials(high[m : m + n], low[m : m + n])
        by_row = self._arcs(*self._sinks.search(self.x, sources, sinks, 0.0, per_row))
        if len(by_row.cost) == 0 or n < 2 * m:
            return by_row
        # With the signs changed, the sinks can ask as sources do.
        sinks, sources = (Potentials(-side.high, -side.low) for side in (sinks, sources))
        columns, rows = self._sources.search(self.y, sinks, sources, 0.0, 1)
        return join(by_row, self._arcs(rows, columns))

    def row_minima(self, v: Floats) -> Floats:
        rows, columns = self._sinks.cheapest(self.x, v, 1)
        return self.values(rows, columns) - v[columns]

    def column_minima(self, u: Floats) -> Floats:
        columns, rows = self._sources.cheapest(self.y, u, 1)
        return self.values(rows, columns) - u[rows]

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        m, n = self.shape
        if max(m, n) < _SMALLEST_COARSENED:
            return None
        x, y = self.x, self.y
        if 2 * m > n:
            a, x, _ = pool(x, a, np.arange(m))
        if 2 * n > m:
            b, y, _ = pool(y, b, np.arange(n))

        def lift(u: Floats, v: Floats) -> Floats:
            return TreeCost(x, self.y, self.metric, self.threads).column_minima(u)

        return Coarsening(a, b, TreeCost(x, y, self.metric, self.threads), lift)


def _order_of(points: Floats) -> Integers:
    if points.shape[1] == 1:
        return np.argsort(points[:, 0])
    return spatial_order(points, kdtree.LEAF)


class _Index:
    """A k-d tree over one side's points."""

    def __init__(self, points: Floats, metric: Metric, threads: int, is_ordered: bool) -> None:
        self._order = np.arange(len(points)) if is_ordered else _order_of(points)
        self._boxes = kdtree.build_boxes(points[self._order])
        self._metric, self._threads = metric, threads
        #: False once a search has visited so many leaves that a plain scan would be quicker,
        #: as it does where many arcs tie.
        self.prunes_well = True

    def cheapest(self, points: Floats, duals: Floats, wanted: int) -> tuple[Integers, Integers]:
        """For each point, the targets of least cost minus dual."""
        own = in_one_float(np.zeros(len(points)))
        return self.search(points, own, in_one_float(-duals), np.inf, wanted)

    def search(
        self, points: Floats, own: Potentials, targets: Potentials, limit: float, wanted: int
    ) -> tuple[Integers, Integers]:
        """The pairs (point, target) of each point's least slacks under `limit`."""
        targets = Potentials(targets.high[self._order], targets.low[self._order])
        planes = kdtree.fit_planes(self._boxes, targets.high)
        low_parts = float(np.abs(own.low).max() + np.abs(targets.low).max())
        found = np.empty((len(points), wanted), np.int64)

        def answer(part: slice) -> int:
            mine = Potentials(own.high[part], own.low[part])
            query = kdtree.Query(self._metric, points[part], mine, targets, limit, found[part])
            done, pauses = 0, -1
            while done < len(query.points):
                stop_if_abandoned()
                done = kdtree.search(query, self._boxes, planes, low_parts, done)
                pauses += 1
            return pauses

        parts = (slice(at, at + _POINTS_PER_TASK) for at in range(0, len(points), _POINTS_PER_TASK))
        visits = sum(map_on_threads(answer, parts, self._threads)) * kdtree.TARGETS_PER_CALL
        self.prunes_well &= visits < _MOST_VISITED * len(points) * len(self._order)
        askers, ranks = np.nonzero(found != kdtree.NOT_FOUND)
        return np.ascontiguousarray(askers), self._order[found[askers, ranks]]
