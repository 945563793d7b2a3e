"""Partial transport, as a full transport with dummy nodes for the mass that does not move."""

import math

import numpy as np
from numpy.typing import ArrayLike

from otexact.compiled.arrays import Floats
from otexact.costs.base import DummyCosts
from otexact.costs.padded import PaddedCost
from otexact.engine.duals import proved_bound
from otexact.engine.problem import Problem, Solution, Solver, Start
from otexact.errors import InfeasibleError, among_first

# A plan whose total exceeds the wanted mass by less than this share is only rounded.
_ROUNDING = 1e-13


def _excess(weights: Floats, others: ArrayLike) -> float:
    """The difference of two totals, rounded only once, so that light nodes are not lost."""
    return math.fsum(np.append(weights, np.negative(others)))


def _dummy(weights: Floats, moved: ArrayLike) -> list[float]:
    """The weight of the dummy that takes what is not `moved` of `weights`; empty if all moves."""
    rest = _excess(weights, moved)
    return [rest] if rest > 0 else []


def moved_whole(a: Floats, b: Floats, mass: float) -> Floats | None:
    """The weights of the lighter side if all of it must move, and otherwise None."""
    lighter = a if _excess(a, b) <= 0 else b
    return None if mass < math.fsum(lighter) else lighter


def partial_duals(
    a: Floats, b: Floats, u: Floats, v: Floats, mass: float
) -> tuple[Floats, Floats, float]:
    """Turn feasible potentials into a solution of the dual of moving `mass`.

    Returns them shifted, and a constant such that `a @ u + b @ v + constant` is a lower bound. On a
    side that need not move whole, no shifted potential is positive.
    """
    top_u, top_v, whole = u.max(), v.max(), moved_whole(a, b, mass)
    if whole is None:
        return u - top_u, v - top_v, mass * (top_u + top_v)
    return (u + top_v, v - top_v, 0.0) if whole is a else (u - top_u, v + top_u, 0.0)


def partial_bound(a: Floats, b: Floats, u: Floats, v: Floats, mass: float) -> float:
    """What feasible potentials prove about the cost of moving `mass`."""
    u, v, rest = partial_duals(a, b, u, v, mass)
    return proved_bound(a, b, u, v) + float(rest)


def solve_partial(
    problem: Problem,
    mass: float,
    solver: Solver,
    start: Start | None,
    *,
    is_flow: bool,
) -> Solution:
    """Move `mass`, which is no more than either total. The weights are upper bounds."""
    m, n = problem.cost.shape
    # No node can send more than `mass`, and heavy dummies would round a small `mass` away.
    a, b = np.minimum(problem.a, 2 * mass), np.minimum(problem.b, 2 * mass)
    # If a side moves whole, its separate weights give the moved mass without rounding.
    whole = moved_whole(a, b, mass)
    moved = [mass] if whole is None else whole
    dummy_supply, dummy_demand = _dummy(b, moved), _dummy(a, moved)
    # A flow cannot keep mass from passing between the dummies, which lets more than `mass` move.
    # Its costs are never negative, so that happens only where it is free.
    to_sink, from_source = np.zeros(m * len(dummy_demand)), np.zeros(n * len(dummy_supply))
    cost = PaddedCost(problem.cost, DummyCosts(to_sink, from_source, 0.0 if is_flow else np.inf))
    supply, demand = np.append(a, dummy_supply), np.append(b, dummy_demand)
    padded = Problem(supply, demand, cost, problem.tolerance, real_share=mass / supply.sum())
    if start is not None and dummy_demand:
        start = start._replace(v=np.append(start.v, -problem.cost.row_minima(start.v).max()))
    try:
        solution = solver(padded, start)
    except InfeasibleError as error:
        raise among_first(error, (m, n)) from None
    is_real = (solution.plan.rows < m) & (solution.plan.columns < n)
    solution.plan = solution.plan.take(is_real)
    solution.u, solution.v = solution.u[:m], solution.v[:n]
    if is_flow and solution.finished and solution.plan.mass.sum() > mass * (1 + _ROUNDING):
        solution.plan = solution.plan.up_to(mass)
    return solution
