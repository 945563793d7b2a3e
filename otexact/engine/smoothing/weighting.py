"""Suit a shortlist to uneven weights: a heavy node shares its mass among many arcs.

Smoothing on a list that lacks those arcs would drive the node's potential far off.
"""

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, empty_arcs, join, select
from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import Floats
from otexact.costs.base import Cost
from otexact.costs.sampling import even_sample

# All of these affect only speed.
_SAMPLED_ROWS = 16
# A sink's potential rises by this share of a row's reach, times the logarithm of its weight.
_RISE_SHARE = 0.3
# In that logarithm, this is added to the weights, whose mean is 1.
_MIN_WEIGHT = 0.5
# A row gets this many arcs for each mean weight of the shorter side that it holds.
_ARCS_PER_WEIGHT = 4


def favouring_heavy_sinks(cost: Cost, b: Floats, v: Floats, per_row: int) -> Floats:
    """`v`, raised where `b` is large, so that more rows list those sinks among their `per_row`."""
    if per_row >= len(b) or (b == b[0]).all():
        return v
    with np.errstate(all="ignore"):
        offers = cost.submatrix(even_sample(cost.shape[0], _SAMPLED_ROWS), np.arange(len(b))) - v
        offers.partition((0, per_row), axis=1)
        reach = np.median(offers[:, per_row] - offers[:, 0])
        raised = v + _RISE_SHARE * reach * np.log(_MIN_WEIGHT + b / b.mean())
    return raised if np.abs(raised).max() < HUGE else v


def arcs_of_heavy_sources(cost: Cost, a: Floats, v: Floats, per_row: int) -> Arcs:
    """The cheapest arcs of each row that needs more than `per_row`."""
    quotas = np.minimum(a / a.sum() * min(cost.shape) * _ARCS_PER_WEIGHT, len(v) - 1).astype(
        np.int64
    )
    lists = [empty_arcs(0)]
    for row in np.flatnonzero(quotas > per_row).tolist():
        costs = cost.rows(row, row + 1)[0].astype(np.float64)
        columns = (costs - v).argpartition(quotas[row])[: quotas[row]]
        lists.append(arcs_between(np.full(len(columns), row), columns, costs[columns], len(a)))
    arcs = join(*lists)
    return select(arcs, arcs.cost < np.inf)
