"""Solve a sparse assignment. Time and memory follow its arcs.

Where arcs are local, exact bids and short searches match every row. Where the searches grow long,
an auction first brings the potentials so near the optimum that they are short again.
"""

import math

import numpy as np

from otexact.basis.potentials import HUGE
from otexact.basis.rows import Rows, transposed
from otexact.compiled.arrays import Floats
from otexact.costs.sampling import even_sample
from otexact.engine.budget import Budget
from otexact.engine.plan import Plan
from otexact.engine.problem import Problem, Solution
from otexact.methods.matching.bids import (
    NOBODY,
    WAITING,
    Matching,
    all_bidders,
    bid_exactly,
    empty_matching,
    take_bids,
)
from otexact.methods.matching.paths import STUCK, has_precise_potentials, match_by_paths
from otexact.routes import GaveWay, note

# All of these affect only speed. Work is counted in passes over the arcs.
# A kernel returns to Python after reading about this many arcs.
_ARCS_PER_CALL = 2**22
# The searches come first if the exact bids leave at most this share of the rows free.
_MAX_SEARCHED_SHARE = 0.07
# They may do this much work before the auction; this much if it would have to double the problem;
# and this much after it.
_MAX_FIRST_WORK = 4
_MAX_OBLONG_WORK = 16
_MAX_LAST_WORK = 200
# The first epsilon is a typical gap between the two best arcs of this many rows.
_SAMPLED_ROWS = 32
# Each phase divides it by this factor, down to that gap over _LAST_DIVISOR times the root of n.
_EPSILON_FACTOR = 6.0
_LAST_DIVISOR = 2.0
# After this much work in a phase, epsilon rises instead, at most this many times in all.
_MAX_PHASE_WORK = 60
_MAX_RISES = 8
# A bid is capped at this many epsilons, so that a row with one arc leaves the potentials small.
_MAX_BID_EPSILONS = 1e3


def _require_time(budget: Budget) -> None:
    if not budget.left():
        raise GaveWay


def _search(matching: Matching, budget: Budget, passes: int) -> bool:
    """Complete the matching by augmenting paths. Returns False if that needs more work."""
    row, work_left = 0, passes * len(matching.rows.cost)
    while row < len(matching.column_of) and work_left > 0:
        _require_time(budget)
        row = match_by_paths(matching, row, min(work_left, _ARCS_PER_CALL))
        if row == STUCK:
            raise GaveWay("a row cannot be matched")
        work_left -= _ARCS_PER_CALL
    return row == len(matching.column_of)


