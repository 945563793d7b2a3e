"""The network simplex on a graph whose nodes let mass pass through.

The `Tree` counts every node as a source. A node's flow and cost are negative where the arc above
it points down. Each component hangs from the root without flow, and a tree arc that goes the
wrong way along a one-way arc is artificial: it costs more than any path.
"""

from functools import partial

import numpy as np

from otexact.basis.arcs import NO_ARC, Arcs
from otexact.basis.cycles import SINK_SIDE, SOURCE_SIDE, Cycle, exchange, trace_cycle
from otexact.basis.masses import MASS_NOISE
from otexact.basis.potentials import slacks_of, two_sum
from otexact.basis.tree import Tree, large_tree, lay_out_again, refresh, root_of
from otexact.compiled.arrays import Flags, Floats, Indices, Integers, unsigned
from otexact.compiled.roles import kernel, step
from otexact.engine.budget import Budget, Gap
from otexact.engine.simplex.pivoting import WORK_PER_CALL, run_to_end
from otexact.engine.simplex.search import (
    BLOCK_SHARE,
    Search,
    find_entering_arc,
    in_blocks,
    note_pivot,
)

# Each repeat resolves flows about fifteen digits smaller than the last.
_MAX_REPEATS = 24


@step
def _find_leaving(tree: Tree, cycle: Cycle) -> tuple[int, int, float]:
    """As for a bipartite tree, but the signs of the flows say which arcs drain."""
    side, place, amount = SOURCE_SIDE, 0, np.inf
    for at in range(cycle.source_length):
        flow = tree.flow[tree.path[SOURCE_SIDE, unsigned(at)]]
        if (flow < amount) & (flow >= 0):
            place, amount = at, flow
    for at in range(cycle.sink_length):
        flow = -tree.flow[tree.path[SINK_SIDE, unsigned(at)]]
        if (flow <= amount) & (flow > 0):
            side, place, amount = SINK_SIDE, at, flow
    return side, place, amount


@step
def _pivot(tree: Tree, tail: int, head: int, length: float, reduced: float) -> tuple[int, int]:
    cycle = trace_cycle(tree, tail, head)
    side, place, amount = _find_leaving(tree, cycle)
    if amount > 0:
        for node in tree.path[SOURCE_SIDE, : cycle.source_length]:
            tree.flow[node] -= amount
        for node in tree.path[SINK_SIDE, : cycle.sink_length]:
            tree.flow[node] += amount
    sign = 1.0 if side == SOURCE_SIDE else -1.0
    exchange(tree, cycle, side, place, sign * length, sign * amount, reduced)
    for node in tree.path[side, 1 : place + 1]:
        tree.flow[node], tree.cost[node] = -tree.flow[node], -tree.cost[node]
    return side, place


@kernel
def _run(tree: Tree, search: Search, budget: int) -> int:
    """Pivot until no arc surely improves the flow, or for a while. Returns the pivots made."""
    arcs, work = search.blocks.arcs, 0
    for pivots in range(budget):
        arc, gain = find_entering_arc(tree, search)
        if arc == NO_ARC or work > WORK_PER_CALL:
            return pivots
        side, place = _pivot(tree, arcs.source[arc], arcs.sink[arc], arcs.cost[arc], gain)
        work += note_pivot(search, tree.path[side, : place + 1], arcs.source[arc], gain)
    return budget


@kernel
def flows_from_supplies(tree: Tree, supply: Floats) -> Floats:
    """The flow above each node, summed from the supplies, with mere rounding set to zero."""
    root = root_of(tree)
    high = np.zeros(root + 1)
    low = np.zeros(root + 1)
    weight = np.zeros(root + 1)
    for at in range(root, 0, -1):
        node = tree.order[at]
        parent = tree.parent[node]
        total, lost = two_sum(high[node], supply[node])
        high[parent], lost_above = two_sum(high[parent], total)
        low[parent] += low[node] + lost + lost_above
        weight[node] += abs(supply[node])
        weight[parent] += weight[node]
        flow = total + (low[node] + lost)
        high[node] = flow if abs(flow) > MASS_NOISE * weight[node] and parent != root else 0.0
    high[root] = 0.0
    return high


