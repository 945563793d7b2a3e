"""Potentials for every bin, and the derivatives of the value by the weights."""

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.costs.base import Cost
from otexact.engine.penalty import Penalty
from otexact.engine.problem import Problem, Solution

# A sum of potentials is right to this share of the sum of their sizes.
_ROUNDING = 2.0**-48

_Tops = tuple[Floats | float, Floats | float]


def _fill_empty(known: Floats, minima: Floats, ceiling: Floats | float) -> Floats:
    """Give each empty bin, whose potential is -inf, its c-transform, capped at `ceiling`."""
    filled = np.minimum(minima, ceiling)
    filled = np.where(filled < np.inf, filled, known.max())
    return np.where(known > -np.inf, known, filled)


def _minima(cost: Cost, side: int, known: Floats, others: Floats) -> Floats:
    """The c-transform of `others`, at least where `known` is -inf. Side 0 is the sources."""
    nodes: list[Integers] = [np.arange(size) for size in cost.shape]
    empty = np.flatnonzero(known == -np.inf)
    # These costs transform all their nodes about as soon as they are restricted to a few.
    is_quick = cost.profile.pixels or cost.profile.is_sparse or cost.profile.needs_path_search
    if 2 * len(empty) < len(known) and not is_quick:
        nodes[side] = empty
        *nodes, cost = cost.restrict(*nodes)
    minima, others = np.zeros(len(known)), others[nodes[1 - side]]
    minima[nodes[side]] = cost.column_minima(others) if side else cost.row_minima(others)
    return minima


def _tops(solution: Solution, is_partial: bool) -> _Tops:
    """The most that an empty source's potential may be, and an empty sink's."""
    if is_partial:
        return solution.u.max(), solution.v.max()
    return solution.ceilings or (np.inf, np.inf)


def _extended(
    problem: Problem, solution: Solution, tops: _Tops, jointly: bool
) -> tuple[Floats, Floats]:
    u, v = solution.u, solution.v
    if v.min() == -np.inf:
        v = _fill_empty(v, _minima(problem.cost, 1, v, u), tops[1])
    if u.min() == -np.inf:
        u = _fill_empty(u, _minima(problem.cost, 0, u, v if jointly else solution.v), tops[0])
    return u, v


def all_potentials(problem: Problem, solution: Solution, is_partial: bool) -> tuple[Floats, Floats]:
    """Potentials that are feasible on every arc, those between two empty bins included."""
    tops = _tops(solution, is_partial)
    if not problem.cost.profile.has_many_empty_bins:
        return _extended(problem, solution, tops, jointly=True)
    # Two potentials of at most half the least cost are feasible on any arc.
    half = problem.cost.cost_range()[0] / 2
    capped = np.minimum(tops[0], half), np.minimum(tops[1], half)
    return _extended(problem, solution, capped, jointly=False)


def proved_bound(a: Floats, b: Floats, u: Floats, v: Floats) -> float:
    """The lower bound that feasible potentials prove, less all that their rounding could add."""
    return float(a @ u + b @ v - _ROUNDING * (a @ np.abs(u) + b @ np.abs(v)))


def penalised_bound(penalty: Penalty, a: Floats, b: Floats, u: Floats, v: Floats) -> float:
    """Like `proved_bound`, under a penalty."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = penalty.dual_terms(a, b, u, v)
        return float(np.fmax(terms.sum() - _ROUNDING * np.abs(terms).sum(), -np.inf))


def mass_gradient(solution: Solution) -> float:
    """The derivative of a partial transport's value by the mass that moves."""
    return float(solution.u.max() + solution.v.max())


def weight_gradients(
    problem: Problem, solution: Solution, mass: float | str | None
) -> tuple[Floats, Floats]:
    """The derivatives by a and by b. For an empty bin it is that of moving mass into it.

    A full transport fixes them only up to a constant, so they are given zero mean, as in POT.
    """
    top_u, top_v = tops = _tops(solution, mass is not None)
    if mass == "min":
        # Whatever the lighter side gains must move, even from a bin that was empty.
        if problem.a.sum() <= problem.b.sum():
            u, v = _extended(problem, solution, (np.inf, top_v), jointly=False)
            return u + top_v, v - top_v
        u, v = _extended(problem, solution, (top_u, np.inf), jointly=False)
        return u - top_u, v + top_u
    u, v = _extended(problem, solution, tops, jointly=False)
    if (penalty := problem.penalty) is not None:
        return penalty.weight_gradients(u, v)
    return (u - u.mean(), v - v.mean()) if mass is None else (u - top_u, v - top_v)
