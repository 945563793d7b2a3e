"""Euclidean costs between large clouds in many dimensions, priced by a few matrix products.

A scan of a row finds its cheapest arcs, which are cached, and a lower bound on all its other arcs.
Later pricing scans only the rows and columns whose potentials have risen above their bounds. A
cached arc gets its exact cost once its own bound is violated, and whatever low precision leaves
undecided is priced in float64.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs, group_by_source, join, reversed_arcs, select
from otexact.basis.potentials import Potentials
from otexact.basis.rows import rows_from
from otexact.compiled.arrays import Floats, Integers, as_integers
from otexact.costs.base import Coarsening, Cost
from otexact.costs.bounds import ROUNDING_SHARE, cheapest_shift, rounded_up, upper_duals
from otexact.costs.clusters import POOL_SIZE, subsample
from otexact.costs.points.cached_arcs import CachedArcs
from otexact.costs.points.candidate_search import CandidateSearch, Effort, Nodes, numbered
from otexact.costs.points.cost import CloudCost, StoredCloudCost
from otexact.costs.points.metric import pair_costs
from otexact.costs.points.precision import ScanPrecision, choose_precision
from otexact.costs.points.product_scan import CheapestArcs
from otexact.costs.profile import Profile, Sampled
from otexact.costs.sampling import even_sample
from otexact.costs.sparse import SparseCost

SOURCES = 0
SINKS = 1

# The rest affect only speed.
# How many arcs a scan keeps for a row, at most for a column, and when it seeks only a minimum.
_KEPT_PER_ROW = 40
_KEPT_PER_COLUMN = 96
_KEPT_FOR_MINIMUM = 16
# A sink that is on no row's shortlist gets this many arcs of its own.
_KEPT_FOR_UNLISTED = 4
# A sink's guessed potential is the mean of this many best values, which is steadier than the best.
_AVERAGED_ARCS = 4
# A subsample keeps the mass near each of this many points of the other cloud.
_LANDMARKS = 128
# A coarser problem with at most this many arcs is solved on its matrix.
_MAX_STORED_ENTRIES = 2**20
# While more than this share of the rows have violated cached arcs, there is no new scan.
_MAX_VIOLATED_SHARE = 0.02
# A scan that would cover more than this share of the arcs covers them all, and renews every bound.
_MAX_RESCANNED_SHARE = 0.7


class ProductCost(CloudCost):
    """The cost between the sources and the sinks of `search` that `indices` lists."""

    def __init__(
        self, search: CandidateSearch, indices: tuple[Integers, Integers], threads: int
    ) -> None:
        self._search, self._indices = search, indices
        self.metric, self.threads = search.metric, threads
        self.shape, self.dims = (len(indices[0]), len(indices[1])), search.points[0].shape[1]
        self.profile = Profile(Sampled(self), pools_points=True)
        #: An arc that is not cached costs at least the sum of the `_bounds` of its two ends.
        self._cached = CachedArcs()
        self._bounds = np.full(self.shape[0], -np.inf), np.zeros(self.shape[1])
        self._precision: ScanPrecision | None = None

    def _cloud(self, side: int) -> Floats:
        whole, indices = self._search.points[side], self._indices[side]
        return whole if len(indices) == len(whole) else whole[indices]

    @cached_property
    def x(self) -> Floats:  # type: ignore[override]
        return self._cloud(SOURCES)

    @cached_property
    def y(self) -> Floats:  # type: ignore[override]
        return self._cloud(SINKS)

    def values(self, rows: Integers, columns: Integers) -> Floats:
        ends = self._indices[0][as_integers(rows)], self._indices[1][as_integers(columns)]
        return pair_costs(self.metric, *self._search.points, *ends)

    def between(self, rows: Integers, columns: Integers) -> ProductCost:
        indices = self._indices[0][rows], self._indices[1][columns]
        return ProductCost(self._search, indices, self.threads)

    def _in_float64(self, rows: Integers, columns: Integers) -> CloudCost:
        part = self.between(rows, columns)
        return CloudCost(part.x, part.y, self.metric, self.threads)

    def _cheapest_arcs(
        self,
        side: int,
        chosen: Integers,
        duals: Floats,
        wanted: int,
        exact: int,
        limits: Floats | None = None,
    ) -> CheapestArcs:
        """Arcs from the `chosen` nodes of one side. Rough products keep more than `wanted`."""
        nodes = numbered(self._indices[0]), numbered(self._indices[1], self.shape[0])
        own, targets = nodes[side], nodes[1 - side]
        if self._precision is None:
            self._precision = choose_precision(
                self._search, side, own.points, targets.points, duals
            )
        dtype, widening = self._precision
        effort = Effort(dtype, wanted if wanted <= exact else int(widening * wanted), exact)
        queries = Nodes(own.points[chosen], own.labels[chosen])
        return self._search.cheapest_arcs(side, queries, targets, duals, effort, limits)

    def _costs_of(self, arcs: Arcs) -> Floats:
        """In either direction."""
        sources, sinks = np.minimum(*arcs[:2]), np.maximum(*arcs[:2])
        return self.values(sources, sinks - self.shape[0])

    def _minima(self, side: int, duals: Floats) -> Floats:
        found = self._cheapest_arcs(
            side, np.arange(self.shape[side]), rounded_up(duals), _KEPT_FOR_MINIMUM, 1
        )
        (best, rest, _), unknown = found, np.full(self.shape[side], np.inf)
        by_node = np.append(unknown, duals) if side == SOURCES else np.append(duals, unknown)
        by_node[best.source] = best.cost - by_node[best.sink]
        rivals = select(rest, rest.cost - by_node[rest.sink] < by_node[rest.source])
        np.minimum.at(by_node, rivals.source, self._costs_of(rivals) - by_node[rivals.sink])
        minima = np.split(by_node, [self.shape[0]])[side]
        if len(undecided := np.flatnonzero(minima > found.bound)):
            others = np.arange(len(duals))
            minima[undecided] = (
                self._in_float64(undecided, others).row_minima(duals)
                if side == SOURCES
                else self._in_float64(others, undecided).column_minima(duals)
            )
        return minima

    def row_minima(self, v: Floats) -> Floats:
        return self._minima(SOURCES, v)

    def column_minima(self, u: Floats) -> Floats:
        return self._minima(SINKS, u)

    def _scan_rows(self, rows: Integers, v: Floats, exact: int) -> None:
        best, rest, bound = self._cheapest_arcs(SOURCES, rows, v, _KEPT_PER_ROW, exact)
        self._bounds[SOURCES][rows] = bound
        self._cached.add(best, rest)

    def _scan_columns(
        self, columns: Integers, u: Floats, wanted: int, exact: int, limits: Floats | None = None
    ) -> Floats:
        best, rest, bound = self._cheapest_arcs(SINKS, columns, u, wanted, exact, limits)
        self._cached.add(reversed_arcs(best), reversed_arcs(rest))
        return bound

    def _as_sparse(self, arcs: Arcs) -> SparseCost:
        rows, sinks, costs = group_by_source(arcs, self.shape[0])
        columns = sinks.astype(np.int64) - self.shape[0]
        return SparseCost(
            self.shape, rows_from(self.shape[0], rows.astype(np.int64), columns, costs)
        )

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        m, n = self.shape
        self._bounds = np.empty(m), rounded_up(v)
        self._cached = CachedArcs()
        self._scan_rows(np.arange(m), self._bounds[SINKS], per_row)
        offers = np.bincount(self._cached.exact.sink, minlength=m + n)[m:]
        if len(unlisted := np.flatnonzero(offers == 0)):
            u = self._as_sparse(self._cached.exact).row_minima(v)
            self._scan_columns(unlisted, u, _KEPT_FOR_UNLISTED, _KEPT_FOR_UNLISTED)
        return self._as_sparse(self._cached.exact).shortlist(v, per_row)

    def _violated(self, potentials: Potentials, per_row: int) -> Arcs:
        violated = self._cached.violated(potentials, self._costs_of)
        return self._as_sparse(violated).price(potentials, per_row)

    def _rescan(self, u: Floats, v: Floats) -> None:
        """Scan the rows and columns whose bounds are below `u` and `v`, and raise those bounds."""
        row_bounds, column_bounds = self._bounds
        rises = v - column_bounds
        shift = cheapest_shift(row_bounds - u, rises)
        row_bounds, columns = row_bounds - shift, np.flatnonzero(rises > shift)
        is_stale = row_bounds < u + ROUNDING_SHARE * (np.abs(row_bounds) + abs(shift))
        if is_stale.mean() + len(columns) / len(v) > _MAX_RESCANNED_SHARE:
            is_stale[:], columns = True, columns[:0]
        row_bounds[is_stale] = -np.inf
        self._bounds = row_bounds, v.copy()
        self._cached.drop_sources(is_stale)
        if len(columns):
            # A bound that is far above its row's potential would make the scan keep too many arcs.
            margin = np.median((row_bounds - u)[~is_stale]) if not is_stale.all() else 0.0
            np.minimum(row_bounds, u + margin, out=row_bounds)
            bound = self._scan_columns(columns, row_bounds, _KEPT_PER_COLUMN, 0, v[columns])
            self._bounds[SINKS][columns] = bound
        if is_stale.any():
            self._scan_rows(np.flatnonzero(is_stale), v, 0)

    def _price_exactly(
        self, rows: Integers, columns: Integers, potentials: Potentials, per_row: int
    ) -> Arcs:
        if not (len(rows) and len(columns)):
            return empty_arcs(0)
        nodes = np.concatenate((rows, self.shape[0] + columns)).astype(np.uint32)
        own = Potentials(potentials.high[nodes], potentials.low[nodes])
        found = self._in_float64(rows, columns).price(own, per_row)
        return Arcs(nodes[found.source], nodes[found.sink], found.cost)

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        (m, n), violated = self.shape, self._violated(potentials, per_row)
        if len(np.unique(violated.source)) > _MAX_VIOLATED_SHARE * m:
            return violated
        u, v = upper_duals(potentials, m, n)
        self._rescan(u, v)
        if len((violated := self._violated(potentials, per_row)).cost):
            return violated
        rows, columns = map(np.flatnonzero, (self._bounds[SOURCES] < u, self._bounds[SINKS] < v))
        return join(
            self._price_exactly(rows, np.arange(n), potentials, per_row),
            self._price_exactly(np.arange(m), columns, potentials, per_row),
        )

    def _subsample(self, side: int, mass: Floats) -> tuple[Integers, Floats]:
        """A subsample of one side that keeps the mass near each landmark, and so that of each
        cluster."""
        others = self._indices[1 - side]
        landmarks = others[even_sample(len(others), _LANDMARKS)]
        own, zeros = numbered(self._indices[side]), np.zeros(len(landmarks))
        effort = Effort(np.int8, wanted=1, exact=0)
        nearest = self._search.cheapest_arcs(side, own, numbered(landmarks), zeros, effort).bounded
        order = np.lexsort((nearest.cost, nearest.sink))
        return subsample(mass, order, max(len(mass) // POOL_SIZE, 1))

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        m, n = self.shape
        rows, a = self._subsample(SOURCES, a) if 2 * m > n else (np.arange(m), a)
        columns, b = self._subsample(SINKS, b) if 2 * n > m else (np.arange(n), b)
        coarse: Cost = self.between(rows, columns)
        if len(rows) * len(columns) <= _MAX_STORED_ENTRIES:
            coarse = StoredCloudCost(self._in_float64(rows, columns))

        def lift(u: Floats, v: Floats) -> Floats:
            sinks, sources, costs = (
                self.between(rows, np.arange(n))
                ._cheapest_arcs(SINKS, np.arange(n), u, _AVERAGED_ARCS, _AVERAGED_ARCS)
                .exact
            )
            columns = sinks - len(rows)
            return np.bincount(columns, costs - u[sources]) / np.bincount(columns)

        return Coarsening(a, b, coarse, lift)
