"""The restricted master problem of column generation: a tree and a short list of arcs."""

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, empty_arcs, group_by_source, join, select
from otexact.basis.greedy import cheapest_first, fill_in_order
from otexact.basis.masses import balance, list_basis, settle
from otexact.basis.potentials import in_one_float, measured_from, slacks_of
from otexact.basis.tour import segmented_tour
from otexact.basis.tree import empty_tree
from otexact.compiled.jit import Floats, Integers, kernel
from otexact.engine.problem import Plan, Problem, Start
from otexact.errors import InvalidInputError

SHORTLISTED_PER_ROW = 10
# Potentials are sums of costs and boxes, so they need room above this.
_LARGEST_BOX = 1e304


class Master:
    """Unplaced mass hangs from the root, and `box` is what it pays above the guessed potentials.

    A narrow box keeps the tree's parts small and their pivots cheap, and keeps huge costs out
    of the potentials. It widens for as long as mass is stranded.
    """

    def __init__(self, problem: Problem, start: Start) -> None:
        self.cost = problem.cost
        self.sources, sinks = problem.cost.shape
        self.mass = np.concatenate((problem.a, problem.b))
        self.unit = balance(self.mass, self.sources)
        self.anchors: Integers = np.empty(0, np.int64)
        self.tree = empty_tree(self.sources, sinks, segmented_tour(len(self.mass) + 1))

        v = np.where(np.abs(start.v) < _LARGEST_BOX, start.v, 0.0)
        per_row = min(SHORTLISTED_PER_ROW, 2 + 8 * sinks // self.sources)
        shortlist = start.listed or self.cost.shortlist(v, per_row)
        guess = _tight_potentials(shortlist, self.sources, v)
        if not np.abs(guess).max() < _LARGEST_BOX:
            raise _too_large()
        slacks = slacks_of(in_one_float(guess), shortlist)
        self.box = _first_box(slacks, guess)
        first = self._admissible(start)
        self.arcs = start.listed or group_by_source(join(shortlist, first), self.sources)
        self.rebuild(join(first, select(shortlist, cheapest_first(slacks, self.box))), guess)

    def _admissible(self, start: Start) -> Arcs:
        if not len(start.rows):
            return empty_arcs(0)
        costs = self.cost.values(start.rows, start.columns)
        arcs = arcs_between(start.rows, start.columns, costs, self.sources)
        return select(arcs, np.abs(costs) < _LARGEST_BOX)

    def rebuild(self, arcs: Arcs, guess: Floats) -> None:
        """Start a new tree by filling `arcs` in order."""
        mass, guess = self.mass.copy(), guess.copy()
        mass[self.anchors] = np.inf
        guess[self.anchors[self.anchors >= self.sources]] += self.box
        fill_in_order(self.tree, mass, arcs, guess, self.box)

    def _at_root(self) -> Integers:
        """The root's children, but for the anchors."""
        children = np.flatnonzero(self.tree.parent[:-1] == len(self.mass))
        return children[self.tree.flow[children] < np.inf]

    def stranded(self) -> Floats:
        """Each node's unplaced mass."""
        stranded, children = np.zeros(len(self.mass)), self._at_root()
        stranded[children] = settle(self.tree, self.mass)[children] * self.unit
        return stranded

    def widen(self, factor: float) -> None:
        if self.box >= _LARGEST_BOX:
            raise _too_large()
        wider, children = min(self.box * factor, _LARGEST_BOX), self._at_root()
        # Moving the sinks alone leaves no trace in the potentials once they are served.
        moved = children if len(self.anchors) else children[children >= self.sources]
        self.tree.cost[moved] += wider - self.box
        self.box = wider

    def basis(self, least: float = 0.0) -> tuple[Arcs, Floats]:
        """The real tree arcs with more flow than `least`, leaves first, and their flows."""
        arcs, amounts = empty_arcs(len(self.mass)), np.empty(len(self.mass))
        count = list_basis(self.tree, settle(self.tree, self.mass), least, arcs, amounts)
        return select(arcs, slice(count)), amounts[:count] * self.unit

    def plan(self) -> tuple[Plan, Floats]:
        """The plan so far, and the cost of each of its arcs."""
        arcs, amounts = self.basis()
        rows, sinks = arcs.source.astype(np.int64), arcs.sink.astype(np.int64)
        return Plan(rows, sinks - self.sources, amounts), arcs.cost

    def potentials(self) -> Floats:
        """The potentials in one float, measured from that of the heaviest node."""
        return measured_from(self.tree.potentials, int(self.mass.argmax()))[:-1]

    def admit(self, violated: Arcs) -> None:
        """Add arcs to the list, and drop stale ones."""
        if self.cost.shields:
            self.arcs = self.cost.neighbours(join(self.basis(-1.0)[0], violated))
            return
        kept = SHORTLISTED_PER_ROW * len(self.mass) // 2
        if len(self.arcs.cost) > 1.5 * kept:
            slacks = slacks_of(self.tree.potentials, self.arcs)
            self.arcs = select(self.arcs, slacks <= np.partition(slacks, kept)[kept])
        self.arcs = group_by_source(join(self.arcs, violated), self.sources)


def _too_large() -> InvalidInputError:
    return InvalidInputError(
        f"M: the plan needs costs near {_LARGEST_BOX:g} or beyond, whose sums overflow; "
        "scale the costs down, or forbid arcs with inf"
    )


def _first_box(slacks: Floats, guess: Floats) -> float:
    """A power of two near the slack of a typical shortlisted arc."""
    sample = slacks[:: 1 + len(slacks) // 512]
    sample = np.sort(sample[(sample > 1e-12 * np.median(np.abs(guess[::8]))) & (sample < 1e300)])
    typical = sample[int(0.7 * len(sample))] if len(sample) else np.abs(guess).mean() / 16
    return float(2.0 ** np.ceil(np.log2(typical))) if typical > 0 else 2.0**-20


@kernel
def _tight_potentials(arcs: Arcs, sources: int, v: Floats) -> Floats:
    """Potentials under which each node of `arcs` has a tight arc, and no arc is violated."""
    guess = np.full(sources + len(v), np.inf)
    for arc in range(len(arcs.cost)):
        source, sink = arcs.source[arc], arcs.sink[arc]
        guess[source] = min(guess[source], arcs.cost[arc] - v[sink - sources])
    for arc in range(len(arcs.cost)):
        source, sink = arcs.source[arc], arcs.sink[arc]
        guess[sink] = min(guess[sink], arcs.cost[arc] - guess[source])
    for node in range(len(guess)):
        guess[node] = (
            0.0 if guess[node] == np.inf else guess[node] if node < sources else -guess[node]
        )
    return guess
