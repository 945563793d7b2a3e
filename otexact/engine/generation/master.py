"""The restricted master problem of column generation: a tree and a short list of arcs."""

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs, group_by_source, join, select
from otexact.basis.forest import build_from_forest
from otexact.basis.greedy import fill_in_order, order_by_slack
from otexact.basis.masses import balance, list_basis, recompute_flows
from otexact.basis.paths import reattach_by_shortest_paths
from otexact.basis.potentials import (
    HUGE,
    Potentials,
    exact_potentials,
    relative_to,
    slacks_of,
    tight_potentials,
)
from otexact.basis.tree import large_tree
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.dense.cached_pricing import cached_pricer
from otexact.costs.sampling import even_sample
from otexact.engine.generation.arc_list import ArcList
from otexact.engine.plan import Plan
from otexact.engine.problem import Problem, Smoothed, Start
from otexact.engine.smoothing.listed import smooth_on_list
from otexact.engine.smoothing.weighting import arcs_of_heavy_sources, favouring_heavy_sinks
from otexact.engine.soft.marginals import Marginals
from otexact.errors import CostOverflowError
from otexact.routes import gave_way, note

# Potentials are sums of real and artificial costs, so they need room above this before overflow.
_MAX_ARTIFICIAL_COST = 1e304

# The rest affect only speed.
_MAX_LISTED_PER_ROW = 10
_MAX_SMOOTHED_PER_ROW = 20
# Where sources far outnumber sinks, few of them split their mass, so they need fewer arcs.
_MIN_LISTED_PER_ROW = 2
# On a grid, with fewer violated arcs than this share of the nodes, each is listed with its
# neighbours up to _WIDE_NEIGHBOURHOOD steps away.
_MAX_FEW_VIOLATED_SHARE = 0.0005
_WIDE_NEIGHBOURHOOD = 4
# A list that smoothing has made is kept, unless more arcs than this share of the nodes violate it.
_MAX_MENDED_SHARE = 0.01
# The first artificial cost is this quantile of the listed slacks, so that most arcs beat it.
_SLACK_QUANTILE = 0.7
_SAMPLED_SLACKS = 512
# A sparse cost is cheap to price, so its artificial cost starts lower, which saves pivots.
_SPARSE_START_SHARE = 0.25
# A slack below this share of a typical potential is a tie.
_MAX_TIED_SLACK = 1e-12
# If all slacks tie, this share of a typical potential stands in for a typical slack.
_ALL_TIED_SHARE = 1 / 16
# If the potentials are all zero too, this does.
_FALLBACK_SLACK = 2.0**-20
# If most slacks tie, the first artificial cost is only this share of a typical slack.
_TIE_BREAKING_SHARE = 2.0**-20


