"""Check the tree of a small problem, and write it out in the caller's numbering."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import empty_arcs
from otexact.basis.masses import list_basis
from otexact.basis.potentials import MAX_POTENTIAL_RATIO
from otexact.basis.tree import Tree, root_of
from otexact.compiled.arrays import ConstMatrix, Floats, Integers
from otexact.compiled.roles import builder, step
from otexact.costs.dense.scan import least_in_row, lower_column_minima
from otexact.costs.picking import empty_candidates, keep_best, worst_of
from otexact.engine.flat_batch import (
    FlatBatch,
    Outputs,
    centre,
    dual_slots,
    remove_mean,
    weights_of,
)

# A remaining violation is negligible below this share of the plan's costs.
_NEGLIGIBLE = 2.0**-43


class Support(NamedTuple):
    """The bins with mass, which are the tree's nodes: the sources, then the sinks."""

    sources: int
    bins: Integers
    mass: Floats


@builder
def negligible_for(tree: Tree, flow: Floats) -> float:
    """The largest violation that is only rounding, relative to both the mean and the median cost of
    the plan."""
    used, count = empty_candidates(root_of(tree)), 0
    total_flow = plan_size = 0.0
    for node in range(root_of(tree)):
        cost = abs(tree.cost[node]) if tree.parent[node] != root_of(tree) else 0.0
        total_flow += flow[node]
        plan_size += flow[node] * cost
        used.score[count] = cost
        count += (cost != 0) & (flow[node] > 0)
    if not count:
        return 0.0
    median = worst_of(used, 0, keep_best(used, count, (count + 1) // 2, 0))
    return _NEGLIGIBLE * min(plan_size / total_flow, median)


@step
def is_placed(tree: Tree, flow: Floats) -> bool:
    unplaced = 0
    for node in range(root_of(tree)):
        unplaced += (flow[node] > 0) & (tree.parent[node] == root_of(tree))
    return unplaced == 0


@step
def has_precise_potentials(tree: Tree, mass: Floats, flow: Floats) -> bool:
    """Whether the potentials are small enough to prove the plan's cost to its last digits."""
    high, low = tree.potentials
    total_flow = plan_size = potential_size = 0.0
    least_cost = np.inf
    for node in range(root_of(tree)):
        cost = abs(tree.cost[node])
        total_flow += flow[node]
        plan_size += flow[node] * cost
        potential_size += mass[node] * (abs(high[node] - high[0]) + abs(low[node]))
        if cost != 0:
            least_cost = min(least_cost, cost)
    return potential_size <= MAX_POTENTIAL_RATIO * (plan_size or total_flow * least_cost)


@builder
def write_plan(tree: Tree, support: Support, flow: Floats, first_arc: int, out: Outputs) -> int:
    """Write the plan to `out` from `first_arc` on, and return its number of arcs."""
    arcs = empty_arcs(len(support.bins))
    count = list_basis(tree, flow, 0.0, arcs, out.mass[first_arc:])
    for arc in range(count):
        out.rows[first_arc + arc] = support.bins[arcs.source[arc]]
        out.columns[first_arc + arc] = support.bins[arcs.sink[arc]]
    return count


@builder
def _write_potentials(
    tree: Tree, support: Support, costs: ConstMatrix, duals: tuple[Floats, Floats], jointly: bool
) -> None:
    """An empty bin gets its c-transform: over all bins if `jointly`, else over those with mass."""
    (high, low), (u, v) = tree.potentials, duals
    for side in duals:
        for at in range(len(side)):
            side[at] = -np.inf
    for node in range(len(support.bins)):
        potential = (high[node] - high[0]) + (low[node] - low[0])
        if node < support.sources:
            u[support.bins[node]] = potential
        else:
            v[support.bins[node]] = -potential
    filled = v.copy()
    if len(support.bins) - support.sources < len(v):
        for column in range(len(v)):
            filled[column] = np.inf
        lower_column_minima(costs, u, filled)
        for column in range(len(v)):
            filled[column] = v[column] if v[column] > -np.inf else filled[column]
    for row in range(len(u)):
        if u[row] == -np.inf:
            u[row] = least_in_row(costs[row], filled if jointly else v)
    for column in range(len(v)):
        v[column] = filled[column]


@builder
def write_duals(
    tree: Tree, support: Support, costs: ConstMatrix, batch: FlatBatch, item: int, out: Outputs
) -> None:
    """Write the potentials and the gradients that are wanted. `costs` covers the empty bins."""
    if len(out.potentials):
        (u, v), (a, b) = dual_slots(batch, item, out.potentials), weights_of(batch, item)
        _write_potentials(tree, support, costs, (u, v), True)
        centre(u, v, a, b)
    if len(out.gradients):
        by_a, by_b = dual_slots(batch, item, out.gradients)
        _write_potentials(tree, support, costs, (by_a, by_b), False)
        remove_mean(by_a)
        remove_mean(by_b)
