"""The restricted master problem of column generation: a tree and a short list of arcs."""

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, empty_arcs, group_by_source, join, select
from otexact.basis.greedy import cheapest_first, fill_in_order
from otexact.basis.masses import balance, list_basis, settle
from otexact.basis.potentials import HUGE, in_one_float, measured_from, slacks_of
from otexact.basis.tour import segmented_tour
from otexact.basis.tree import empty_tree
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.roles import kernel
from otexact.engine.problem import Plan, Problem, Start
from otexact.errors import InvalidInputError

_SHORTLISTED_PER_ROW = 10
# Where sources far outnumber sinks, few of them split their mass, so they need fewer arcs.
_FEWEST_PER_ROW = 2
# The list is pruned once it is this many times its usual length.
_PRUNING_GROWTH = 1.5
# Potentials are sums of costs and penalties, so they need room above this.
_LARGEST_PENALTY = 1e304
# The first penalty is this quantile of a sample of the listed slacks, so that most arcs beat it.
_PENALTY_QUANTILE, _SAMPLED_SLACKS = 0.7, 512
# A slack below this share of a typical potential is a tie.
_TIED_SLACK = 1e-12
# If all slacks tie, the first penalty is this share of a typical potential, or else the least.
_TIED_PENALTY_SHARE, _LEAST_PENALTY = 1 / 16, 2.0**-20


class Master:
    """Unplaced mass hangs from the root on artificial arcs, which cost a *penalty* above the
    guessed potentials.

    A low penalty keeps the tree's parts small and their pivots cheap, and keeps huge costs out
    of the potentials. It rises for as long as any mass is unplaced.
    """

    def __init__(self, problem: Problem, start: Start) -> None:
        self.cost = problem.cost
        self.sources, sinks = problem.cost.shape
        self.mass = np.concatenate((problem.a, problem.b))
        self.unit = balance(self.mass, self.sources)
        #: Nodes that may take in or give out any mass, and so absorb the weights' rounding.
        self.absorbers: Integers = np.empty(0, np.int64)
        self.tree = empty_tree(self.sources, sinks, segmented_tour(len(self.mass) + 1))

        v = np.where(np.abs(start.v) < _LARGEST_PENALTY, start.v, 0.0)
        shortlist = start.listed or self.cost.shortlist(v, _arcs_per_row(self.sources, sinks))
        guess = _tight_potentials(shortlist, self.sources, v)
        if not np.abs(guess).max() < _LARGEST_PENALTY:
            raise _too_large()
        slacks = slacks_of(in_one_float(guess), shortlist)
        self.penalty = _first_penalty(slacks, guess)
        given = self._admissible(start)
        self.arcs = start.listed or group_by_source(join(shortlist, given), self.sources)
        cheapest = select(shortlist, cheapest_first(slacks, self.penalty))
        self.rebuild(join(given, cheapest), guess)

    def _admissible(self, start: Start) -> Arcs:
        if not len(start.rows):
            return empty_arcs(0)
        costs = self.cost.values(start.rows, start.columns)
        arcs = arcs_between(start.rows, start.columns, costs, self.sources)
        return select(arcs, np.abs(costs) < _LARGEST_PENALTY)

    def rebuild(self, arcs: Arcs, guess: Floats) -> None:
        """Start a new tree by filling `arcs` in order."""
        mass, guess = self.mass.copy(), guess.copy()
        mass[self.absorbers] = np.inf
        guess[self.absorbers[self.absorbers >= self.sources]] += self.penalty
        fill_in_order(self.tree, mass, arcs, guess, self.penalty)

    def _at_root(self) -> Integers:
        """The root's children, but for the absorbers."""
        children = np.flatnonzero(self.tree.parent[:-1] == len(self.mass))
        return children[self.tree.flow[children] < np.inf]

    def unplaced(self) -> Floats:
        """Each node's unplaced mass."""
        unplaced, children = np.zeros(len(self.mass)), self._at_root()
        unplaced[children] = settle(self.tree, self.mass)[children] * self.unit
        return unplaced

    def raise_penalty(self, factor: float) -> None:
        if self.penalty >= _LARGEST_PENALTY:
            raise _too_large()
        raised, children = min(self.penalty * factor, _LARGEST_PENALTY), self._at_root()
        # Moving the sinks alone leaves no trace in the potentials once they are served.
        moved = children if len(self.absorbers) else children[children >= self.sources]
        self.tree.cost[moved] += raised - self.penalty
        self.penalty = raised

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
            whole_basis, _ = self.basis(least=-1.0)
            self.arcs = self.cost.neighbours(join(whole_basis, violated))
            return
        kept = _SHORTLISTED_PER_ROW * len(self.mass) // 2
        if len(self.arcs.cost) > _PRUNING_GROWTH * kept:
            slacks = slacks_of(self.tree.potentials, self.arcs)
            self.arcs = select(self.arcs, slacks <= np.partition(slacks, kept)[kept])
        self.arcs = group_by_source(join(self.arcs, violated), self.sources)


def _arcs_per_row(sources: int, sinks: int) -> int:
    extra = (_SHORTLISTED_PER_ROW - _FEWEST_PER_ROW) * min(sinks, sources) // sources
    return _FEWEST_PER_ROW + extra


def _too_large() -> InvalidInputError:
    return InvalidInputError(
        f"M: the plan needs costs near {_LARGEST_PENALTY:g} or beyond, whose sums overflow; "
        "scale the costs down, or forbid arcs with inf"
    )


def _first_penalty(slacks: Floats, guess: Floats) -> float:
    """A power of two near the slack of a typical shortlisted arc."""
    sample = slacks[:: 1 + len(slacks) // _SAMPLED_SLACKS]
    tie = _TIED_SLACK * np.median(np.abs(guess[:: 1 + len(guess) // _SAMPLED_SLACKS]))
    sample = np.sort(sample[(tie < sample) & (sample < HUGE)])
    if len(sample):
        typical = sample[int(_PENALTY_QUANTILE * len(sample))]
    else:
        typical = _TIED_PENALTY_SHARE * np.abs(guess).mean()
    return float(2.0 ** np.ceil(np.log2(typical))) if typical > 0 else _LEAST_PENALTY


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
        if guess[node] == np.inf:
            guess[node] = 0.0
        elif node >= sources:
            guess[node] = -guess[node]
    return guess
