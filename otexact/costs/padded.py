"""A cost with a dummy source, a dummy sink or both, which take the mass that does not move."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, group_by_source, join, reversed_arcs, select
from otexact.basis.potentials import Potentials, slacks_of
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.base import Coarsening, Cost, DummyCosts, Restriction
from otexact.costs.duplicates import Representatives
from otexact.costs.network import Network
from otexact.costs.sampling import even_sample
from otexact.lazy import scipy

_SAMPLED_ROWS = 64  # for a guess at the potentials; it affects only speed


class PaddedCost(Cost):
    """The dummy source is the last source, and the dummy sink the last sink."""

    def __init__(self, inner: Cost, dummies: DummyCosts) -> None:
        self._inner, self._dummies = inner, dummies
        (m, n), (to_sink, from_source, between) = inner.shape, dummies
        self._dummy_source, dummy_sink = min(len(from_source), 1), min(len(to_sink), 1)
        self.shape = m + self._dummy_source, n + dummy_sink
        # A path in the network leads from one dummy to the other at no cost, so their own arc must
        # be free too.
        has_network = inner.profile.has_network and between == 0
        self.profile = inner.profile._replace(
            is_monge=False, has_many_empty_bins=False, has_network=has_network
        )
        self._last_column = np.append(to_sink, between)[: self.shape[0] * dummy_sink]
        rows = np.append(np.arange(len(self._last_column)), np.full(len(from_source), m))
        columns = np.append(np.full(len(self._last_column), n), np.arange(len(from_source)))
        arcs = arcs_between(rows, columns, np.append(self._last_column, from_source), self.shape[0])
        self._dummy_arcs = select(arcs, arcs.cost < np.inf)

    def unpadded(self) -> tuple[Cost, DummyCosts]:
        return self._inner, self._dummies

    def _renumbered(self, arcs: Arcs) -> Arcs:
        return arcs._replace(sink=arcs.sink + np.uint32(self._dummy_source))

    def values(self, rows: Integers, columns: Integers) -> Floats:
        (m, n), costs = self._inner.shape, np.empty(len(rows))
        to_sink, from_source = columns == n, (rows == m) & (columns < n)
        costs[to_sink] = self._last_column[rows[to_sink]]
        costs[from_source] = self._dummies.from_source[columns[from_source]]
        is_real = ~(to_sink | from_source)
        costs[is_real] = self._inner.values(rows[is_real], columns[is_real])
        return costs

    def rows(self, start: int, stop: int) -> Floats:
        (m, n), costs = self._inner.shape, np.empty((stop - start, self.shape[1]))
        if start < m:
            costs[: m - start, :n] = self._inner.rows(start, min(stop, m))
        if stop > m:
            costs[-1, :n] = self._dummies.from_source
        if self.shape[1] > n:
            costs[:, n] = self._last_column[start:stop]
        return costs

    def submatrix(self, rows: Integers, columns: Integers) -> Floats:
        (m, n), (to_sink, from_source, _) = self._inner.shape, self._dummies
        real = self._inner.submatrix(np.minimum(rows, m - 1), np.minimum(columns, n - 1))
        costs = real.astype(np.float64, copy=False)
        if len(from_source):
            costs[rows == m] = from_source[np.minimum(columns, n - 1)]
        if len(to_sink):
            costs[:, columns == n] = self._last_column[rows, None]
        return costs

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        real = self._inner.shortlist(v[: self._inner.shape[1]], per_row)
        return join(self._renumbered(real), self._dummy_arcs)

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        (m, n), first_sink = self._inner.shape, self.shape[0]
        real = Potentials(
            *(np.concatenate((x[:m], x[first_sink : first_sink + n])) for x in potentials)
        )
        dummy = select(self._dummy_arcs, slacks_of(potentials, self._dummy_arcs) < 0)
        return join(self._renumbered(self._inner.price(real, per_row)), dummy)

    def neighbours(self, arcs: Arcs) -> Arcs:
        m, n = self._inner.shape
        real = select(arcs, (arcs.source < m) & (arcs.sink < self.shape[0] + n))
        real = real._replace(sink=real.sink - np.uint32(self._dummy_source))
        real, dummy = self._renumbered(self._inner.neighbours(real)), self._dummy_arcs
        is_near = np.zeros(sum(self.shape), np.bool_)
        for ends in (*real[:2], *arcs[:2]):
            is_near[ends] = True
        is_near[m : self.shape[0]] = is_near[self.shape[0] + n :] = True
        return join(real, select(dummy, is_near[dummy.source] & is_near[dummy.sink]))

    def row_minima(self, v: Floats) -> Floats:
        minima, dummy = np.full(self.shape[0], np.inf), self._dummy_arcs
        minima[: self._inner.shape[0]] = self._inner.row_minima(v[: self._inner.shape[1]])
        np.minimum.at(minima, dummy.source, dummy.cost - v[dummy.sink - self.shape[0]])
        return minima

    def column_minima(self, u: Floats) -> Floats:
        minima, dummy = np.full(self.shape[1], np.inf), self._dummy_arcs
        minima[: self._inner.shape[1]] = self._inner.column_minima(u[: self._inner.shape[0]])
        np.minimum.at(minima, dummy.sink - self.shape[0], dummy.cost - u[dummy.source])
        return minima

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        return self._part(self._inner.restrict, rows, columns)

    def stored(self, rows: Integers, columns: Integers) -> Restriction:
        return self._part(self._inner.stored, rows, columns)

    def _part(
        self, of_inner: Callable[..., Restriction], rows: Integers, columns: Integers
    ) -> Restriction:
        """The dummies must be among `rows` and `columns`."""
        m, n = self._inner.shape
        real = of_inner(rows[rows < m], columns[columns < n])
        rows = np.append(real.rows, rows[rows == m])
        columns = np.append(real.columns, columns[columns == n])
        cost = PaddedCost(real.cost, self._dummies.at(real.rows, real.columns))
        return Restriction(rows, columns, cost)

    def admissible(self) -> scipy.sparse.csr_array | None:
        if (real := self._inner.admissible()) is None:
            return None
        real, dummy = real.tocoo(), self._dummy_arcs
        rows = np.concatenate((real.row, dummy.source))
        columns = np.concatenate((real.col, dummy.sink - self.shape[0]))
        return scipy.sparse.csr_array((np.ones(len(rows), np.bool_), (rows, columns)), self.shape)

    def rough_sink_potentials(self, a: Floats, b: Floats) -> Floats:
        """The nodes with the highest potentials go to the dummies, and so share one potential."""
        (m, n), (to_sink, from_source, between) = self._inner.shape, self._dummies
        v = self._inner.rough_sink_potentials(a[:m], b[:n])
        if not self.profile.is_stored:
            return np.append(v, np.zeros(self.shape[1] - n))
        u = (self._inner.submatrix(even_sample(m, _SAMPLED_ROWS), np.arange(n)) - v).min(axis=1)
        u, shares = np.where(u < np.inf, u, 0.0), np.linspace(0, 1, _SAMPLED_ROWS)
        us, vs = (np.sort(x)[(shares * (len(x) - 1)).astype(int)] for x in (u, v))
        moved = 1 - b[n:].sum() / a[:m].sum(), 1 - a[m:].sum() / b[:n].sum()
        if between < np.inf and len(to_sink) and len(from_source):
            moved = (np.interp(np.median(to_sink) + np.median(from_source), us + vs, shares),) * 2
        top_u, top_v = np.interp(moved[0], shares, us), np.interp(moved[1], shares, vs)
        return np.append(np.minimum(v, top_v), _typical(to_sink, 1) - top_u)

    def duplicates(self) -> Representatives | None:
        """Nodes are identical only if their arcs to the dummies also cost the same."""
        if (real := self._inner.duplicates()) is None:
            return None
        if not all(map(np.array_equal, self._dummies.at(*real)[:2], self._dummies[:2])):
            return None
        m, n = self._inner.shape
        return np.append(real[0], m)[: self.shape[0]], np.append(real[1], n)[: self.shape[1]]

    def has_near_copies(self, a: Floats, b: Floats) -> bool:
        m, n = self._inner.shape
        return self._inner.has_near_copies(a[:m], b[:n])

    def network(self) -> Network:
        """The dummies are further nodes."""
        real = self._inner.network()
        (m, n), first, dummy = self.shape, len(real.rank), self._dummy_arcs
        sources = np.append(real.sources, first)[:m]
        sinks = np.append(real.sinks, first + self._dummy_source)[:n]
        dummies = m + n - sum(self._inner.shape)
        tails, heads = sources[dummy.source], sinks[dummy.sink - m]
        spokes = Arcs(tails.astype(np.uint32), heads.astype(np.uint32), dummy.cost)
        # Were its links short, a dummy would take every node into its own cluster.
        far = spokes._replace(cost=spokes.cost + real.arcs.cost.sum())
        return Network(
            arcs=group_by_source(join(real.arcs, spokes), first + dummies),
            links=join(real.links, far, reversed_arcs(far)),
            rank=np.append(real.rank, np.full(dummies, first)),
            sources=sources,
            sinks=sinks,
        )

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        (m, n), (to_sink, from_source, between) = self._inner.shape, self._dummies
        if (real := self._inner.coarsen(a[:m], b[:n])) is None:
            return None

        def lift(u: Floats, v: Floats) -> Floats:
            rows, columns = real.cost.shape
            lifted = real.lift(u[:rows], v[:columns])
            if self._dummy_source:
                lifted = np.minimum(lifted, from_source - u[rows])
            return np.append(lifted, v[columns:])

        dummies = DummyCosts(
            _typical(to_sink, len(real.a)), _typical(from_source, len(real.b)), between
        )
        coarse = PaddedCost(real.cost, dummies)
        return Coarsening(np.append(real.a, a[m:]), np.append(real.b, b[n:]), coarse, lift)


def _typical(costs: Floats, count: int) -> Floats:
    return np.full(count, np.median(costs)) if len(costs) else costs