def _typical_gap(rows: Rows) -> float:
    """Between a row's cheapest arc and its next dearer one."""
    start, gaps = rows.start, []
    for row in even_sample(len(start) - 1, _SAMPLED_ROWS).tolist():
        costs = sorted(set(rows.cost[start[row] : start[row + 1]].tolist()))
        gaps += [costs[1] - costs[0]] if len(costs) > 1 else []
    return sorted(gaps)[2 * len(gaps) // 3] if gaps else float(np.ptp(rows.cost)) or 1.0


def _auctioned_potentials(rows: Rows, budget: Budget) -> Floats:
    """For a square problem."""
    size, epsilon, rises = len(rows.start) - 1, _typical_gap(rows), 0
    v, last_epsilon = np.zeros(size), epsilon / (_LAST_DIVISOR * math.sqrt(size))
    bids_per_call = 1 + _ARCS_PER_CALL * size // len(rows.cost)
    while rises < _MAX_RISES and epsilon < HUGE:
        matching, bidders = _must_match_all(rows, v), all_bidders(size)
        is_last, bids_left = epsilon <= last_epsilon, _MAX_PHASE_WORK * size
        while bidders.ring[WAITING] and bids_left:
            _require_time(budget)
            limits = _MAX_BID_EPSILONS * epsilon, min(bids_left, bids_per_call)
            bids_left -= take_bids(matching, bidders, epsilon, *limits)
        if is_last:
            return v - v.max()
        epsilon *= 1 / _EPSILON_FACTOR if bids_left else _EPSILON_FACTOR**2
        rises += not bids_left
    raise GaveWay("the bids did not end")


def _must_match_all(rows: Rows, v: Floats) -> Matching:
    return empty_matching(rows, np.full(len(rows.start) - 1, np.inf), v)


def _doubled(rows: Rows, columns: int) -> Rows:
    """A square problem: the oblong one beside its transpose, where each column may also pair off
    with its own copy for nothing."""
    start, column, cost = transposed(rows, columns)
    column = np.insert(column + np.uint32(columns), start[:-1], np.arange(columns))
    start, cost = rows.start[-1] + start + np.arange(columns + 1), np.insert(cost, start[:-1], 0.0)
    return Rows(
        np.append(rows.start[:-1], start),
        np.append(rows.column, column),
        np.append(rows.cost, cost),
    )


def _halved(whole: Matching, rows: Rows, columns: int) -> Matching:
    """The mean of a column's potentials in the two copies is at most 0, and is 0 if it is free."""
    count, copies = len(rows.start) - 1, whole.column_of[-columns:]
    v = (whole.v[:columns] + whole.paid[count:] - whole.v[copies]) / 2
    row_of = np.where(whole.row_of[:columns] < count, whole.row_of[:columns], NOBODY)
    v = np.where(row_of == NOBODY, 0.0, np.minimum(v, 0.0))
    return Matching(
        rows, whole.prices[:count], whole.column_of[:count], row_of, whole.paid[:count], v
    )


def _complete(rows: Rows, columns: int, budget: Budget) -> Matching:
    matching, count = _must_match_all(rows, np.zeros(columns)), len(rows.start) - 1
    if not (free := bid_exactly(matching)):
        return matching
    if count < columns:
        if _search(matching, budget, _MAX_OBLONG_WORK):
            return matching
        return _halved(_complete(_doubled(rows, columns), count + columns, budget), rows, columns)
    if free <= _MAX_SEARCHED_SHARE * count and _search(matching, budget, _MAX_FIRST_WORK):
        return matching
    note("auction")
    bid_exactly(matching := _must_match_all(rows, _auctioned_potentials(rows, budget)))
    if not _search(matching, budget, _MAX_LAST_WORK):
        raise GaveWay("the paths are long")
    return matching


def match_shorter_side(rows: Rows, columns: int, budget: Budget) -> Matching:
    """The cheapest matching of all the rows; if there are fewer columns, that of the transpose."""
    count = len(rows.start) - 1
    if count > columns:
        rows, columns = transposed(rows, columns), count
    if len(rows.cost) < len(rows.start) - 1:
        raise GaveWay("a row cannot be matched")
    if not has_precise_potentials(matching := _complete(rows, columns, budget)):
        raise GaveWay("its potentials are too large")
    return matching


def is_sparse_assignment(problem: Problem) -> bool:
    """Whether all weights are equal, but for one dummy that takes the longer side's rest."""
    real, dummies = problem.cost.unpadded()
    (m, n), a, b = real.shape, problem.a, problem.b
    if (m, n) == problem.cost.shape:
        return problem.is_assignment
    if dummies is None or sum(problem.cost.shape) > m + n + 1 or np.append(*dummies[:2]).any():
        return False
    return bool((np.append(a[:m], b[:n]) == a[0]).all()) and m != n


def solve_by_matching(problem: Problem, budget: Budget) -> Solution:
    """For a problem that `is_sparse_assignment`. It counts one iteration for each pair."""
    real, weight = problem.cost.unpadded()[0], problem.a[0]
    (m, n), rows = real.shape, real.listed()
    if rows is None or budget.left() < min(m, n):
        raise GaveWay
    if not max(map(abs, real.cost_range())) < HUGE:
        raise GaveWay("the costs are extreme")
    solution = solve_listed(rows, n, weight, budget)
    budget.spend(min(m, n))
    return solution


def solve_listed(rows: Rows, n: int, weight: float, budget: Budget) -> Solution:
    """Between the rows and n columns of one `weight`, and a dummy that takes what is left."""
    _, _, column_of, row_of, paid, v = match_shorter_side(rows, n, budget)
    m, u = len(rows.start) - 1, paid - v[column_of]
    if m != n:
        u, row_of = np.append(u, 0.0), np.where(row_of == NOBODY, len(u), row_of)
    plan = Plan(row_of, np.arange(len(v)), np.full(len(v), weight))
    plan, u, v = (plan, u, v) if m <= n else (plan.transposed(), v, u)
    return Solution(plan, float(weight * paid.sum()), u, v, method="auction")
