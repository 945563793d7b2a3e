"""Costs between clouds in few dimensions, priced through k-d trees."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, join, select
from otexact.basis.potentials import Potentials, slacks_of
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.base import Coarsening, Restriction
from otexact.costs.clusters import dimension_of, pool
from otexact.costs.dense.cost import RowCost, stored_if_small
from otexact.costs.points.cost import PointCost
from otexact.costs.points.index import Index, order_of
from otexact.costs.points.metric import Metric, degree_of
from otexact.costs.sampling import evenly

#: Above this many axes a k-d tree prunes too little to beat a plain scan.
MOST_TREE_AXES = 5
# Below this size a guess from a coarser problem saves less than it takes.
_SMALLEST_COARSENED = 300
# Under cityblock whole boxes of arcs tie. They are pruned only if an arc may undercut its
# potentials by this share of its cost, which is more than a bound rounds by.
_CITYBLOCK_LENIENCY = 2.0**-41
# Pooling blurs a cloud that has this many times the dimension of the other, such as a curve, by
# many of the other's points. So it stays this many times larger.
_THICKER, _THICK_RATIO = 1.4, 16
# A search that tries more than this share of the arcs is slower than a plain scan.
_MOST_TRIED = 0.6
# Of so many sources, about half are mutual neighbours by chance, and this share among near copies.
_SAMPLED, _MOSTLY_MUTUAL = 64, 0.9


class TreeCost(PointCost):
    """Prices through k-d trees. `restrict` puts the points in the order that those need."""

    penalty_growth = 4.0

    def __init__(
        self, x: Floats, y: Floats, metric: Metric, threads: int = 1, *, is_ordered: bool = False
    ) -> None:
        super().__init__(np.asarray(x, float), np.asarray(y, float), metric, threads)
        self.is_spatial, self._prunes_badly = is_ordered, False
        self._leniency = _CITYBLOCK_LENIENCY if metric.is_cityblock else 0.0
        self.is_monge = is_ordered and x.shape[1] == 1 and degree_of(metric) >= 1

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        is_whole = (len(rows), len(columns)) == self.shape
        if is_whole and self.axes > 1 and self.leaders() is not None:
            return Restriction(rows, columns, self)  # only what merging leaves needs an order
        rows, columns = rows[order_of(self.x[rows])], columns[order_of(self.y[columns])]
        cost = TreeCost(self.x[rows], self.y[columns], self.metric, self.threads, is_ordered=True)
        return Restriction(rows, columns, cost)

    @cached_property
    def _sinks(self) -> Index:
        return Index(self.y, self.metric, self.threads, self.is_spatial)

    @cached_property
    def _sources(self) -> Index:
        return Index(self.x, self.metric, self.threads, self.is_spatial)

    def _arcs(self, rows: Integers, columns: Integers) -> Arcs:
        return arcs_between(rows, columns, self.values(rows, columns), len(self.x))

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        rows, columns = self._sinks.cheapest(self._sources, v, per_row, self._leniency)
        by_row, u = self._arcs(rows, columns), np.full(len(self.x), np.inf)
        np.minimum.at(u, rows, by_row.cost - v[columns])
        columns, rows = self._sources.cheapest(self._sinks, u, 1, self._leniency)
        return join(by_row, self._arcs(rows, columns))

    @cached_property
    def _scanned(self) -> RowCost:
        return stored_if_small(PointCost(self.x, self.y, self.metric, self.threads))

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        if self._prunes_badly:
            return self._scanned.price(potentials, per_row)
        (high, low), (m, n), leniency = potentials, self.shape, self._leniency
        sources, sinks = Potentials(high[:m], low[:m]), Potentials(high[m : m + n], low[m : m + n])
        rows, columns = self._sinks.search(self._sources, (sources, sinks), 0.0, per_row, leniency)
        found, self._prunes_badly = self._arcs(rows, columns), self._sinks.share_tried > _MOST_TRIED
        if len(rows) and n >= 2 * m:
            # With the signs changed, the sinks can ask as sources do.
            sinks, sources = (Potentials(-side.high, -side.low) for side in (sinks, sources))
            columns, rows = self._sources.search(self._sinks, (sinks, sources), 0.0, 1, leniency)
            found = join(found, self._arcs(rows, columns))
        # The search's costs can differ from these in the last bit.
        return select(found, slacks_of(potentials, found) < 0)

    def row_minima(self, v: Floats) -> Floats:
        rows, columns = self._sinks.cheapest(self._sources, v, 1)
        return self.values(rows, columns) - v[columns]

    def column_minima(self, u: Floats) -> Floats:
        columns, rows = self._sources.cheapest(self._sinks, u, 1)
        return self.values(rows, columns) - u[rows]

    def cheapest_ends(self) -> tuple[Integers, Integers]:
        _, columns = self._sinks.cheapest(self._sources, np.zeros(len(self.y)), 1)
        _, rows = self._sources.cheapest(self._sinks, np.zeros(len(self.x)), 1)
        return columns, rows

    def _are_near_copies(self, a: Floats, b: Floats) -> bool:
        """Whether a sample of the sources are each the nearest to their nearest sink, and have its
        mass. Zero potentials are then a better guess than any that pooling gives."""
        if len(a) != len(b):
            return False
        rows, zeros = np.sort(evenly(len(a), _SAMPLED)), np.zeros(len(a))
        _, columns = self._sinks.cheapest(Index(self.x[rows], self.metric, 1, True), zeros, 1)
        if not np.isclose(a[rows], b[columns], rtol=1e-3, atol=0).mean() > _MOSTLY_MUTUAL:
            return False
        _, back = self._sources.cheapest(Index(self.y[columns], self.metric, 1, True), zeros, 1)
        return bool((back == rows).mean() > _MOSTLY_MUTUAL)

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        m, n = self.shape
        if max(m, n) < _SMALLEST_COARSENED or self._are_near_copies(a, b):
            return None
        x, y = self.x, self.y
        ratio = _balanced_ratio(x, y)
        if 2 * m > n * ratio:
            a, x, _ = pool(x, a, np.arange(m))
        if 2 * n * ratio > m:
            b, y, _ = pool(y, b, np.arange(n))
        coarse = TreeCost(x, y, self.metric, self.threads)

        def lift(u: Floats, v: Floats) -> Floats:
            columns, rows = coarse._sources.cheapest(self._sinks, u, 1, self._leniency)
            return PointCost(x, self.y, self.metric).values(rows, columns) - u[rows]

        return Coarsening(a, b, coarse, lift)


def _balanced_ratio(x: Floats, y: Floats) -> float:
    """How many sources a coarser problem should have for each sink."""
    of_x, of_y = dimension_of(x), dimension_of(y)
    if of_x > _THICKER * of_y > 0:
        return _THICK_RATIO
    return 1 / _THICK_RATIO if of_y > _THICKER * of_x > 0 else 1.0
