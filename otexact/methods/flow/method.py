"""Solve a problem whose cost has a network. Mass that both sides have at a node stays put."""

from contextlib import nullcontext

import numpy as np

from otexact.basis.arcs import Arcs, join, reversed_arcs, select
from otexact.basis.masses import MASS_NOISE, group_totals
from otexact.basis.potentials import MAX_POTENTIAL_RATIO, relative_to
from otexact.basis.tree import Tree
from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.compiled.threads import deadline
from otexact.costs.network import components, paths_from
from otexact.engine.budget import Budget
from otexact.engine.completion import unfinished
from otexact.engine.plan import Plan
from otexact.engine.problem import Problem, Solution
from otexact.errors import InfeasibleError
from otexact.methods.flow.levels import first_forest
from otexact.methods.flow.routes import Passage, routes
from otexact.methods.flow.simplex import Flow, flows_from_supplies
from otexact.methods.flow.tree_lengths import tree_lengths

# Two weights that differ by less than this share of their sum are equal but for rounding.
_ROUNDING = 2 * MASS_NOISE


class _OnNetwork:
    """A problem on the nodes of its network."""

    def __init__(self, problem: Problem) -> None:
        network = problem.cost.network()
        self.problem, self.network, self.nodes = problem, network, len(network.rank)
        self._a, self._b = np.zeros((2, self.nodes))
        self._a[network.sources], self._b[network.sinks] = problem.a, problem.b
        self._component = components(network.arcs, self.nodes).astype(np.int64)
        self._mass = self._a + self._b
        self._balance()
        self.supply = self._a - self._b
        self.supply[np.abs(self.supply) <= _ROUNDING * self._mass] = 0.0
        # What rounding leaves over goes to the heaviest node, even if most of its mass stays put.
        heaviest = self.heaviest(self._mass)
        self.supply[heaviest] -= group_totals(self._component, self.supply)[
            self._component[heaviest]
        ]

    def _balance(self) -> None:
        """Give each component as much demand as it has supply, if only rounding differs."""
        supplies, demands = (group_totals(self._component, side) for side in (self._a, self._b))
        excess = supplies - demands * (supplies.sum() / demands.sum())
        is_off = np.abs(excess) > self.problem.tolerance * (supplies + demands)
        if is_off.any():
            has_surplus = is_off & (excess > 0)
            is_closed = has_surplus if has_surplus.any() else ~is_off
            raise self._infeasibility(is_closed[self._component])
        scales = np.divide(supplies, demands, out=np.ones(self.nodes), where=demands > 0)
        self._b *= scales[self._component]

    def heaviest(self, sizes: Floats) -> Integers:
        """The node of greatest size in each component."""
        most, last = np.zeros(self.nodes), np.full(self.nodes, -1)
        np.maximum.at(most, self._component, sizes)
        nodes = np.flatnonzero(sizes == most[self._component])
        last[self._component[nodes]] = nodes
        return last[last >= 0]

    def _infeasibility(self, is_closed: Flags) -> InfeasibleError:
        """From a set of nodes with a surplus that no arc leaves."""
        has_source, has_sink = is_closed[self.network.sources], is_closed[self.network.sinks]
        # The lighter side's total rounds less.
        is_light = self._mass[is_closed].sum() < self._mass[~is_closed].sum()
        shortfall = abs((self._a - self._b)[is_closed == is_light].sum())
        return InfeasibleError(np.flatnonzero(has_source), np.flatnonzero(has_sink), shortfall)

    def _stuck_beyond(self, residual: Arcs, starts: Integers, surplus: Floats) -> Flags | None:
        """The nodes that `starts` reach, if a connected part of them has a true surplus."""
        is_reached = paths_from(residual, self.nodes, starts).distance < np.inf
        within = select(residual, is_reached[residual.source])
        parts = components(within, self.nodes).astype(np.int64)
        left, mass = (group_totals(parts, x * is_reached) for x in (surplus, self._mass))
        return is_reached if (left > self.problem.tolerance * mass).any() else None

    def require_feasible(self, tree: Tree, amounts: Floats, stuck: Integers) -> None:
        """Raise unless only rounding is on the artificial arcs above the nodes `stuck`."""
        arcs, parent, potentials = self.network.arcs, tree.parent, tree.potentials.high[:-1]
        carries = (amounts[arcs.source] > 0) & (parent[arcs.source] == arcs.sink)
        carries |= (amounts[arcs.sink] < 0) & (parent[arcs.sink] == arcs.source)
        residual, rises = join(arcs, reversed_arcs(select(arcs, carries))), amounts[stuck] > 0
        tails, heads = np.where(rises, (stuck, parent[stuck]), (parent[stuck], stuck))
        # An artificial arc costs more than any path, so no path leads from the potentials above it
        # to those below it.
        worst = tails[np.abs(amounts[stuck]).argmax()]
        is_joined = self._component == self._component[worst]
        above = np.flatnonzero(is_joined & (potentials >= potentials[worst]))
        for starts in (above, tails):
            if (is_closed := self._stuck_beyond(residual, starts, self.supply)) is not None:
                raise self._infeasibility(is_closed)
        is_cut_off = self._stuck_beyond(reversed_arcs(residual), heads, -self.supply)
        if is_cut_off is not None:
            raise self._infeasibility(~is_cut_off)

    def potentials(self, flow: Flow) -> tuple[Floats, Floats]:
        by_node = relative_to(flow.tree.potentials, int(self._mass.argmax()))
        return by_node[self.network.sources], -by_node[self.network.sinks]

    def plan(self, moved: Plan) -> Plan:
        """The plan between sources and sinks, from what moves between nodes."""
        row, column = np.empty((2, self.nodes), np.int64)
        row[self.network.sources] = np.arange(len(self.problem.a))
        column[self.network.sinks] = np.arange(len(self.problem.b))
        shared = np.minimum(self._a, self._b)
        both = np.flatnonzero(shared)
        origins, destinations = np.append(both, moved.rows), np.append(both, moved.columns)
        return Plan(row[origins], column[destinations], np.append(shared[both], moved.mass))


