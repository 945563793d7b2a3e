"""The short list of arcs that the simplex pivots over, and how arcs are added and dropped."""

from functools import cached_property

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs, group_by_source, join, select
from otexact.basis.potentials import Potentials, slacks_of
from otexact.compiled.arrays import Flags, Floats, Indices, Integers
from otexact.compiled.roles import kernel
from otexact.costs.base import Cost
from otexact.costs.picking import Candidates, empty_candidates, keep_best
from otexact.costs.sampling import golden_index

# All of these affect only speed.
# Once the list has more than _MAX_ARCS_PER_NODE arcs a node, each node keeps its best few.
_MAX_ARCS_PER_NODE = 10
_KEPT_PER_NODE = 8
# All rows may prefer the same few sinks, so a sink admits only this many arcs in a round.
_MAX_ADMITTED_PER_SINK = 20
_DIRECT_ARCS_PER_NODE = 2


class ArcList:
    """`arcs` are grouped by source."""

    def __init__(self, cost: Cost, mass: Floats, arcs: Arcs) -> None:
        self._cost, self._mass, self.arcs = cost, mass, arcs
        self._sources, self._turn = cost.shape[0], 0

    @cached_property
    def _partners(self) -> Floats:
        """Per node: about how many nodes of the other side it must share its mass with."""
        a, b = self._mass[: self._sources], self._mass[self._sources :]
        return np.clip(np.concatenate((a / b.mean(), b / a.mean())), 1, len(self._mass))

    def _quotas(self, per_partner: int) -> Integers:
        return (per_partner * self._partners).astype(np.int64)

    def admit(self, potentials: Potentials, violated: Arcs, direct: Arcs) -> None:
        """Add the best of the arcs that pricing found, and all `direct` ones. Drop stale ones."""
        if len(violated.cost) > len(self._mass) // 2:
            slacks, quotas = slacks_of(potentials, violated), self._quotas(_MAX_ADMITTED_PER_SINK)
            violated = select(violated, _best_at(violated.sink, slacks, quotas))
        if len(self.arcs.cost) > _MAX_ARCS_PER_NODE * len(self._mass):
            slacks, quotas = slacks_of(potentials, self.arcs), self._quotas(_KEPT_PER_NODE)
            by_source, by_sink = (_best_at(ends, slacks, quotas) for ends in self.arcs[:2])
            self.arcs = select(self.arcs, by_source | by_sink)
        self.arcs = group_by_source(join(self.arcs, violated, direct), self._sources)

    def _next_indices(self, count: int, size: int) -> Integers:
        """`count` evenly spread indices below `size`, which differ from call to call."""
        self._turn += count
        return golden_index(np.arange(self._turn - count, self._turn), size)

    def direct_arcs(self, potentials: Potentials, unplaced: Floats) -> Arcs:
        """Violated arcs straight from unplaced supply to unplaced demand.

        Where costs tie, pricing gives all rows the same sinks. These arcs place the remaining mass
        in one round.
        """
        rows, columns = map(np.flatnonzero, (unplaced[: self._sources], unplaced[self._sources :]))
        if not (len(rows) and len(columns)):
            return empty_arcs(0)
        count = _DIRECT_ARCS_PER_NODE * max(len(rows), len(columns))
        columns = columns[self._next_indices(count, len(columns))]
        arcs = self._cost.arcs(np.resize(rows, count), columns)
        return select(arcs, slacks_of(potentials, arcs) < 0)


@kernel
def _best_at(ends: Indices, slacks: Floats, quotas: Integers) -> Flags:
    """Flag the `quotas[node]` arcs of least slack among those that end at each node."""
    stop = np.zeros(len(quotas) + 1, np.int64)
    for end in ends:
        stop[end + 1] += 1
    for node in range(len(quotas)):
        stop[node + 1] += stop[node]
    grouped = empty_candidates(len(ends))
    for arc in range(len(ends)):
        at = stop[ends[arc]]
        grouped.score[at], grouped.column[at] = slacks[arc], arc
        stop[ends[arc]] = at + 1
    is_kept, start = np.zeros(len(ends), np.bool_), 0
    for node in range(len(quotas)):
        own = Candidates(grouped.score[start : stop[node]], grouped.column[start : stop[node]])
        for at in range(keep_best(own, len(own.score), quotas[node], node)):
            is_kept[own.column[at]] = True
        start = stop[node]
    return is_kept
