"""The transportation paradox: shipping more can cost less."""

from typing import NamedTuple

import numpy as np

from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems.checks import LAZY_ROUTE
from otexact.problems.libraries import Array
from otexact.problems.settings import settings_from
from otexact.problems.task import Task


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
    task = Task(M, a, b, settings_from())
    (m, n), supply, demand = task.problem.cost.shape, task.problem.a, task.problem.b
    require_memory("the relaxed cost", (m, n), 24, LAZY_ROUTE)
    costs = task.problem.cost.rows(0, m).astype(np.float64)
    if costs.min() < 0:
        raise InvalidInputError("M holds a negative cost, so shipping more has no least cost")
    balanced = task.solve()
    # A source and a sink can share one unit, or each send one along its own cheapest arc.
    apart = costs.min(axis=1)[:, None] + costs.min(axis=0)
    relaxed = Task(
        np.minimum(costs, apart), supply, demand, settings_from(check_marginals=False)
    ).solve()
    if not relaxed.value < balanced.value * (1 - 1e-12):
        return MoreForLess(
            False, balanced.value, task.library.dense(*balanced.plan, (m, n)), balanced.value, 0.0
        )
    rows, columns, mass = relaxed.plan
    is_apart, plan = apart[rows, columns] < costs[rows, columns], np.zeros((m, n))
    np.add.at(plan, (rows, np.where(is_apart, costs.argmin(axis=1)[rows], columns)), mass)
    np.add.at(plan, (costs.argmin(axis=0)[columns], columns), mass * is_apart)
    return MoreForLess(
        True, relaxed.value, task.library.array(plan), balanced.value, float(mass @ is_apart)
    )