def solve_by_flow(problem: Problem, budget: Budget) -> Solution:
    # Without distances, a plan can be valued only by its routes, so those must be found.
    with deadline(np.inf) if problem.cost.profile.needs_path_search else nullcontext():
        return _solve(_OnNetwork(problem), budget)


def _solve(transport: _OnNetwork, budget: Budget) -> Solution:
    problem, network, supply = transport.problem, transport.network, transport.supply
    tops = transport.heaviest(np.abs(supply))
    parent = first_forest(network.arcs, network.links, supply, network.rank, tops, budget)
    flow = Flow(network.arcs, supply, parent, tops)
    is_finished = flow.optimise(budget)
    amounts, (up, down) = flows_from_supplies(flow.tree, supply), flow.lengths()
    # Only in a finished flow is all that reaches the top of a tree either its own or rounding.
    absorbs = (flow.tree.parent == len(supply)) & is_finished
    moved = routes(flow.tree, supply, Passage(up < np.inf, down < np.inf, amounts == 0, absorbs))
    route_lengths = (
        tree_lengths(flow.tree, up, down) if problem.cost.profile.needs_path_search else None
    )
    if not is_finished:
        solution = unfinished(problem, transport.plan(moved), transport.potentials(flow)[1])
        solution.route_lengths = route_lengths
        return solution
    lengths = np.where(amounts > 0, up, down)
    if len(stuck := np.flatnonzero((lengths == np.inf) & (amounts != 0))):
        transport.require_feasible(flow.tree, amounts, stuck)
        # What the plan leaves out must count towards neither its value nor the potentials.
        sent, received = (np.bincount(ends, moved.mass, len(supply)) for ends in moved[:2])
        amounts = flows_from_supplies(flow.tree, np.subtract(sent, received, dtype=float))
    value = float(np.abs(amounts) @ np.where(lengths < np.inf, lengths, 0.0))
    u, v = transport.potentials(flow)
    if len(stuck) or problem.a @ np.abs(u) + problem.b @ np.abs(v) > MAX_POTENTIAL_RATIO * value:
        flow.reset_potentials((amounts == 0) | (lengths == np.inf))
        u, v = transport.potentials(flow) if flow.pivot(budget) else (u, v)
    return Solution(transport.plan(moved), value, u, v, route_lengths=route_lengths)
