"""Solve on lower bounds of the costs, and compute exactly only the entries that matter.

A plan that is optimal for the bounds, and uses only exact entries, is optimal for the true
costs: those are no lower, so the potentials stay feasible.
"""

from collections.abc import Callable

from otexact.costs.base import Cost
from otexact.costs.points.screened import ScreenedCost
from otexact.engine.problem import Solution
from otexact.routes import GaveWay

# Many ties can reveal a few inexact arcs in every round.
_MAX_ROUNDS = 4


def solve_screened(cost: ScreenedCost, solver: Callable[[Cost], Solution]) -> Solution:
    for _ in range(_MAX_ROUNDS if cost.is_usable() else 0):
        solution = solver(cost)
        if cost.is_exact[solution.plan.rows, solution.plan.columns].all():
            return solution
        if not cost.refine(solution.u, solution.v):
            break
    raise GaveWay("its bounds are too loose")
