"""The restricted master problem of column generation: a tree and a short list of arcs."""

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, empty_arcs, group_by_source, join, select
from otexact.basis.greedy import cheapest_first, fill_in_order
from otexact.basis.masses import balance, list_basis, settle
from otexact.basis.paths import hang_by_shortest_paths
from otexact.basis.potentials import HUGE, Potentials, in_one_float, measured_from, slacks_of
from otexact.basis.tree import large_tree
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint
from otexact.costs.sampling import evenly
from otexact.engine.generation.arc_list import Listing
from otexact.engine.problem import Plan, Problem, Start
from otexact.errors import InvalidInputError

_SHORTLISTED_PER_ROW = 10
# Where sources far outnumber sinks, few of them split their mass, so they need fewer arcs.
_FEWEST_PER_ROW = 2
# Once fewer than this share of the nodes are unplaced, the gaps in the list hold them up.
_NEARLY_PLACED = 0.005
# With no more violated arcs than this share of the nodes, their neighbours so far out are listed.
_FEW_VIOLATED, _WIDE_REACH = 0.0005, 4
# Potentials are sums of costs and penalties, so they need room above this.
_LARGEST_PENALTY = 1e304
# The first penalty is this quantile of a sample of the listed slacks, so that most arcs beat it.
_PENALTY_QUANTILE, _SAMPLED_SLACKS = 0.7, 512
# A sparse cost is cheap to price, so its penalty starts this much lower and saves pivots.
_SPARSE_PENALTY_SHARE = 0.25
# A slack below this share of a typical potential is a tie.
_TIED_SLACK = 1e-12
# If all slacks tie, the first penalty is this share of a typical potential, or else the least.
_TIED_PENALTY_SHARE, _LEAST_PENALTY = 1 / 16, 2.0**-20
# Where ties abound, the first penalty is only this share of the typical slack.
_TIE_BREAKING_SHARE = 2.0**-20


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
        self.tree = large_tree(self.sources, sinks)

        v = np.where(np.abs(start.v) < _LARGEST_PENALTY, start.v, 0.0)
        shortlist = start.listed or self.cost.shortlist(v, _arcs_per_row(self.sources, sinks))
        checkpoint()
        guess = _tight_potentials(shortlist, self.sources, v)
        if not np.abs(guess).max() < _LARGEST_PENALTY:
            raise _too_large()
        slacks = slacks_of(in_one_float(guess), shortlist)
        share = _SPARSE_PENALTY_SHARE if self.cost.is_sparse else 1.0
        self.penalty, self._typical_slack = (share * x for x in _first_penalties(slacks, guess))
        given = self._admissible(start)
        arcs = start.listed or group_by_source(join(shortlist, given), self.sources)
        self.listing = Listing(self.cost, self.mass, arcs)
        checkpoint()
        cheapest = select(shortlist, cheapest_first(slacks, self.penalty))
        checkpoint()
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

    def hang_from_zero(self) -> None:
        """Make the potentials of an optimal tree only as large as its arcs force them to be."""
        feasible = Potentials(*(part.copy() for part in self.tree.potentials))
        self.rebuild(self.basis()[0], np.zeros(len(self.mass)))
        if self.cost.is_sparse:
            shifts = self.tree.potentials.high - feasible.high
            hang_by_shortest_paths(self.tree, self.listing.arcs, feasible, shifts, np.inf)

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
        raised = min(max(self.penalty * factor, self._typical_slack), _LARGEST_PENALTY)
        children = self._at_root()
        # Moving the sinks alone leaves no trace in the potentials once they are served.
        moved = children if len(self.absorbers) else children[children >= self.sources]
        self.tree.cost[moved] += raised - self.penalty
        if self.cost.is_sparse and not len(self.absorbers):
            # Few arcs make long paths.
            shifts = np.zeros(len(self.mass))
            shifts[moved] = self.penalty - raised
            hang_by_shortest_paths(self.tree, self.listing.arcs, self.tree.potentials, shifts, 0.0)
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

    def _shielding(self, violated: Arcs, unplaced: Floats) -> Arcs:
        """The neighbours of the basis and of `violated`. A few violations would creep on by a pixel
        a round, so their wide neighbourhoods are listed; and at the end the list only grows."""
        are_few = len(violated.cost) < _FEW_VIOLATED * len(self.mass)
        for _ in range(_WIDE_REACH if are_few else 0):
            violated = self.cost.neighbours(violated)
        if are_few and not unplaced.any():
            return join(self.listing.arcs, violated)
        return self.cost.neighbours(join(self.basis(least=-1.0)[0], violated))

    def admit(self, violated: Arcs, unplaced: Floats) -> None:
        """List the violated arcs, and others that may help to place the mass."""
        listing, potentials = self.listing, self.tree.potentials
        if self.cost.shields:
            listing.arcs = self._shielding(violated, unplaced)
            return
        others, share = [], np.count_nonzero(unplaced) / len(unplaced)
        if share and not self.cost.is_sparse:
            others.append(listing.bridges(potentials, unplaced))
        if 0 < share < _NEARLY_PLACED and self.cost.is_spatial:
            others.append(listing.sidesteps(self.basis()[0]))
        listing.admit(potentials, violated, *others)


def _arcs_per_row(sources: int, sinks: int) -> int:
    extra = (_SHORTLISTED_PER_ROW - _FEWEST_PER_ROW) * min(sinks, sources) // sources
    return _FEWEST_PER_ROW + extra


def _too_large() -> InvalidInputError:
    return InvalidInputError(
        f"M: the plan needs costs near {_LARGEST_PENALTY:g} or beyond, whose sums overflow; "
        "scale the costs down, or forbid arcs with inf"
    )


def _first_penalties(slacks: Floats, guess: Floats) -> tuple[float, float]:
    """The first penalty, and the slack of a typical shortlisted arc that is no tie.

    They are the same unless ties abound. Those then place what mass they can, before any
    dearer arc blurs them.
    """
    sample = slacks[evenly(len(slacks), _SAMPLED_SLACKS)]
    tie = _TIED_SLACK * np.median(np.abs(guess[evenly(len(guess), _SAMPLED_SLACKS)]))
    untied = np.sort(sample[(tie < sample) & (sample < HUGE)])
    if len(untied):
        typical = _power_of_two(untied[int(_PENALTY_QUANTILE * len(untied))])
    else:
        typical = _power_of_two(_TIED_PENALTY_SHARE * np.abs(guess).mean())
    do_ties_abound = len(untied) < (1 - _PENALTY_QUANTILE) * len(sample)
    return typical * _TIE_BREAKING_SHARE if do_ties_abound else typical, typical


def _power_of_two(least: float) -> float:
    return float(2.0 ** np.ceil(np.log2(least))) if least > 0 else _LEAST_PENALTY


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
