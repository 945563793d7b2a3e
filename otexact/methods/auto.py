"""The exact methods that are built on column generation, and the choice among them."""

import functools
import math
from dataclasses import replace

import numpy as np

from otexact.costs.dense.cost import DenseCost
from otexact.costs.dense.nearest import HARDLY_ANY, rows_seldom_clash
from otexact.costs.dense.probes import is_irregular
from otexact.engine.budget import Budget
from otexact.engine.generation.loop import Solver, generate, guess_start
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.reductions.duplicates import solve_merged
from otexact.engine.simplex.pivoting import pivot_until_optimal
from otexact.errors import InvalidInputError
from otexact.methods.auction.method import bid
from otexact.methods.flow.method import solve_by_flow
from otexact.methods.iio import iterate_until_optimal
from otexact.methods.monge import ordered_start
from otexact.methods.small.kernel import (
    ALWAYS,
    MOST_AUCTION_NODES,
    MOST_NODES,
    NEVER,
    Rules,
    solve_small,
)
from otexact.methods.sorting import solve_in_order

#: The methods that the small kernel runs, each with the least assignment that it auctions.
AUCTION_FROM = {"auto": 16, "simplex": NEVER, "auction": ALWAYS}
# Ties, tails and clusters take column generation many rounds, so the small kernel leads longer.
_MOST_IRREGULAR_NODES = 2100
# Costs that reach this many times their upper quartile take the small auction several rounds,
# which outlast the simplex above so many nodes.
_MANY_SCALES, _MOST_MULTISCALE_NODES = 1e5, 2200
# Among this many times the root of n rows, some thirty clash by chance.
_CLASH_ROWS_PER_ROOT = 8
# Bids pay where rows clash this many times as often as by chance.
_CONTESTED = 3.0


@functools.lru_cache
def rules_for(method: str, max_iter: int, is_shared: bool, is_checked: bool) -> Rules:
    return Rules(AUCTION_FROM[method], MOST_NODES, max_iter, is_shared, is_checked)


def _try_small(problem: Problem, budget: Budget, method: str) -> Solution | None:
    cost, most_nodes, nodes = problem.cost, MOST_NODES, sum(problem.cost.shape)
    if cost.is_sparse or problem.was_declined or not budget.left():
        return None
    magnitude = 0.0
    if nodes > MOST_NODES:
        if not isinstance(cost, DenseCost) or nodes > MOST_AUCTION_NODES:
            return None
        if nodes <= _MOST_IRREGULAR_NODES and is_irregular(cost.probe):
            most_nodes = nodes
        magnitude = cost.known_magnitude
    rules = Rules(AUCTION_FROM[method], most_nodes, budget.left(), True, True, magnitude)
    if solution := solve_small(problem, rules):
        budget.spend(solution.n_iter)
    return solution


def _by_pivots(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    start = start or guess_start(problem, budget, _simplex)
    return generate(problem, budget, start, pivot_until_optimal)


def _by_auction(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is None and not isinstance(problem.cost, DenseCost):
        start = guess_start(problem, budget, _quickest)
    solution = generate(problem, budget, bid(problem, budget, start), pivot_until_optimal)
    return replace(solution, method="auction")


def _merging(solver: Solver) -> Solver:
    def solve(problem: Problem, budget: Budget, start: Start | None) -> Solution:
        return solve_merged(problem, lambda merged, guess: solver(merged, budget, guess), start)

    return solve


def _simplex(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is None and (solution := _try_small(problem, budget, "simplex")):
        return solution
    return _by_pivots(problem, budget, start)


def _iio(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    start = start or guess_start(problem, budget, _iio)
    return replace(generate(problem, budget, start, iterate_until_optimal), method="iio")


simplex, iio = _merging(_simplex), _merging(_iio)


def auction(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if not problem.is_assignment:
        raise InvalidInputError(
            "method='auction' solves assignments only: a and b must have equally many positive "
            "weights, all equal. Use method='auto'"
        )
    if start is None and (solution := _try_small(problem, budget, "auction")):
        return solution
    return _by_auction(problem, budget, start)


def _assign(problem: Problem, cost: DenseCost, budget: Budget) -> Solution:
    """Solve an assignment that is too large for the small kernel, or that it has declined."""
    size = len(problem.a)
    rows = min(_CLASH_ROWS_PER_ROOT * math.isqrt(size), size)
    if rows_seldom_clash(cost.matrix, rows, HARDLY_ANY):
        return _by_pivots(problem, budget, Start(np.zeros(size)))
    # Between points in few dimensions, bidding wars grow with n and coarse potentials get better.
    if 2 * size <= MOST_AUCTION_NODES or cost.has_low_rank:
        return _by_pivots(problem, budget, None)
    is_calm = rows_seldom_clash(cost.matrix, rows, _CONTESTED)
    return (_by_pivots if is_calm else _by_auction)(problem, budget, None)


def _suits_warm_auction(problem: Problem, start: Start) -> bool:
    """Whether bids are the quickest way on from potentials that come with no plan."""
    cost, size = problem.cost, len(problem.a)
    if len(start.rows) or not isinstance(cost, DenseCost) or not problem.is_assignment:
        return False
    return size >= AUCTION_FROM["auto"] if 2 * size <= MOST_AUCTION_NODES else not cost.has_low_rank


def _has_many_scales(problem: Problem) -> bool:
    cost = problem.cost
    is_in_range = _MOST_MULTISCALE_NODES < sum(cost.shape) <= MOST_AUCTION_NODES
    if not (is_in_range and isinstance(cost, DenseCost)):
        return False
    quartile = np.sort(cost.probe, axis=None)[3 * cost.probe.size // 4]
    return cost.known_magnitude > _MANY_SCALES * abs(float(quartile)) > 0


def _quickest(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is not None:
        method = _by_auction if _suits_warm_auction(problem, start) else _by_pivots
        return method(problem, budget, start)
    start = ordered_start(problem) if sum(problem.cost.shape) > MOST_NODES else None
    may_be_small = start is None and not _has_many_scales(problem)
    if may_be_small and (solution := _try_small(problem, budget, "auto")):
        return solution
    if start is None and isinstance(problem.cost, DenseCost) and problem.is_assignment:
        return _assign(problem, problem.cost, budget)
    return _by_pivots(problem, budget, start)


def auto(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if problem.cost.is_monge:
        return solve_in_order(problem)
    if (network := problem.cost.network()) is not None:
        return solve_by_flow(problem, network, budget)
    if start is None and sum(problem.cost.shape) <= MOST_NODES:
        if solution := _try_small(problem, budget, "auto"):
            return solution
        problem = problem._replace(was_declined=True)
    return _merging(_quickest)(problem, budget, start)
