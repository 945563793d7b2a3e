"""The transportation paradox: shipping more can cost less."""

from typing import NamedTuple

import numpy as np

from otexact.engine.flat_batch import Wanted
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems.batch import Batch, batch_of_one
from otexact.problems.checks import LAZY_ROUTE
from otexact.problems.libraries import Array
from otexact.problems.matrices import one_cost
from otexact.problems.road import solve_all
from otexact.problems.settings import DEFAULTS

# A saving below this share of the cost may be rounding.
_ROUNDING = 1e-12
# The costs, the costs of shipping apart, and their minimum.
_BYTES_PER_ARC = 24


class MoreForLess(NamedTuple):
    """The answer of `more_for_less`.

    Attributes
    ----------
    paradox : bool
        Whether shipping more than the weights costs less than shipping them exactly.
    value, plan
        The least cost, and its (m, n) plan, if the weights are only lower bounds.
    balanced_value : float
        The least cost if they are exact.
    extra_mass : float
        How much more than their total the plan ships.
    """

    paradox: bool
    value: float
    plan: Array
    balanced_value: float
    extra_mass: float


MoreForLess.__module__ = "otexact"


def more_for_less(a: Array, b: Array, M: Array) -> MoreForLess:
    """Minimise sum(G * M) over G >= 0 whose rows sum to at least `a` and columns to at least `b`.

    The arguments are those of `emd`, but no cost may be negative: it would have no least.
    See section 1.5.3 of Schwinn, "Novel applications of Column Generation in large-scale
    linear programming".

    Examples
    --------
    >>> answer = more_for_less([1, 1], [1, 1], [[3, 1], [1, 9]])
    >>> answer.paradox, answer.value
    (False, 2.0)
    >>> answer = more_for_less([1, 2], [2, 1], [[1, 9], [5, 1]])
    >>> answer.paradox, answer.value, answer.balanced_value, answer.extra_mass
    (True, 4.0, 7.0, 1.0)
    """
    given = one_cost(M)
    batch, (m, n) = batch_of_one(given, a, b, DEFAULTS), given.shape(0)
    require_memory("the relaxed cost", (m, n), _BYTES_PER_ARC, LAZY_ROUTE)
    costs, library = given.cost().rows(0, m).astype(np.float64) + given.offset, batch.library()
    if costs.min() < 0:
        raise InvalidInputError("M holds a negative cost, so shipping more has no least cost")
    balanced = solve_all(batch, Wanted(plans=True))
    # A source and a sink can share one unit, or each send one along its own cheapest arc.
    apart = costs.min(axis=1)[:, None] + costs.min(axis=0)
    cheaper = Batch(one_cost(np.minimum(costs, apart)), batch.a, batch.b, DEFAULTS)
    relaxed = solve_all(cheaper, Wanted(plans=True))
    value, balanced_value = relaxed.value(0), balanced.value(0)
    if not value < balanced_value * (1 - _ROUNDING):
        plan = library.dense(*balanced.plan(0), (m, n))
        return MoreForLess(False, balanced_value, plan, balanced_value, 0.0)
    rows, columns, mass = relaxed.plan(0)
    is_apart, plan = apart[rows, columns] < costs[rows, columns], np.zeros((m, n))
    np.add.at(plan, (rows, np.where(is_apart, costs.argmin(axis=1)[rows], columns)), mass)
    np.add.at(plan, (costs.argmin(axis=0)[columns], columns), mass * is_apart)
    return MoreForLess(True, value, library.array(plan), balanced_value, float(mass @ is_apart))