class Master:
    """A tree and the arc list that it is optimised over.

    Unplaced mass is sent to the root on artificial arcs, which cost `artificial_cost` more than the
    guessed potentials. Starting that low keeps the root's subtrees small and their pivots cheap,
    and keeps huge costs out of the potentials. It rises for as long as any mass is unplaced.
    """

    #: If the marginals are soft. Smoothing then moves `mass` too.
    marginals: Marginals | None = None

    def __init__(self, problem: Problem, start: Start, smooths: bool, caches: bool) -> None:
        self.cost = self.pricer = problem.cost
        if caches:
            note("row cache")
            self.pricer = cached_pricer(self.cost)
        self.sources, sinks = problem.cost.shape
        self.mass = np.concatenate((problem.a, problem.b))
        self.unit = balance(self.mass, self.sources)
        #: Nodes that may take or give any mass, and so absorb the rounding of the weights.
        self.absorbers: Integers = np.empty(0, np.int64)
        self.tree = large_tree(self.sources, sinks)
        self._was_smoothed = start.smoothed is not None
        if start.smoothed is None:
            self._start_from_guess(problem, start, smooths)
        else:
            self._start_from_smoothed(start.smoothed)

    def _start_from_guess(self, problem: Problem, start: Start, smooths: bool) -> None:
        shortlist, v = self._shortlist(problem, start, smooths)
        checkpoint()
        guess = tight_potentials(shortlist, self.sources, v)
        if not np.abs(guess).max() < _MAX_ARTIFICIAL_COST:
            raise _too_large()
        slacks = slacks_of(exact_potentials(guess), shortlist)
        share = _SPARSE_START_SHARE if self.cost.profile.is_sparse else 1.0
        self.artificial_cost, self._typical_slack = (
            share * x for x in _first_artificial_cost(slacks, guess)
        )
        given = self._admissible(start)
        arcs = start.listed or group_by_source(join(shortlist, given), self.sources)
        checkpoint()
        has_ties = self.artificial_cost < self._typical_slack
        is_in_range = self._typical_slack > 1 / HUGE and np.abs(guess).max() < HUGE
        if smooths and (has_ties or not is_in_range):
            note(gave_way("smoothing", "most arcs tie" if has_ties else "the costs are extreme"))
            smooths = False
        if smooths:
            note("smoothing")
            self._start_from_smoothed(
                smooth_on_list(
                    arcs, self.mass, self.sources, guess, self._typical_slack, self.marginals
                )
            )
        else:
            self.arc_list = ArcList(self.cost, self.mass, arcs)
            cheapest = select(shortlist, order_by_slack(slacks, self.artificial_cost))
            checkpoint()
            self.rebuild(join(given, cheapest), guess)

    def _shortlist(self, problem: Problem, start: Start, smooths: bool) -> tuple[Arcs, Floats]:
        """The first arcs, and the sinks' potentials by which they were chosen."""
        v = np.where(np.abs(start.v) < _MAX_ARTIFICIAL_COST, start.v, 0.0)
        per_row = _arcs_per_row(*self.cost.shape, smooths)
        if not smooths:
            return start.listed or self.pricer.shortlist(v, per_row), v
        v = favouring_heavy_sinks(self.cost, problem.b, v, per_row)
        heavy = arcs_of_heavy_sources(self.cost, problem.a, v, per_row)
        return join(self.pricer.shortlist(v, per_row), heavy), v

    def _start_from_smoothed(self, smoothed: Smoothed) -> None:
        guess, arcs, order, error = smoothed
        self.artificial_cost = self._typical_slack = error
        self.arc_list = ArcList(self.cost, self.mass, arcs)
        build_from_forest(self.tree, self.mass.copy(), arcs, order, guess, error)

    def _admissible(self, start: Start) -> Arcs:
        if not len(start.rows):
            return empty_arcs(0)
        arcs = self.cost.arcs(start.rows, start.columns)
        return select(arcs, np.abs(arcs.cost) < _MAX_ARTIFICIAL_COST)

    def rebuild(self, arcs: Arcs, guess: Floats) -> None:
        """Start a new tree by filling `arcs` in order."""
        mass, guess = self.mass.copy(), guess.copy()
        mass[self.absorbers] = np.inf
        guess[self.absorbers[self.absorbers >= self.sources]] += self.artificial_cost
        fill_in_order(self.tree, mass, arcs, guess, self.artificial_cost)

    def reset_potentials(self) -> None:
        """Rebuild an optimal tree from zero potentials, which then grow only as they must."""
        feasible = Potentials(*(part.copy() for part in self.tree.potentials))
        self.rebuild(self.basis()[0], np.zeros(len(self.mass)))
        if self.cost.profile.is_sparse:
            shifts = self.tree.potentials.high - feasible.high
            reattach_by_shortest_paths(self.tree, self.arc_list.arcs, feasible, shifts, np.inf)

    def _at_root(self) -> Integers:
        """The children of the root, except the absorbers."""
        children = np.flatnonzero(self.tree.parent[:-1] == len(self.mass))
        return children[self.tree.flow[children] < np.inf]

    def flows(self) -> Floats:
        """The flow above each node, in multiples of `unit`."""
        return recompute_flows(self.tree, self.mass)

    def unplaced(self) -> Floats:
        """Each node's unplaced mass."""
        unplaced, children = np.zeros(len(self.mass)), self._at_root()
        unplaced[children] = self.flows()[children] * self.unit
        return unplaced

    def raise_artificial_cost(self, factor: float) -> None:
        if self.artificial_cost >= _MAX_ARTIFICIAL_COST:
            raise _too_large()
        raised = min(max(self.artificial_cost * factor, self._typical_slack), _MAX_ARTIFICIAL_COST)
        children = self._at_root()
        # Moving the sinks alone leaves no trace in the potentials once they are served.
        moved = children if len(self.absorbers) else children[children >= self.sources]
        self.tree.cost[moved] += raised - self.artificial_cost
        if self.cost.profile.is_sparse and not len(self.absorbers):
            # On a sparse cost, the simplex would need long chains of degenerate pivots here.
            shifts = np.zeros(len(self.mass))
            shifts[moved] = self.artificial_cost - raised
            reattach_by_shortest_paths(
                self.tree, self.arc_list.arcs, self.tree.potentials, shifts, 0.0
            )
        self.artificial_cost = raised

    def basis(self, least: float = 0.0) -> tuple[Arcs, Floats]:
        """The real tree arcs with more flow than `least`, leaves first, and their flows."""
        arcs, amounts = empty_arcs(len(self.mass)), np.empty(len(self.mass))
        count = list_basis(self.tree, self.flows(), least, arcs, amounts)
        return select(arcs, slice(count)), amounts[:count] * self.unit

    def plan(self) -> tuple[Plan, Floats]:
        """The plan so far, and the cost of each of its arcs."""
        arcs, amounts = self.basis()
        rows, sinks = arcs.source.astype(np.int64), arcs.sink.astype(np.int64)
        return Plan(rows, sinks - self.sources, amounts), arcs.cost

    def potentials(self) -> Floats:
        """The potentials in one float, measured from that of the heaviest node."""
        return relative_to(self.tree.potentials, int(self.mass.argmax()))[:-1]

    def _shielding(self, violated: Arcs, unplaced: Floats) -> Arcs:
        """The next arc list on a grid: the neighbours of the basis and of `violated`.

        The last few violations would move on by one pixel a round, so they get wider
        neighbourhoods. Once all mass is placed, the list only grows, which ensures that the rounds
        end.
        """
        if self._was_smoothed and len(violated.cost) < _MAX_MENDED_SHARE * len(self.mass):
            return join(self.arc_list.arcs, self.cost.neighbours(violated))
        are_few = len(violated.cost) < _MAX_FEW_VIOLATED_SHARE * len(self.mass)
        for _ in range(_WIDE_NEIGHBOURHOOD if are_few else 0):
            violated = self.cost.neighbours(violated)
        if are_few and not unplaced.any():
            return join(self.arc_list.arcs, violated)
        return self.cost.neighbours(join(self.basis(least=-1.0)[0], violated))

    def admit(self, violated: Arcs, unplaced: Floats) -> None:
        """List the violated arcs, and others that may help to place the mass."""
        arc_list, potentials = self.arc_list, self.tree.potentials
        if self.cost.profile.uses_shielding:
            arc_list.arcs = self._shielding(violated, unplaced)
            return
        needs_direct = unplaced.any() and not self.cost.profile.is_sparse
        direct = arc_list.direct_arcs(potentials, unplaced) if needs_direct else empty_arcs(0)
        arc_list.admit(potentials, violated, direct)


