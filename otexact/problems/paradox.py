"""The transportation paradox: shipping more than the weights can cost less."""

from typing import Any

import numpy as np

from otexact.arrays.libraries import backend_for
from otexact.arrays.types import Array
from otexact.arrays.validation import AVOID_THE_MATRIX
from otexact.engine.flat_batch import Wanted
from otexact.errors import InvalidInputError
from otexact.geometry.reading import read_cost
from otexact.limits import require_memory
from otexact.linear.batch import Batch, single_problem
from otexact.linear.dispatch import solve_all
from otexact.linear.options import DEFAULTS

# A saving below this share of the cost may be rounding.
_ROUNDING = 1e-12
# The costs, the costs of shipping apart, and their minimum.
_BYTES_PER_ARC = 24


def ship_at_least(a: Any, b: Any, M: Any) -> tuple[Array, float, float, float]:
    """The cheapest plan whose marginals are at least `a` and `b`, and its cost; the least cost
    with exact marginals; and the extra mass, which is zero unless the first cost is lower."""
    geometry, backend = read_cost(M), backend_for(a, b, M)
    batch, (m, n) = single_problem(geometry, a, b, DEFAULTS), geometry.shape(0)
    require_memory("the relaxed cost", (m, n), _BYTES_PER_ARC, AVOID_THE_MATRIX)
    costs = geometry.cost().rows(0, m).astype(np.float64) + geometry.offset
    if costs.min() < 0:
        raise InvalidInputError("M holds a negative cost, so shipping more has no least cost")
    balanced = solve_all(batch, Wanted(plans=True))
    # A source and a sink can share one unit, or each send one along its own cheapest arc.
    apart = costs.min(axis=1)[:, None] + costs.min(axis=0)
    cheaper = Batch(read_cost(np.minimum(costs, apart)), batch.a, batch.b, DEFAULTS)
    relaxed = solve_all(cheaper, Wanted(plans=True))
    value, balanced_value = relaxed.value(0), balanced.value(0)
    if not value < balanced_value * (1 - _ROUNDING):
        return backend.dense(balanced.plan(0), (m, n)), balanced_value, balanced_value, 0.0
    rows, columns, mass = relaxed.plan(0)
    is_apart, plan = apart[rows, columns] < costs[rows, columns], np.zeros((m, n))
    best_columns, best_rows = geometry.cost().cheapest_partners()
    np.add.at(plan, (rows, np.where(is_apart, best_columns[rows], columns)), mass)
    np.add.at(plan, (best_rows[columns], columns), mass * is_apart)
    return backend.array(plan), value, balanced_value, float(mass @ is_apart)
