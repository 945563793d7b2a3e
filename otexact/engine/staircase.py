"""Transport on a line, where a convex cost makes the sorted plan optimal."""

import numpy as np

from otexact.basis.masses import balance
from otexact.compiled.jit import Floats, Integers, kernel
from otexact.engine.problem import Plan, Problem, Solution

# What a subtraction leaves below this share of a node's mass is rounding.
_DUST = 2.0**-46


@kernel
def _north_west(a: Floats, b: Floats, ends: Integers, mass: Floats) -> int:
    """Ship all of `a` to the first columns, using `b` up. Returns the last column reached."""
    i = j = 0
    supply, demand = a[0] if len(a) else 0.0, b[0]
    while i < len(a):
        ends_row = supply <= demand or j == len(b) - 1
        amount = supply if ends_row else demand
        ends[0, i + j], ends[1, i + j] = i, j
        mass[i + j] = amount if amount > _DUST * min(a[i], b[j]) else 0.0
        supply, demand = supply - amount, demand - amount
        if ends_row:
            i += 1
            supply = a[i] if i < len(a) else 0.0
        else:
            j += 1
            demand = b[j]
    b[j] = demand if demand > _DUST * b[j] else 0.0
    return j


def _from_one_end(a: Floats, b: Floats) -> tuple[Plan, int, float]:
    """The steps that ship `a`, the last column that they reach, and what that still needs."""
    ends, mass, b = np.empty((2, len(a) + len(b)), np.int64), np.empty(len(a) + len(b)), b.copy()
    last = _north_west(a.copy(), b, ends, mass)
    return Plan(ends[0], ends[1], mass).take(slice(len(a) + last)), last, b[last]


def staircase(a: Floats, b: Floats) -> Plan:
    """The m + n - 1 steps, some of them empty, of the plan that keeps both sides in order.

    It is built from both ends towards the heaviest source, which absorbs the rounding.
    """
    masses = np.concatenate((a, b))
    unit, m, n = balance(masses, len(a)), len(a), len(b)
    a, b, heaviest = masses[:m], masses[m:], int(masses[:m].argmax())
    before, first, first_need = _from_one_end(a[:heaviest], b)
    after, last, last_need = _from_one_end(a[:heaviest:-1], b[::-1])
    columns = np.arange(first, n - last)
    shares = b[columns]
    shares[0], shares[-1] = (first_need, last_need) if len(columns) > 1 else (a[heaviest],) * 2
    return Plan(
        np.concatenate((before.rows, np.full(len(columns), heaviest), m - 1 - after.rows[::-1])),
        np.concatenate((before.columns, columns, n - 1 - after.columns[::-1])),
        np.concatenate((before.mass, shares, after.mass[::-1])) * unit,
    )


def monotone_plan(a: Floats, b: Floats) -> Plan:
    """The plan that keeps both sides in order."""
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    steps = staircase(a[rows], b[columns])
    used = steps.mass > 0
    return Plan(rows[steps.rows[used]], columns[steps.columns[used]], steps.mass[used])


def solve_in_order(problem: Problem) -> Solution:
    """Solve a problem whose cost `is_monge`. Every staircase basis is then dual feasible."""
    steps = staircase(problem.a, problem.b)
    costs = problem.cost.values(steps.rows, steps.columns)
    changes_row = np.diff(steps.rows) > 0
    u = np.concatenate(([0.0], np.cumsum(np.diff(costs)[changes_row])))
    v = costs[0] + np.concatenate(([0.0], np.cumsum(np.diff(costs)[~changes_row])))
    used = steps.mass > 0
    plan = steps.take(used)
    return Solution(plan, float(plan.mass @ costs[used]), u, v, method="sorting")
