"""Potentials for every bin, and the derivatives of the value by the weights."""

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.engine.problem import Problem, Solution


def _fill_empty(known: Floats, minima: Floats, ceiling: Floats | float) -> Floats:
    """Give each empty bin, whose potential is -inf, its c-transform, capped at `ceiling`."""
    filled = np.minimum(minima, ceiling)
    filled = np.where(filled < np.inf, filled, known.max())
    return np.where(known > -np.inf, known, filled)


def _extended(
    problem: Problem, solution: Solution, is_partial: bool, jointly: bool
) -> tuple[Floats, Floats]:
    u, v = solution.u, solution.v
    top_u, top_v = solution.ceilings or ((u.max(), v.max()) if is_partial else (np.inf, np.inf))
    if v.min() == -np.inf:
        v = _fill_empty(v, problem.cost.column_minima(u), top_v)
    if u.min() == -np.inf:
        u = _fill_empty(u, problem.cost.row_minima(v if jointly else solution.v), top_u)
    return u, v


def all_potentials(problem: Problem, solution: Solution, is_partial: bool) -> tuple[Floats, Floats]:
    """Potentials that are feasible on every arc, those between two empty bins included."""
    return _extended(problem, solution, is_partial, jointly=True)


def mass_gradient(solution: Solution) -> float:
    """The derivative of a partial transport's value by the mass that moves."""
    return float(solution.u.max() + solution.v.max())


def weight_gradients(
    problem: Problem, solution: Solution, mass: float | str | None
) -> tuple[Floats, Floats]:
    """The derivatives by a and by b. For an empty bin it is that of moving mass into it.

    A full transport fixes them only up to a constant, so they are given zero mean, as in POT.
    """
    u, v = _extended(problem, solution, mass is not None, jointly=False)
    if solution.ceilings is not None:
        return u, v
    if mass is None:
        return u - u.mean(), v - v.mean()
    by_a, by_b = u - u.max(), v - v.max()
    by_mass = mass_gradient(solution)
    if mass != "min":
        return by_a, by_b
    return (by_a + by_mass, by_b) if problem.a.sum() <= problem.b.sum() else (by_a, by_b + by_mass)