def _arcs_per_row(sources: int, sinks: int, is_smoothed: bool) -> int:
    most = _MAX_SMOOTHED_PER_ROW if is_smoothed else _MAX_LISTED_PER_ROW
    return _MIN_LISTED_PER_ROW + (most - _MIN_LISTED_PER_ROW) * min(sinks, sources) // sources


def _too_large() -> CostOverflowError:
    return CostOverflowError(
        f"the plan needs costs near {_MAX_ARTIFICIAL_COST:g} or beyond, whose sums overflow; "
        "scale the costs down, or forbid arcs with inf"
    )


def _first_artificial_cost(slacks: Floats, guess: Floats) -> tuple[float, float]:
    """The first artificial cost, and the typical slack of a listed arc that is not a tie.

    The two are equal unless most arcs tie. Then the artificial cost starts much lower, so that the
    tied arcs place what mass they can before any more expensive arc is used.
    """
    sample = slacks[even_sample(len(slacks), _SAMPLED_SLACKS)]
    tie = _MAX_TIED_SLACK * np.median(np.abs(guess[even_sample(len(guess), _SAMPLED_SLACKS)]))
    untied = np.sort(sample[(tie < sample) & (sample < HUGE)])
    if len(untied):
        typical = _power_of_two(untied[int(_SLACK_QUANTILE * len(untied))])
    else:
        typical = _power_of_two(_ALL_TIED_SHARE * np.abs(guess).mean())
    do_ties_abound = len(untied) < (1 - _SLACK_QUANTILE) * len(sample)
    return typical * _TIE_BREAKING_SHARE if do_ties_abound else typical, typical


def _power_of_two(least: float) -> float:
    return float(2.0 ** np.ceil(np.log2(least))) if least > 0 else _FALLBACK_SLACK
