"""Solve a lopsided problem in a few passes over its costs.

With few columns, few potentials are unknown, and `guess` finds them all but exactly. Nearly every
row is then sure of its column. `pooling` leaves the others to the ordinary solver, which decides.
"""

from contextlib import suppress

import numpy as np

from otexact.basis.masses import balance
from otexact.basis.potentials import HUGE, MAX_POTENTIAL_RATIO
from otexact.compiled.arrays import Floats
from otexact.compiled.threads import checkpoint
from otexact.costs.base import Cost
from otexact.costs.dense.cost import DenseCost
from otexact.engine.budget import Budget
from otexact.engine.completion import unfinished
from otexact.engine.problem import Problem, Solution, Solver, Start
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.methods.lopsided.guess import guess_potentials
from otexact.methods.lopsided.pooling import Pooling
from otexact.methods.lopsided.tall import (
    Tall,
    slack_at,
    tie_width,
)
from otexact.routes import GaveWay, recording

# All of these affect only speed.
_ENTRIES_PER_BLOCK = 2**17
# This many rows for each column are doubtful at first, and this many times as many in each attempt.
_DOUBTFUL_PER_COLUMN = 2
_DOUBTFUL_GROWTH = 4
_MAX_ATTEMPTS = 5
_MAX_DOUBTFUL_SHARE = 0.8


def _tall_matrix(cost: Cost) -> Floats:
    m, n = cost.shape
    if m >= n and cost.profile.is_stored:
        return cost.rows(0, m)
    matrix = np.empty((max(m, n), min(m, n)))
    for first in range(0, len(matrix), height := _ENTRIES_PER_BLOCK // min(m, n)):
        checkpoint()
        stop = min(first + height, len(matrix))
        matrix[first:stop] = cost.rows(first, stop) if m >= n else cost.columns(first, stop)
    return matrix


def _first_guess(cost: Cost, start: Start | None) -> Floats | None:
    """The potentials of the shorter side."""
    if start is None:
        return None
    v = start.v if cost.shape[0] >= cost.shape[1] else cost.row_minima(start.v)
    return v - np.median(v) if np.abs(v).max() < HUGE / 2 else None


def _is_precise(tall: Tall, solution: Solution, guess: Floats) -> bool:
    """Whether the potentials, which are in one float, are small enough to prove the plan."""
    allowed = tall.b @ (np.abs(solution.v) + np.abs(guess)) / MAX_POTENTIAL_RATIO
    if abs(solution.value) >= allowed:
        return abs(solution.value) < np.inf
    rows, columns, mass = solution.plan
    return bool(mass @ np.abs(tall.costs[rows, columns]) >= allowed)


def _solve_pooled(
    tall: Tall, v: Floats, tolerance: float, budget: Budget, solver: Solver
) -> Solution | None:
    """Returns None if the guess `v` does not lead to a proof."""
    m, n = tall.costs.shape
    for attempt in range(_MAX_ATTEMPTS):
        share = _DOUBTFUL_PER_COLUMN * _DOUBTFUL_GROWTH**attempt * n / m
        if share > _MAX_DOUBTFUL_SHARE or not np.abs(v).max() < HUGE:
            break
        max_gap = max(slack_at(tall.costs, v, share), tie_width(v))
        pooling = Pooling(tall, v, max_gap, budget.threads)
        costs, a, b = pooling.small
        if len(a) > _MAX_DOUBTFUL_SHARE * m or not costs.min() > -HUGE:
            break
        with recording():
            small = solver(Problem(a, b, DenseCost(costs), tolerance), None)
        if not small.finished:
            break
        if solution := pooling.expanded(small):
            return solution if _is_precise(tall, solution, v) else None
        v = small.v
    return None


def _in_own_terms(solution: Solution, unit: float, is_transposed: bool) -> Solution:
    plan, value, u, v = solution.plan, solution.value * unit, solution.u, solution.v
    plan.mass[:] *= unit
    if is_transposed:
        return Solution(plan.transposed(), value, v, u)
    return Solution(plan, value, u, v)


def solve_lopsided(
    problem: Problem, budget: Budget, start: Start | None, solver: Solver
) -> Solution:
    cost, (m, n) = problem.cost, problem.cost.shape
    # Overflow is left to the ordinary solver, and so is the wording of errors.
    with suppress(InfeasibleError, InvalidInputError), np.errstate(all="ignore"):
        mass = np.concatenate((problem.a, problem.b))
        unit, a, b = balance(mass, m), mass[:m], mass[m:]
        tall = Tall(_tall_matrix(cost), *((a, b) if m >= n else (b, a)))
        v = guess_potentials(tall, _first_guess(cost, start), budget)
        if solution := _solve_pooled(tall, v, problem.tolerance, budget, solver):
            return _in_own_terms(solution, unit, m < n)
        if not budget.left():
            return unfinished(problem, v=v if m >= n else cost.column_minima(v))
    raise GaveWay("its guess led to no proof")
