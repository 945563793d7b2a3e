"""Turn an unfinished solve into a feasible plan with a true lower bound."""

from contextlib import suppress

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.threads import OutOfTime
from otexact.costs.base import Cost
from otexact.engine.problem import Plan, Problem, Solution, joined
from otexact.engine.staircase import monotone_plan

# Unplaced mass below this share of a node's weight is rounding.
_ROUNDING = 1e-14


def complete_plan(problem: Problem, plan: Plan) -> Plan:
    """Move as much more mass as the weights allow, in index order, on admissible arcs."""
    a, b = problem.a, problem.b
    supply = a - np.bincount(plan.rows, plan.mass, len(a))
    demand = b - np.bincount(plan.columns, plan.mass, len(b))
    supply[supply < _ROUNDING * a] = 0.0
    demand[demand < _ROUNDING * b] = 0.0
    if not (supply.any() and demand.any()):
        return plan
    # The larger remainder is scaled down to the smaller.
    rest = monotone_plan(supply * min(demand.sum() / supply.sum(), 1.0), demand)
    admissible = problem.cost.values(rest.rows, rest.columns) < np.inf
    if not len(plan.mass):
        return rest.take(admissible)
    return joined(plan, rest.take(admissible)).merged(len(b))


def made_feasible(cost: Cost, v: Floats) -> tuple[Floats, Floats]:
    """Potentials that are feasible on every arc, from the guess `v`, by two c-transforms."""
    u = cost.row_minima(v)
    u[u == np.inf] = 0.0
    v = cost.column_minima(u)
    v[v == np.inf] = 0.0
    return u, v


def stopped_early(problem: Problem, plan: Plan, v: Floats | None = None) -> Solution:
    """Without `v`, or the time to make it feasible, the lower bound is -inf and the potentials
    mean nothing."""
    problem = problem._replace(b=problem.b * (problem.a.sum() / problem.b.sum()))
    plan = complete_plan(problem, plan)
    value = float(plan.mass @ problem.cost.values(plan.rows, plan.columns))
    if v is not None:
        with suppress(OutOfTime):
            u, v = made_feasible(problem.cost, v)
            bound = float(problem.a @ u + problem.b @ v)
            return Solution(plan, value, u, v, finished=False, lower_bound=bound)
    u, v = np.zeros(len(problem.a)), np.zeros(len(problem.b))
    return Solution(plan, value, u, v, finished=False, lower_bound=-np.inf)
