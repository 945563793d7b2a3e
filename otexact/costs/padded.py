"""A cost with a spare source, a spare sink or both, which take up mass that is not to move."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, group_by_source, join, reversed_arcs, select
from otexact.basis.potentials import Potentials, slacks_of
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.base import Coarsening, Cost, Restriction
from otexact.costs.duplicates import Leaders
from otexact.costs.network import Network
from otexact.lazy import scipy


class Spares(NamedTuple):
    """The costs of the spares' arcs. Where there is no such spare, they are empty."""

    to_sink: Floats  # per source
    from_source: Floats  # per sink
    between: float = np.inf

    def at(self, rows: Integers, columns: Integers) -> Spares:
        to_sink, from_source, between = self
        to_sink = to_sink[rows] if len(to_sink) else to_sink
        return Spares(to_sink, from_source[columns] if len(from_source) else from_source, between)


class PaddedCost(Cost):
    """The spares come last."""

    def __init__(self, inner: Cost, spares: Spares) -> None:
        self._inner, self._spares = inner, spares
        (m, n), (to_sink, from_source, between) = inner.shape, spares
        self._spare_source, spare_sink = min(len(from_source), 1), min(len(to_sink), 1)
        self.shape = m + self._spare_source, n + spare_sink
        self.is_sparse, self.is_spatial = inner.is_sparse, inner.is_spatial
        self.penalty_growth = inner.penalty_growth
        self.shields, self.is_searched = inner.shields, inner.is_searched
        self._last_column = np.append(to_sink, between)[: self.shape[0] * spare_sink]
        rows = np.append(np.arange(len(self._last_column)), np.full(len(from_source), m))
        columns = np.append(np.full(len(self._last_column), n), np.arange(len(from_source)))
        arcs = arcs_between(rows, columns, np.append(self._last_column, from_source), self.shape[0])
        self._spare_arcs = select(arcs, arcs.cost < np.inf)

    def _renumbered(self, arcs: Arcs) -> Arcs:
        return arcs._replace(sink=arcs.sink + np.uint32(self._spare_source))

    def values(self, rows: Integers, columns: Integers) -> Floats:
        (m, n), costs = self._inner.shape, np.empty(len(rows))
        to_sink, from_source = columns == n, (rows == m) & (columns < n)
        costs[to_sink] = self._last_column[rows[to_sink]]
        costs[from_source] = self._spares.from_source[columns[from_source]]
        is_real = ~(to_sink | from_source)
        costs[is_real] = self._inner.values(rows[is_real], columns[is_real])
        return costs

    def rows(self, start: int, stop: int) -> Floats:
        (m, n), costs = self._inner.shape, np.empty((stop - start, self.shape[1]))
        if start < m:
            costs[: m - start, :n] = self._inner.rows(start, min(stop, m))
        if stop > m:
            costs[-1, :n] = self._spares.from_source
        if self.shape[1] > n:
            costs[:, n] = self._last_column[start:stop]
        return costs

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        real = self._inner.shortlist(v[: self._inner.shape[1]], per_row)
        return join(self._renumbered(real), self._spare_arcs)

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        (m, n), first_sink = self._inner.shape, self.shape[0]
        real = Potentials(
            *(np.concatenate((x[:m], x[first_sink : first_sink + n])) for x in potentials)
        )
        spare = select(self._spare_arcs, slacks_of(potentials, self._spare_arcs) < 0)
        return join(self._renumbered(self._inner.price(real, per_row)), spare)

    def neighbours(self, arcs: Arcs) -> Arcs:
        m, n = self._inner.shape
        real = select(arcs, (arcs.source < m) & (arcs.sink < self.shape[0] + n))
        real = real._replace(sink=real.sink - np.uint32(self._spare_source))
        return join(self._renumbered(self._inner.neighbours(real)), self._spare_arcs)

    def row_minima(self, v: Floats) -> Floats:
        minima, spare = np.full(self.shape[0], np.inf), self._spare_arcs
        minima[: self._inner.shape[0]] = self._inner.row_minima(v[: self._inner.shape[1]])
        np.minimum.at(minima, spare.source, spare.cost - v[spare.sink - self.shape[0]])
        return minima

    def column_minima(self, u: Floats) -> Floats:
        minima, spare = np.full(self.shape[1], np.inf), self._spare_arcs
        minima[: self._inner.shape[1]] = self._inner.column_minima(u[: self._inner.shape[0]])
        np.minimum.at(minima, spare.sink - self.shape[0], spare.cost - u[spare.source])
        return minima

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        """The spares must be among `rows` and `columns`."""
        m, n = self._inner.shape
        real = self._inner.restrict(rows[rows < m], columns[columns < n])
        rows = np.append(real.rows, rows[rows == m])
        columns = np.append(real.columns, columns[columns == n])
        cost = PaddedCost(real.cost, self._spares.at(real.rows, real.columns))
        return Restriction(rows, columns, cost)

    def admissible(self) -> scipy.sparse.csr_array | None:
        if (real := self._inner.admissible()) is None:
            return None
        real, spare = real.tocoo(), self._spare_arcs
        rows = np.concatenate((real.row, spare.source))
        columns = np.concatenate((real.col, spare.sink - self.shape[0]))
        return scipy.sparse.csr_array((np.ones(len(rows), np.bool_), (rows, columns)), self.shape)

    def leaders(self) -> Leaders | None:
        """Equal nodes must have equal arcs to the spares."""
        if (real := self._inner.leaders()) is None:
            return None
        if not all(map(np.array_equal, self._spares.at(*real)[:2], self._spares[:2])):
            return None
        m, n = self._inner.shape
        return np.append(real[0], m)[: self.shape[0]], np.append(real[1], n)[: self.shape[1]]

    def network(self) -> Network | None:
        """The spares are two more nodes. A path could lead from one to the other, so there is
        none unless their own arc is free."""
        if self._spares.between != 0 or (real := self._inner.network()) is None:
            return None
        (m, _), nodes, spare = self.shape, len(real.rank), self._spare_arcs
        sources, sinks = np.append(real.sources, nodes), np.append(real.sinks, nodes + 1)
        tails, heads = sources[spare.source], sinks[spare.sink - m]
        spokes = Arcs(tails.astype(np.uint32), heads.astype(np.uint32), spare.cost)
        return real._replace(
            arcs=group_by_source(join(real.arcs, spokes), nodes + 2),
            links=join(real.links, spokes, reversed_arcs(spokes)),
            rank=np.append(real.rank, [nodes, nodes]),
            sources=sources,
            sinks=sinks,
        )

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        (m, n), (to_sink, from_source, between) = self._inner.shape, self._spares
        if (real := self._inner.coarsen(a[:m], b[:n])) is None:
            return None

        def lift(u: Floats, v: Floats) -> Floats:
            rows, columns = real.cost.shape
            lifted = real.lift(u[:rows], v[:columns])
            if self._spare_source:
                lifted = np.minimum(lifted, from_source - u[rows])
            return np.append(lifted, v[columns:])

        spares = Spares(_typical(to_sink, len(real.a)), _typical(from_source, len(real.b)), between)
        coarse = PaddedCost(real.cost, spares)
        return Coarsening(np.append(real.a, a[m:]), np.append(real.b, b[n:]), coarse, lift)


def _typical(costs: Floats, count: int) -> Floats:
    return np.full(count, np.median(costs)) if len(costs) else costs
