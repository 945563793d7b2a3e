"""The arcs that scans have found. Most come with only a lower bound on their cost, and get the
exact one when potentials violate that bound."""

from collections.abc import Callable

from otexact.basis.arcs import Arcs, empty_arcs, join, put_arc, select
from otexact.basis.potentials import Potentials, slack, slacks_of
from otexact.compiled.arrays import Flags, Floats
from otexact.compiled.roles import kernel


@kernel
def _drop_sources(arcs: Arcs, is_dropped: Flags) -> int:
    """Move the other arcs to the front, and count them."""
    count = 0
    for arc in range(len(arcs.cost)):
        put_arc(arcs, count, arcs.source[arc], arcs.sink[arc], arcs.cost[arc])
        count += not is_dropped[arcs.source[arc]]
    return count


@kernel
def _set_violated_aside(arcs: Arcs, potentials: Potentials) -> int:
    """Move the violated arcs to the end, and count the others."""
    count = len(arcs.cost)
    for arc in range(count - 1, -1, -1):
        source, sink, cost = arcs.source[arc], arcs.sink[arc], arcs.cost[arc]
        if slack(potentials, source, sink, cost) < 0:
            count -= 1
            put_arc(arcs, arc, arcs.source[count], arcs.sink[count], arcs.cost[count])
            put_arc(arcs, count, source, sink, cost)
    return count


class CachedArcs:
    def __init__(self) -> None:
        self.exact = empty_arcs(0)
        self._bounded: list[Arcs] = []

    def add(self, exact: Arcs, bounded: Arcs) -> None:
        """It takes `bounded` over, and changes it."""
        self.exact = join(self.exact, exact)
        self._bounded.append(bounded)

    def drop_sources(self, is_dropped: Flags) -> None:
        self.exact, *self._bounded = (
            select(arcs, slice(_drop_sources(arcs, is_dropped)))
            for arcs in (self.exact, *self._bounded)
        )

    def violated(self, potentials: Potentials, costs_of: Callable[[Arcs], Floats]) -> Arcs:
        doubtful = [empty_arcs(0)]
        for k, arcs in enumerate(self._bounded):
            count = _set_violated_aside(arcs, potentials)
            self._bounded[k] = select(arcs, slice(count))
            doubtful.append(select(arcs, slice(count, None)))
        found = join(*doubtful)
        self.exact = join(self.exact, found._replace(cost=costs_of(found)))
        return select(self.exact, slacks_of(potentials, self.exact) < 0)
