"""Under a metric between the same bins, the mass that both sides have in a bin stays where it is.

What is left has half the nodes, and none of the ties between passing through a bin and passing over
it. One function f on the bins, with u = f and v = -f, proves the whole plan optimal.
"""

import math
from collections.abc import Callable

import numpy as np

from otexact.basis.masses import MASS_NOISE, total_of
from otexact.compiled.arrays import ConstFloats, Floats, Integers, Matrix
from otexact.compiled.roles import kernel
from otexact.costs.base import Cost
from otexact.engine.completion import unfinished
from otexact.engine.flat_batch import are_balanced
from otexact.engine.plan import Plan, joined
from otexact.engine.problem import Problem, Solution, Solver, Start
from otexact.engine.reductions.partial import moved_whole, partial_bound
from otexact.routes import GaveWay

#: What is left of the two sides must balance to this share. Rescaling would otherwise show.
MAX_IMBALANCE = 2.0**-36


@kernel
def cancel_shared(a: ConstFloats, b: ConstFloats, left: Matrix) -> bool:
    """Write what is `left` of `a` and of `b`, whose totals nearly agree, as two rows.

    Returns whether mass is left, and is more than rounding.
    """
    scale = total_of(a) / total_of(b)
    for at in range(len(a)):
        excess = a[at] - scale * b[at]
        excess = excess if abs(excess) > MASS_NOISE * a[at] else 0.0
        left[0, at], left[1, at] = max(excess, 0.0), max(-excess, 0.0)
    return are_balanced(left[0], left[1], MAX_IMBALANCE)


def _c_transform(cost: Cost, bins: Integers, v: Floats) -> Floats:
    """At ascending `bins`, from the sinks whose `v` is known."""
    rows, columns, part = cost.restrict(bins, np.flatnonzero(v > -np.inf))
    return part.row_minima(v[columns])[np.argsort(rows)]


def _whole_potentials(
    problem: Problem, left: Matrix, solution: Solution, ceiling: float
) -> tuple[Floats, Floats]:
    """From the `solution` for what is `left`. No source's potential may exceed `ceiling`."""
    f = np.where(left[0] > 0, solution.u, -solution.v)
    if len(even := np.flatnonzero((problem.a > 0) & ~left.any(axis=0))):
        f[even] = np.minimum(_c_transform(problem.cost, even, solution.v), ceiling)
    return np.where(problem.a > 0, f, -np.inf), np.where(problem.b > 0, -f, -np.inf)


def _left_to_move(problem: Problem, left: Matrix, stays: Plan, mass: float) -> float:
    most = min(map(math.fsum, left))
    if moved_whole(problem.a, problem.b, mass) is not None:
        return most
    return min(math.fsum(np.append(mass, -stays.mass)), most)


def solve_cancelled(
    problem: Problem,
    mass: float | None,
    start: Start | None,
    solver_of: Callable[[float | None], Solver],
) -> Solution:
    """Move all the mass, or only `mass`, as does the solver that `solver_of` gives for it.

    That must take empty bins, as this does. They get the potential -inf.
    """
    a, b = problem.a, problem.b * (problem.a.sum() / problem.b.sum() if mass is None else 1.0)
    both = np.flatnonzero(shared := np.minimum(a, b))
    stays, left, rest = Plan(both, both, shared[both]), np.array([a, b]) - shared, None
    if not len(both):
        raise GaveWay
    if mass is not None:
        rest = _left_to_move(problem, left, stays, mass)
    elif not cancel_shared(a, problem.b, left) and left.any():
        raise GaveWay("the two sides differ by little more than rounding")
    if not left.any() or (rest is not None and rest <= 0):
        plan = stays if mass is None or rest == 0 else stays.up_to(mass)
        return Solution(plan, 0.0, np.where(a > 0, 0.0, -np.inf), np.where(b > 0, 0.0, -np.inf))
    solution = solver_of(rest)(Problem(left[0], left[1], problem.cost, 2 * MAX_IMBALANCE), start)
    solution.plan = joined(stays, solution.plan)
    if solution.finished:
        ceiling = np.inf if mass is None else solution.u.max()
        solution.u, solution.v = _whole_potentials(problem, left, solution, ceiling)
        return solution
    has_guess = solution.lower_bound != -np.inf
    stopped = unfinished(problem, solution.plan, solution.v if has_guess else None)
    if mass is not None and stopped.lower_bound != -np.inf:
        stopped.lower_bound = partial_bound(a, b, stopped.u, stopped.v, mass)
    return stopped
