"""Judge whether a small tree proves its plan optimal, to the last digits of the plan's cost."""

import numpy as np

from otexact.basis.potentials import MAX_POTENTIAL_RATIO
from otexact.basis.tree import Tree, root_of
from otexact.compiled.arrays import Floats
from otexact.compiled.roles import builder, step
from otexact.costs.picking import empty_candidates, keep_best, worst_of

# A remaining violation is negligible below this share of the plan's costs.
_NEGLIGIBLE = 2.0**-43
# For that purpose, they are at most this many times the least of them, so that huge costs in one
# part of a plan hide nothing in another.
_MAX_COST_RATIO = 2.0**20


@builder
def negligible_for(tree: Tree, flow: Floats) -> float:
    """The largest violation that is only rounding, relative to the plan's mean, median and least
    costs."""
    used, count = empty_candidates(root_of(tree)), 0
    total_flow, plan_size, least = 0.0, 0.0, np.inf
    for node in range(root_of(tree)):
        cost = abs(tree.cost[node])
        amount = flow[node] if tree.parent[node] != root_of(tree) else 0.0
        total_flow += amount
        plan_size += amount * cost
        used.score[count] = cost
        is_used = (cost != 0) & (amount > 0)
        count, least = count + is_used, min(least, cost if is_used else np.inf)
    if not count:
        return 0.0
    median = worst_of(used, 0, keep_best(used, count, (count + 1) // 2, 0))
    return _NEGLIGIBLE * min(plan_size / total_flow, median, _MAX_COST_RATIO * least)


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
