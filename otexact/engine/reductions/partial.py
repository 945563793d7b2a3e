"""Partial transport, as a full one with spare nodes for the mass that stays put."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from otexact.compiled.arrays import Floats
from otexact.costs.padded import PaddedCost, Spares
from otexact.engine.completion import complete_plan
from otexact.engine.problem import Problem, Solution, Start
from otexact.errors import InfeasibleError, among_first


def _excess(weights: Floats, others: ArrayLike) -> float:
    """The difference of two totals, rounded once: light nodes count however heavy the rest."""
    return math.fsum(np.append(weights, np.negative(others)))


def _spare(weights: Floats, moved: ArrayLike) -> list[float]:
    """The weight of the node that takes up what stays of `weights`, if any does."""
    rest = _excess(weights, moved)
    return [rest] if rest > 0 else []


def _moved_whole(a: Floats, b: Floats, mass: float) -> Floats | None:
    """The weights of a side that has no more than `mass`, if either has."""
    lighter = a if _excess(a, b) <= 0 else b
    return None if mass < math.fsum(lighter) else lighter


def partial_duals(
    a: Floats, b: Floats, u: Floats, v: Floats, mass: float
) -> tuple[Floats, Floats, float]:
    """Feasible potentials as they bound the cost of moving `mass`, and a term to add to that bound.

    A side that need not move whole may have none above zero.
    """
    top_u, top_v, whole = u.max(), v.max(), _moved_whole(a, b, mass)
    if whole is None:
        return u - top_u, v - top_v, mass * (top_u + top_v)
    return (u + top_v, v - top_v, 0.0) if whole is a else (u - top_u, v + top_u, 0.0)


def partial_bound(a: Floats, b: Floats, u: Floats, v: Floats, mass: float) -> float:
    """What feasible potentials prove about the cost of moving `mass`."""
    u, v, rest = partial_duals(a, b, u, v, mass)
    return float(a @ u + b @ v + rest)


def solve_partial(
    problem: Problem,
    mass: float,
    solver: Callable[[Problem, Start | None], Solution],
    start: Start | None,
) -> Solution:
    """Move `mass`, which is no more than either total. The weights are upper bounds."""
    m, n = problem.cost.shape
    # No node can use more, and the spares' masses would round a small `mass` away.
    a, b = np.minimum(problem.a, 2 * mass), np.minimum(problem.b, 2 * mass)
    # A side that moves whole stands for the mass by its terms, which do not round.
    whole = _moved_whole(a, b, mass)
    moved = [mass] if whole is None else whole
    spare_supply, spare_demand = _spare(b, moved), _spare(a, moved)
    cost = PaddedCost(
        problem.cost, Spares(np.zeros(m * len(spare_demand)), np.zeros(n * len(spare_supply)))
    )
    supply, demand = np.append(a, spare_supply), np.append(b, spare_demand)
    padded = Problem(supply, demand, cost, problem.tolerance, real_share=mass / supply.sum())
    if start is not None and spare_demand:
        start = start._replace(v=np.append(start.v, -problem.cost.row_minima(start.v).max()))
    try:
        solution = solver(padded, start)
    except InfeasibleError as error:
        raise among_first(error, (m, n)) from None
    is_real = (solution.plan.rows < m) & (solution.plan.columns < n)
    solution.plan = solution.plan.take(is_real)
    solution.u, solution.v = solution.u[:m], solution.v[:n]
    if not solution.finished:
        _move_exactly(problem._replace(a=a, b=b), solution, mass)
    return solution


def _move_exactly(problem: Problem, solution: Solution, mass: float) -> None:
    """An early stop may have sent mass between the spares, or left some at the root."""
    plan = solution.plan
    if plan.mass.sum() < mass:
        plan = complete_plan(problem, plan)
    if plan.mass.sum() > mass:
        plan = plan._replace(mass=plan.mass * (mass / plan.mass.sum()))
    solution.plan = plan
    solution.value = float(plan.mass @ problem.cost.values(plan.rows, plan.columns))
