"""Decide whether unplaced mass can ever be placed."""

from __future__ import annotations

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.engine.plan import Plan
from otexact.engine.problem import Problem
from otexact.errors import InfeasibleError
from otexact.lazy import scipy


class Residual:
    """The residual graph of a plan: mass can go forwards on admissible arcs, and backwards on used
    ones.

    `unplaced` has an entry for each node, and `absorbers` are those of the `Master`.
    """

    def __init__(self, problem: Problem, plan: Plan, unplaced: Floats, absorbers: Integers) -> None:
        self._problem, self._unplaced = problem, unplaced
        self._mass = np.concatenate((problem.a, problem.b))
        self._is_source = np.arange(len(unplaced)) < len(problem.a)
        self._surplus = (unplaced > 0) & self._is_source
        self._deficit = (unplaced > 0) & ~self._is_source
        self._absorbers = absorbers
        self._graph = None
        if (forward := problem.cost.admissible()) is not None:
            used = np.ones(len(plan.mass), np.bool_), (plan.columns, plan.rows)
            backward = scipy.sparse.csr_array(used, problem.cost.shape[::-1])
            self._graph = scipy.sparse.bmat([[None, forward], [backward, None]], format="csr")

    def can_place_more(self) -> bool:
        if self._graph is None:
            return len(self._absorbers) > 0 or bool(self._surplus.any() and self._deficit.any())
        downstream = _reached(self._graph, self._surplus)
        upstream = _reached(self._graph.T.tocsr(), self._deficit)
        return bool(
            (downstream & self._deficit).any() or (downstream | upstream)[self._absorbers].any()
        )

    def require_feasible(self) -> None:
        """Once nothing more can be placed, raise unless what is left is the weights' rounding."""
        if self._graph is None:
            return
        downstream = _reached(self._graph, self._surplus)
        if self._exceeds_rounding(downstream):
            self._raise(downstream)
        upstream = _reached(self._graph.T.tocsr(), self._deficit)
        if self._exceeds_rounding(upstream):
            self._raise(~upstream)

    def heaviest_of_each_part(self) -> Integers:
        """One node from each set that admissible arcs connect."""
        parts = self._parts(np.ones(len(self._mass), np.bool_))
        order = np.lexsort((-self._mass, parts))
        return order[np.unique(parts[order], return_index=True)[1]]

    def _parts(self, nodes: Flags) -> Integers:
        from scipy.sparse.csgraph import connected_components

        if self._graph is None:
            return np.zeros(nodes.sum(), np.int64)
        return connected_components(self._graph[nodes][:, nodes], directed=False)[1]

    def _exceeds_rounding(self, nodes: Flags) -> bool:
        parts = self._parts(nodes)
        unplaced, mass = (np.bincount(parts, x[nodes]) for x in (self._unplaced, self._mass))
        return bool((unplaced > self._problem.tolerance * mass).any())

    def _raise(self, closed: Flags) -> None:
        assert self._graph is not None
        sources = np.flatnonzero(closed & self._is_source)
        sinks = np.unique(self._graph[sources].indices) - len(self._problem.a)
        shortfall = max(self._unplaced[self._surplus].sum(), self._unplaced[self._deficit].sum())
        raise InfeasibleError(sources, sinks, shortfall)


def _reached(graph: scipy.sparse.csr_array, seeds: Flags) -> Flags:
    from scipy.sparse.csgraph import breadth_first_order

    # One more node points to all the seeds.
    nodes, heads = len(seeds), np.concatenate((graph.indices, np.flatnonzero(seeds)))
    seeded = scipy.sparse.csr_matrix(
        (np.ones(len(heads)), heads, np.append(graph.indptr, len(heads))), (nodes + 1, nodes + 1)
    )
    reached = np.zeros(nodes + 1, np.bool_)
    reached[breadth_first_order(seeded, nodes, return_predecessors=False)] = True
    return reached[:nodes]
