"""The nodes of a small problem: its bins with mass, and dummies for the mass that does not move.

The dummies are those of `engine.reductions.partial` and `engine.reductions.total_variation`, which
explain them. Each is the last node of its side, and its bin is one past the side's last.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.masses import excess_of, total_of
from otexact.compiled.arrays import ConstFloats, ConstMatrix, Floats, Integers, unsigned
from otexact.compiled.roles import builder, step
from otexact.engine.flat_batch import are_balanced
from otexact.engine.penalty import TV, Penalty, keeps_empty_bins
from otexact.engine.reductions.total_variation import IDLE_SHARE, NOWHERE, Disposal
from otexact.engine.soft.marginals import soft_ceiling

#: Values of `Relaxation.mass` for a transport that is not partial, and for mass="min".
NOT_PARTIAL = 0.0
LIGHTER_SIDE = np.inf


class Relaxation(NamedTuple):
    """How far a plan may miss its marginals. By default it may not."""

    mass: float = NOT_PARTIAL
    penalty: Penalty = Penalty()


class Support(NamedTuple):
    """The tree's nodes: the sources, then the sinks. There are no `sources` if the weights are
    invalid or unusual."""

    sources: int
    bins: Integers
    mass: Floats
    moved: float  # in a partial transport


@step
def has_prices(relaxation: Relaxation) -> bool:
    return min(relaxation.penalty.price_a, relaxation.penalty.price_b) < np.inf


@step
def is_soft(relaxation: Relaxation) -> bool:
    return relaxation.penalty.kind != TV


@step
def is_full(relaxation: Relaxation) -> bool:
    return relaxation.mass == NOT_PARTIAL and not has_prices(relaxation)


@builder
def _partial_dummies(a: Floats, b: Floats, mass: float) -> tuple[float, float]:
    """The weights of the dummy source and the dummy sink. No weight exceeds twice `mass`."""
    lighter = a if excess_of(a, b) <= 0 else b
    moved = np.full(1, mass) if mass < total_of(lighter) else lighter
    return excess_of(b, moved), excess_of(a, moved)


@builder
def support_with(
    a: ConstFloats, b: ConstFloats, dummies: tuple[float, float], moved: float, penalty: Penalty
) -> Support:
    bins, mass = np.empty(len(a) + len(b) + 2, np.int64), np.empty(len(a) + len(b) + 2)
    sources = count = faults = 0
    for weights, dummy, price in (
        (a, dummies[0], penalty.price_a),
        (b, dummies[1], penalty.price_b),
    ):
        sources, keeps_all = count, keeps_empty_bins(penalty.kind, price)
        for at in range(len(weights)):
            bins[count], mass[count] = at, weights[at]
            count += keeps_all | (weights[at] > 0)
            faults += not weights[at] >= 0
        bins[count], mass[count] = len(weights), dummy
        count += dummy > 0
    return Support(0 if faults else sources, bins[:count], mass[:count], moved)


@builder
def _capped(weights: ConstFloats, limit: float) -> Floats:
    capped = np.empty(len(weights))
    for at in range(len(weights)):
        capped[at] = limit if weights[at] > limit else weights[at]
    return capped


@builder
def support_of(a: ConstFloats, b: ConstFloats, relaxation: Relaxation, tolerance: float) -> Support:
    """A total may be off by the share `tolerance`."""
    if not are_balanced(a, b, tolerance if is_full(relaxation) else np.inf):
        return Support(0, np.empty(0, np.int64), np.empty(0), 0.0)
    penalty = relaxation.penalty
    if is_full(relaxation) or is_soft(relaxation):
        return support_with(a, b, (0.0, 0.0), 0.0, penalty)
    supply, demand = total_of(a), total_of(b)
    if has_prices(relaxation):
        idle = IDLE_SHARE * (supply + demand)
        return support_with(a, b, (demand + idle, supply + idle), 0.0, penalty)
    moved = min(relaxation.mass, supply, demand)
    upper_a, upper_b = _capped(a, 2 * moved), _capped(b, 2 * moved)
    is_available = relaxation.mass == LIGHTER_SIDE or relaxation.mass <= moved * (1 + tolerance)
    if not (is_available and are_balanced(upper_a, upper_b, np.inf)):
        return Support(0, np.empty(0, np.int64), np.empty(0), 0.0)
    dummies = _partial_dummies(upper_a, upper_b, moved)
    return support_with(upper_a, upper_b, dummies, moved, penalty)


@builder
def disposal_of(costs: ConstMatrix, relaxation: Relaxation) -> Disposal:
    """For every bin, sources first. The cost is -inf if the problem is unbounded.

    Soft marginals have no dummies, and their costs serve only as ceilings for the potentials.
    """
    (m, n), (kind, price_a, price_b) = costs.shape, relaxation.penalty
    bins = 0 if is_full(relaxation) else m + n
    disposal = Disposal(np.zeros(bins), np.full(bins, NOWHERE))
    if is_soft(relaxation):
        for at in range(bins):
            disposal.cost[at] = soft_ceiling(kind, price_a if at < m else price_b)
    elif has_prices(relaxation):
        for at in range(bins):
            disposal.cost[at] = price_a if at < m else price_b
        # Only an arc that is cheaper than this can be worth overfilling.
        limit = abs(price_a - price_b)
        for row in range(m):
            cheap = 0
            for column in range(n):
                cheap += costs[row, column] < limit
            for column in range(n if cheap else 0):
                cost = costs[row, column] if costs[row, column] >= -(price_a + price_b) else -np.inf
                if cost + price_b < disposal.cost[row]:
                    disposal.cost[row], disposal.overfills[row] = cost + price_b, column
                if cost + price_a < disposal.cost[m + column]:
                    disposal.cost[m + column], disposal.overfills[m + column] = cost + price_a, row
    return disposal


@builder
def costs_between(
    whole: ConstMatrix, support: Support, disposal: Disposal, relaxation: Relaxation
) -> ConstMatrix:
    """The costs between the nodes of `support`."""
    (m, n), rows = whole.shape, support.bins[: support.sources]
    columns = support.bins[support.sources :]
    real_rows, real_columns = len(rows) - (rows[-1] == m), len(columns) - (columns[-1] == n)
    if len(support.bins) == real_rows + real_columns == m + n:
        return whole
    costs = np.empty((len(rows), len(columns)))
    for row in range(real_rows):
        given, own = whole[unsigned(rows[row])], costs[row]
        if real_columns == n:
            for column in range(n):
                own[column] = given[column]
        else:
            for column in range(real_columns):
                own[column] = given[unsigned(columns[column])]
        if real_columns < len(columns):
            own[-1] = disposal.cost[rows[row]]
    if real_rows < len(rows):
        costs[-1, -1] = 0.0 if has_prices(relaxation) else np.inf
        for column in range(real_columns):
            costs[-1, column] = disposal.cost[m + columns[column]]
    return costs
