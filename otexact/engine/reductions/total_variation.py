"""Transport that may miss its marginals at a price for each unit: total-variation penalties.

A source can be rid of its mass in two ways: destroy it, or ship it to its cheapest sink whatever
that needs. The cheaper way is its *exit*, and likewise for a sink. What is left is a balanced
problem, with one spare node a side behind the exits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, GivenRealMatrix, Integers, Matrix
from otexact.compiled.roles import kernel
from otexact.costs.base import Cost
from otexact.costs.dense.cost import DenseCost
from otexact.costs.padded import PaddedCost, Spares
from otexact.engine.problem import Plan, Problem, Solution, Start
from otexact.errors import InfeasibleError, InvalidInputError, among_first

Solver = Callable[[Problem, Start | None], Solution]
#: The price of missing `a` by one unit, and that of missing `b`. One may be infinite.
Penalties = tuple[float, float]

_NOWHERE = -1
# An assignment of no more entries is quicker on a copy of its matrix, which an auction can take.
_LARGEST_CAPPED = 1536**2
# This share of the mass always passes between the spares. Without it, the rounding of their
# weights could force some onto a real arc, however dear.
_IDLE_SHARE = 2.0**-10


class _Exits(NamedTuple):
    """Per node of one side: the cost of its exit, and the node that this overfills, if any."""

    cost: Floats
    overfills: Integers


def _exits(own: float, other: float, least: Floats, cheapest: Integers) -> _Exits:
    ships = least + other < own
    return _Exits(np.where(ships, least + other, own), np.where(ships, cheapest, _NOWHERE))


def _exits_of(cost: Cost, penalties: Penalties) -> tuple[_Exits, _Exits]:
    (m, n), (of_a, of_b) = cost.shape, penalties
    if cost.span()[0] >= abs(of_a - of_b):
        return (
            _Exits(np.full(m, of_a), np.full(m, _NOWHERE)),
            _Exits(np.full(n, of_b), np.full(n, _NOWHERE)),
        )
    columns, rows = cost.cheapest_ends()
    of_rows, of_columns = cost.row_minima(np.zeros(n)), cost.column_minima(np.zeros(m))
    if of_rows.min() < -(of_a + of_b):
        row = of_rows.argmin()
        raise InvalidInputError(
            f"the problem is unbounded: the cost at [{row}, {columns[row]}] is below minus the sum "
            "of the two penalties, so that ever more mass there pays"
        )
    return _exits(of_a, of_b, of_rows, columns), _exits(of_b, of_a, of_columns, rows)


def _solve_padded(problem: Problem, exits: Spares, solver: Solver, start: Start | None) -> Solution:
    """The plan has arcs to the spares, and the potentials are measured from theirs."""
    (m, n), a, b = problem.cost.shape, problem.a, problem.b
    cost = PaddedCost(problem.cost, exits)
    idle = _IDLE_SHARE * (a.sum() + b.sum())
    supply, demand = np.append(a, b.sum() + idle), np.append(b, a.sum() + idle)
    padded = Problem(supply, demand, cost, problem.tolerance)
    try:
        solution = solver(padded, start and start._replace(v=np.append(start.v, 0.0)))
    except InfeasibleError as error:
        raise among_first(error, (m, n)) from None
    u, v = solution.u, solution.v
    solution.u, solution.v = u[:m] + v[n], v[:n] + u[m]
    return solution


def _suits_capping(problem: Problem) -> bool:
    cost, (m, n) = problem.cost, problem.cost.shape
    if not isinstance(cost, DenseCost) or m * n > _LARGEST_CAPPED:
        return False
    return problem.is_assignment and problem.a[0] == problem.b[0]


@kernel
def _cap(costs: GivenRealMatrix, exits: Spares, capped: Matrix) -> None:
    for row in range(len(costs)):
        for column in range(costs.shape[1]):
            both = exits.to_sink[row] + exits.from_source[column]
            capped[row, column] = min(np.float64(costs[row, column]), both)


def _solve_capped(problem: Problem, exits: Spares, solver: Solver, start: Start | None) -> Solution:
    """As `_solve_padded`, for equal totals: no pair then pays more than its two exits."""
    (m, n), capped = problem.cost.shape, np.empty(problem.cost.shape)
    _cap(problem.cost.rows(0, m), exits, capped)
    solution = solver(problem._replace(cost=DenseCost(capped)), start)
    rows, columns, _ = plan = solution.plan
    stays = problem.cost.values(rows, columns) > exits.to_sink[rows] + exits.from_source[columns]
    stayed = plan.take(stays)
    solution.plan = Plan(
        np.append(rows, np.full(len(stayed.mass), m)),
        np.append(np.where(stays, n, columns), stayed.columns),
        np.append(plan.mass, stayed.mass),
    )
    shift = (solution.u - exits.to_sink).max()
    solution.u, solution.v = solution.u - shift, solution.v + shift
    return solution


def _without_spares(plan: Plan, of_sources: _Exits, of_sinks: _Exits) -> Plan:
    """Replace each arc to a spare by the one that its exit ships on, if any."""
    m, n = len(of_sources.cost), len(of_sinks.cost)
    rows, columns, mass = plan.take((plan.rows < m) | (plan.columns < n))
    to_sink, from_source = columns == n, rows == m
    columns[to_sink] = of_sources.overfills[rows[to_sink]]
    rows[from_source] = of_sinks.overfills[columns[from_source]]
    plan = Plan(rows, columns, mass).take((rows != _NOWHERE) & (columns != _NOWHERE))
    overfills = max(of_sources.overfills.max(), of_sinks.overfills.max()) != _NOWHERE
    return plan.merged(n) if overfills else plan


def penalty_of(plan: Plan, a: Floats, b: Floats, penalties: Penalties) -> float:
    """What `plan` pays for missing its marginals, on the sides that it may miss."""
    sides = zip(penalties, (plan.rows, plan.columns), (a, b), strict=True)
    return sum(
        penalty * np.abs(np.bincount(ends, plan.mass, len(weights)) - weights).sum()
        for penalty, ends, weights in sides
        if penalty < np.inf
    )


def solve_penalised(
    problem: Problem, penalties: Penalties, solver: Solver, start: Start | None
) -> Solution:
    """The value includes the penalties. Empty bins get the potential -inf."""
    of_sources, of_sinks = _exits_of(problem.cost, penalties)
    exits = Spares(of_sources.cost, of_sinks.cost, 0.0)
    is_free = max(exits.to_sink.max(), exits.from_source.max()) < np.inf
    reduction = _solve_capped if is_free and _suits_capping(problem) else _solve_padded
    solution = reduction(problem, exits, solver, start)
    solution.plan = plan = _without_spares(solution.plan, of_sources, of_sinks)
    solution.ceilings = of_sources.cost, of_sinks.cost
    paid = partial(penalty_of, plan, problem.a, problem.b, penalties)
    if problem.cost.is_searched:
        solution.linear_value = solution.value - paid()
        return solution
    solution.linear_value = float(plan.mass @ problem.cost.values(plan.rows, plan.columns))
    if not solution.finished:
        solution.value = solution.linear_value + paid()
    return solution