@kernel
def _write_lengths(arcs: Arcs, parent: Indices, up: Floats, down: Floats) -> None:
    for arc in range(len(arcs.cost)):
        tail, head = arcs.source[arc], arcs.sink[arc]
        if parent[tail] == head:
            up[tail] = arcs.cost[arc]
        elif parent[head] == tail:
            down[head] = arcs.cost[arc]


def _gap_of(slacks: Floats, lengths: Floats) -> Gap:
    """The share by which the potentials must be scaled down to be feasible."""
    violated = slacks < 0
    return Gap(float((slacks[violated] / (slacks - lengths)[violated]).max(initial=0.0)), 0.0)


class Flow:
    """A spanning forest of `arcs`, which carries `supply` to the nodes where that is negative."""

    def __init__(self, arcs: Arcs, supply: Floats, parent: Indices, tops: Integers) -> None:
        self.arcs, self.supply, self.tree = arcs, supply, large_tree(len(supply), 0)
        self.tree.parent[:-1] = parent
        self.tree.parent[tops] = self.tree.parent[-1] = len(supply)
        lay_out_again(self.tree)
        self.orient(flows_from_supplies(self.tree, supply))

    def lengths(self) -> tuple[Floats, Floats]:
        """The length from each node to its parent, and back; inf where no arc goes that way."""
        up, down = np.full((2, len(self.tree.parent)), np.inf)
        _write_lengths(self.arcs, self.tree.parent, up, down)
        return up, down

    def orient(self, flow: Floats, artificial: float = 0.0) -> None:
        """Set the tree's flows, and the costs of going their way. By default, an artificial arc
        costs more than any path."""
        tree, (up, down) = self.tree, self.lengths()
        artificial = artificial or 2 * self.arcs.cost.sum() or 1.0
        tree.flow[:] = flow
        lengths = np.where(flow >= 0, up, -down)
        tree.cost[:] = np.where(np.isinf(lengths), np.copysign(artificial, lengths), lengths)
        tree.cost[tree.parent == root_of(tree)] = 0.0

    def pivot(self, budget: Budget, block_share: float = BLOCK_SHARE) -> bool:
        """Optimise the tree, unless the budget runs out first. Leaves it refreshed."""
        tree, arcs = self.tree, self.arcs
        while True:
            error = refresh(tree)
            # The head's potential must err upwards.
            slacks = slacks_of(tree.potentials, arcs) + (2 * error).take(arcs.sink)
            budget.end_round(partial(_gap_of, slacks, arcs.cost))
            if slacks.min(initial=0.0) == 0:
                return True
            if not budget.left():
                return False
            run_to_end(_run, tree, in_blocks(arcs, slacks, len(tree.parent), block_share), budget)

    def optimise(self, budget: Budget) -> bool:
        """Like `pivot`, but repeated until the flows of light nodes are right too.

        A heavy flow that passes through a light one rounds it away.
        """
        for _ in range(_MAX_REPEATS):
            if not self.pivot(budget):
                return False
            flow = flows_from_supplies(self.tree, self.supply)
            if ((flow == 0) | ((flow > 0) == (self.tree.flow >= 0))).all():
                break
            self.orient(np.where(flow == 0, self.tree.flow, flow))
        refresh(self.tree)
        return True

    def reset_potentials(self, is_idle: Flags) -> None:
        """Cut the tree above the nodes that no flow passes, so that pivots then move the parts'
        potentials only as far as arcs force them."""
        tree = self.tree
        tree.parent[is_idle], tree.flow[is_idle], tree.cost[is_idle] = root_of(tree), 0.0, 0.0
        lay_out_again(tree)
