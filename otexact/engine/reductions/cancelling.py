"""Under a metric between the same bins, the mass that both sides have in a bin stays where it is.

What is left has half the nodes, and none of the ties between passing through a bin and passing over
it. One function f on the bins, with u = f and v = -f, proves the whole plan optimal.
"""

import numpy as np

from otexact.basis.masses import MASS_NOISE, total_of
from otexact.compiled.arrays import ConstFloats, Floats, Integers, Matrix
from otexact.compiled.roles import kernel
from otexact.costs.base import Cost
from otexact.engine.completion import unfinished
from otexact.engine.flat_batch import are_balanced
from otexact.engine.plan import Plan, joined
from otexact.engine.problem import Problem, Solution, Solver, Start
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


def solve_cancelled(problem: Problem, start: Start | None, solver: Solver) -> Solution:
    """`solver` must take empty bins, as this does. They get the potential -inf."""
    a, b = problem.a, problem.b * (problem.a.sum() / problem.b.sum())
    both = np.flatnonzero(shared := np.minimum(a, b))
    stays, f = Plan(both, both, shared[both]), np.zeros(len(a))
    if not len(both):
        raise GaveWay
    is_resolved = cancel_shared(a, problem.b, left := np.empty((2, len(a))))
    (supply, demand), excess = left, left[0] - left[1]
    if not excess.any():
        solution = Solution(stays, 0.0, f, f)
    elif not is_resolved:
        raise GaveWay("the two sides differ by little more than rounding")
    else:
        solution = solver(Problem(supply, demand, problem.cost, 2 * MAX_IMBALANCE), start)
        solution.plan = joined(stays, solution.plan)
        if not solution.finished:
            has_guess = solution.lower_bound != -np.inf
            return unfinished(problem, solution.plan, solution.v if has_guess else None)
        f = np.where(excess > 0, solution.u, -solution.v)
        if len(even := both[excess[both] == 0]):
            f[even] = _c_transform(problem.cost, even, solution.v)
    solution.u, solution.v = np.where(a > 0, f, -np.inf), np.where(b > 0, -f, -np.inf)
    return solution
