"""The mechanical method: drop the rows, then prove their equilibrium optimal."""

from dataclasses import replace
from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.engine.budget import Budget
from otexact.engine.generation.loop import generate
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.simplex.pivoting import pivot_until_optimal
from otexact.limits import require_memory
from otexact.methods.mechanical.rods import ROW, Branches, assemble, drop_rows, links_from_leaves
from otexact.methods.options import choice

# With this many times more columns than rows, the problem is transposed. Affects only speed.
_MAX_COLUMNS_PER_ROW = 4
# Version A is quicker than B if a typical cost occurs this many times in a row. Affects only speed.
_MIN_DEGENERATE_REPEATS = 8
# The costs, perhaps their transpose, and version B's branches.
_BYTES_PER_ARC = 24


def _is_degenerate(costs: Floats) -> bool:
    """Whether costs repeat so often that many distances between rods are zero."""
    sample = np.random.default_rng(0).choice(costs.ravel(), max(costs.shape))
    return len(np.unique(sample)) <= len(sample) / _MIN_DEGENERATE_REPEATS


def mechanical(
    problem: Problem, budget: Budget, start: Start | None, variant: Any = None
) -> Solution:
    require_memory("the mechanical model", problem.cost.shape, _BYTES_PER_ARC, "Use method='auto'")
    (m, n), a, b = problem.cost.shape, problem.a, problem.b
    costs, heights = problem.cost.rows(0, m), np.zeros(n) if start is None else start.v.copy()
    # A heavy row would drag most of the columns along in each of its many cycles.
    is_transposed = n > _MAX_COLUMNS_PER_ROW * m
    if is_transposed:
        costs, a, b, heights = costs.T, b, a, np.zeros(m)
    costs = np.ascontiguousarray(costs, np.float64)
    if variant is None:
        variant = "A" if _is_degenerate(costs) else "B"
    stored_rows = choice("variant", variant, {"A": 0, "B": len(a)})
    branches = Branches(np.empty((stored_rows, len(b))), np.ones(m + n, np.bool_))
    rods, before = assemble(costs, a, b, heights), budget.spent
    while rods.state[ROW] < len(a) and (allowed := budget.left()):
        budget.spend(drop_rows(rods, branches, allowed))
    cycles, lower = budget.spent - before, links_from_leaves(rods)
    rows, columns = np.sort((lower, rods.parent[lower]), axis=0) - [[0], [len(a)]]
    equilibrium = Start(rods.u, columns, rows) if is_transposed else Start(rods.v, rows, columns)
    # The heights have gathered rounding, so the equilibrium is proved like any other basis.
    solution = generate(problem, budget, equilibrium, pivot_until_optimal)
    return replace(solution, method="mechanical", log={"cycles": cycles, "variant": variant})
