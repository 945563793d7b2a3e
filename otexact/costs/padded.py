"""A cost with a spare source, a spare sink or both, which take up mass that is not to move."""

from __future__ import annotations

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, join, select
from otexact.basis.potentials import Potentials, slacks_of
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.base import Coarsening, Cost, Restriction
from otexact.costs.duplicates import Leaders
from otexact.lazy import scipy


class PaddedCost(Cost):
    """The spares come last. Their arcs are free, but the one between them is forbidden."""

    def __init__(self, inner: Cost, spare_source: bool, spare_sink: bool) -> None:
        self._inner, self._spare_source, self._spare_sink = inner, spare_source, spare_sink
        m, n = inner.shape
        self.shape = m + spare_source, n + spare_sink
        self.is_sparse, self.is_spatial = inner.is_sparse, inner.is_spatial
        self.penalty_growth = inner.penalty_growth
        self.shields = inner.shields
        # The sources' arcs to the spare sink, then the spare source's arcs to the sinks.
        rows = np.concatenate((np.arange(m * spare_sink), np.full(n * spare_source, m)))
        columns = np.concatenate((np.full(m * spare_sink, n), np.arange(n * spare_source)))
        self._spare_arcs = arcs_between(rows, columns, np.zeros(len(rows)), self.shape[0])

    def _around(self, inner: Cost) -> PaddedCost:
        return PaddedCost(inner, self._spare_source, self._spare_sink)

    def _renumbered(self, arcs: Arcs) -> Arcs:
        return arcs._replace(sink=arcs.sink + np.uint32(self._spare_source))

    def values(self, rows: Integers, columns: Integers) -> Floats:
        m, n = self._inner.shape
        costs = np.where((rows == m) & (columns == n), np.inf, 0.0)
        is_real = (rows < m) & (columns < n)
        costs[is_real] = self._inner.values(rows[is_real], columns[is_real])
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
        n = self._inner.shape[1]
        minima = np.minimum(self._inner.row_minima(v[:n]), -v[n:].max(initial=-np.inf))
        return np.append(minima, -v[:n].max())[: self.shape[0]]

    def column_minima(self, u: Floats) -> Floats:
        m = self._inner.shape[0]
        minima = np.minimum(self._inner.column_minima(u[:m]), -u[m:].max(initial=-np.inf))
        return np.append(minima, -u[:m].max())[: self.shape[1]]

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        """The spares must be among `rows` and `columns`."""
        m, n = self._inner.shape
        real = self._inner.restrict(rows[rows < m], columns[columns < n])
        rows = np.append(real.rows, rows[rows == m])
        columns = np.append(real.columns, columns[columns == n])
        return Restriction(rows, columns, self._around(real.cost))

    def admissible(self) -> scipy.sparse.csr_array | None:
        if (real := self._inner.admissible()) is None:
            return None
        real, spare = real.tocoo(), self._spare_arcs
        rows = np.concatenate((real.row, spare.source))
        columns = np.concatenate((real.col, spare.sink - self.shape[0]))
        return scipy.sparse.csr_array((np.ones(len(rows), np.bool_), (rows, columns)), self.shape)

    def leaders(self) -> Leaders | None:
        if (real := self._inner.leaders()) is None:
            return None
        m, n = self._inner.shape
        return np.append(real[0], m)[: self.shape[0]], np.append(real[1], n)[: self.shape[1]]

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        m, n = self._inner.shape
        if (real := self._inner.coarsen(a[:m], b[:n])) is None:
            return None

        def lift(u: Floats, v: Floats) -> Floats:
            rows, columns = real.cost.shape
            lifted = np.minimum(real.lift(u[:rows], v[:columns]), -u[rows:].max(initial=-np.inf))
            return np.append(lifted, v[columns:])

        coarse = self._around(real.cost)
        return Coarsening(np.append(real.a, a[m:]), np.append(real.b, b[n:]), coarse, lift)
