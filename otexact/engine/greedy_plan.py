"""A feasible plan with no pivots, for a solve that has been stopped.

Filling each row's cheapest column would use up the central columns first, and leave the outlying
ones to be paired across the whole space. So each row and column has its mean cost subtracted, and
the rows with the strongest preferences choose first. That pairs the points from the outside in.
"""

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, Floats, Integers
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint
from otexact.costs.base import Cost
from otexact.costs.dense.scan import best_two_in_row
from otexact.costs.sampling import even_sample
from otexact.engine.plan import NO_ARCS, Plan, joined

# These affect speed, and how cheap the plan is.
# The means are estimated from this many rows, and this many columns.
_SAMPLED = 48
# A problem with more entries is split into interleaved groups, which are filled one by one ...
_MAX_READ_ENTRIES = 2**24
# ... but a group keeps at least this many nodes a side.
_MIN_GROUP_SIDE = 128
_ENTRIES_PER_STRIP = 2**19
# A larger cost counts as this in a mean, so that sums stay finite.
_MAX_COST = 1e290


def greedy_plan(cost: Cost, supply: Floats, demand: Floats) -> Plan:
    """Move mass until one side has none left, or only forbidden arcs remain.

    Subtracts what it moves from `supply` and `demand`. Each arc uses up one of its ends.
    """
    parts, groups = [NO_ARCS], np.inf
    while groups > 1 and supply.any() and demand.any():
        rows, columns = np.flatnonzero(supply), np.flatnonzero(demand)
        most_groups = min(min(len(rows), len(columns)) // _MIN_GROUP_SIDE, groups / 2)
        groups = max(int(min(1 + len(rows) * len(columns) // _MAX_READ_ENTRIES, most_groups)), 1)
        for group in range(groups):
            parts += _fill_group(cost, rows[group::groups], columns[group::groups], supply, demand)
    return joined(*parts)


def _finite_mean(costs: Floats, axis: int) -> Floats:
    is_finite = costs < np.inf
    terms = np.where(is_finite, costs.astype(np.float64).clip(-_MAX_COST, _MAX_COST), 0.0)
    return terms.sum(axis) / np.maximum(is_finite.sum(axis), 1)


def _fill_group(
    cost: Cost, rows: Integers, columns: Integers, supply: Floats, demand: Floats
) -> list[Plan]:
    checkpoint()
    means = _finite_mean(cost.submatrix(rows[even_sample(len(rows), _SAMPLED)], columns), 0)
    sampled = even_sample(len(columns), _SAMPLED)
    centred = cost.submatrix(rows, columns[sampled]) - means[sampled]
    rows = rows[np.argsort(centred.min(axis=1) - _finite_mean(centred, 1), kind="stable")]
    parts = []
    while len(rows) and len(columns):
        checkpoint()
        strip, rows = np.split(rows, [1 + _ENTRIES_PER_STRIP // len(columns)])
        left, wanted = supply[strip], demand[columns]
        ends = np.empty((2, len(strip) + len(columns)), np.int64)
        plan = Plan(ends[0], ends[1], np.empty(ends.shape[1]))
        costs = np.ascontiguousarray(cost.submatrix(strip, columns))
        plan = plan.take(slice(_fill_rows(costs, means, left, wanted, plan)))
        parts.append(Plan(strip[plan.rows], columns[plan.columns], plan.mass.copy()))
        supply[strip], demand[columns] = left, wanted
        columns, means = columns[wanted > 0], means[wanted > 0]
    return parts


@kernel
def _fill_rows(
    costs: ConstRealMatrix, v: Floats, supply: Floats, demand: Floats, plan: Plan
) -> int:
    """Let each row fill its columns of least `costs - v`. Returns the number of arcs."""
    count = 0
    for row in range(len(costs)):
        while supply[row] > 0:
            column, offer, _ = best_two_in_row(costs[row], v)
            if offer == np.inf:
                break
            amount = min(supply[row], demand[column])
            plan.rows[count], plan.columns[count], plan.mass[count] = row, column, amount
            supply[row] -= amount
            demand[column] -= amount
            v[column] = v[column] if demand[column] > 0 else -np.inf
            count += 1
    return count
