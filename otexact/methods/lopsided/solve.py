"""Solve a lopsided problem in a few passes over its costs.

With few columns, few potentials are unknown, and `guess` finds them all but exactly. Nearly every
row is then sure of its column. `pooling` leaves the others to the ordinary solver, which decides.
"""

import math
from contextlib import suppress

import numpy as np

from otexact.basis.masses import balance
from otexact.basis.potentials import HUGE, MAX_POTENTIAL_RATIO
from otexact.compiled.arrays import Floats
from otexact.compiled.threads import checkpoint
from otexact.costs.base import Cost
from otexact.costs.dense.cost import DenseCost
from otexact.costs.sampling import even_sample
from otexact.engine.budget import Budget
from otexact.engine.completion import unfinished
from otexact.engine.generation.loop import Solver
from otexact.engine.problem import Problem, Solution, Start
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.methods.lopsided.guess import guess_potentials
from otexact.methods.lopsided.pooling import Pooling
from otexact.methods.lopsided.tall import (
    MAX_TIED_SHARE,
    PROBED_ROWS,
    Tall,
    has_many_ties,
    slack_at,
    tie_width,
)

# The costs are read as one matrix. If they are not stored as one, it may have this many entries.
_MAX_BUILT_ENTRIES = 2**26

# The rest affect only speed.
_MIN_ROWS = 2000
# The paths' searches grow faster with the columns than the simplex does, so k columns need this
# many times k³ rows.
_MIN_ROWS_PER_CUBE = 1 / 28
_ENTRIES_PER_BLOCK = 2**17
# This many rows for each column are doubtful at first, and this many times as many in each attempt.
_DOUBTFUL_PER_COLUMN = 2
_DOUBTFUL_GROWTH = 4
_MAX_ATTEMPTS = 5
_MAX_DOUBTFUL_SHARE = 0.8


def is_lopsided(m: int, n: int, *, is_stored: bool = False) -> bool:
    """Whether a problem of this shape is solved here."""
    few, many = min(m, n), max(m, n)
    is_in_reach = is_stored or m * n <= _MAX_BUILT_ENTRIES
    return is_in_reach and few > 1 and many >= max(_MIN_ROWS, _MIN_ROWS_PER_CUBE * few**3)


def _shows_ties(cost: Cost) -> bool:
    """Whether many sampled rows tie, or have the same difference between two columns. Those tie
    once the columns' potentials differ by as much."""
    (m, n), few = cost.shape, np.arange(min(cost.shape))
    rows = even_sample(max(m, n), PROBED_ROWS)
    probe = cost.submatrix(rows, few) if m >= n else cost.submatrix(few, rows).T
    differences = np.sort(np.diff(probe), axis=0)
    run = math.ceil(MAX_TIED_SHARE * len(rows))
    typical_cost = np.median(np.abs(probe).min(axis=1), keepdims=True)
    have_run = differences[run:] - differences[:-run] <= tie_width(typical_cost)
    return have_run.any(axis=0).mean() > MAX_TIED_SHARE or has_many_ties(probe, np.zeros(len(few)))


def _tall_matrix(cost: Cost) -> Floats:
    m, n = cost.shape
    if m >= n and isinstance(cost, DenseCost):
        return cost.matrix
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
        small = solver(Problem(a, b, DenseCost(costs), tolerance), budget, None)
        if not small.finished:
            break
        if pooling.holds(small.plan):
            solution = pooling.expanded(small)
            return solution if _is_precise(tall, solution, v) else None
        v = small.v
    return None


def _in_own_terms(solution: Solution, unit: float, is_transposed: bool) -> Solution:
    plan, value, u, v = solution.plan, solution.value * unit, solution.u, solution.v
    plan.mass[:] *= unit
    if is_transposed:
        return Solution(plan.transposed(), value, v, u)
    return Solution(plan, value, u, v)


def try_lopsided(
    problem: Problem, budget: Budget, start: Start | None, solver: Solver
) -> Solution | None:
    """Returns None if the problem does not suit this way, or it leads to no proof."""
    cost, (m, n) = problem.cost, problem.cost.shape
    has_quick_rows = not (cost.is_sparse or cost.needs_path_search or cost.uses_shielding)
    if not (has_quick_rows and is_lopsided(m, n, is_stored=isinstance(cost, DenseCost))):
        return None
    # Overflow is left to the ordinary solver, and so is the wording of errors.
    with suppress(InfeasibleError, InvalidInputError), np.errstate(all="ignore"):
        if _shows_ties(cost):
            return None
        mass = np.concatenate((problem.a, problem.b))
        unit, a, b = balance(mass, m), mass[:m], mass[m:]
        tall = Tall(_tall_matrix(cost), *((a, b) if m >= n else (b, a)))
        if (v := guess_potentials(tall, _first_guess(cost, start), budget)) is None:
            return None
        if solution := _solve_pooled(tall, v, problem.tolerance, budget, solver):
            return _in_own_terms(solution, unit, m < n)
        if not budget.left():
            return unfinished(problem, v=v if m >= n else cost.column_minima(v))
    return None
