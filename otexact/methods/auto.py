"""The exact methods that are built on column generation, and the choice among them."""

import functools
from dataclasses import replace

from otexact.costs.dense.cost import DenseCost
from otexact.engine.budget import Budget
from otexact.engine.generation import generate, guess_start
from otexact.engine.pivoting import pivot_until_optimal
from otexact.engine.problem import Problem, Solution, Start
from otexact.errors import InvalidInputError
from otexact.methods.auction.method import bid
from otexact.methods.iio import iterate_until_optimal
from otexact.methods.small.stack import (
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


@functools.lru_cache
def rules_for(method: str, max_iter: int, is_shared: bool, is_checked: bool) -> Rules:
    return Rules(AUCTION_FROM[method], max_iter, is_shared, is_checked)


def _try_small(problem: Problem, budget: Budget, method: str) -> Solution | None:
    cost = problem.cost
    most = MOST_AUCTION_NODES if isinstance(cost, DenseCost) else MOST_NODES
    if sum(cost.shape) > most or cost.is_sparse or problem.was_declined or not budget.left():
        return None
    if solution := solve_small(problem, AUCTION_FROM[method], budget.left()):
        budget.spend(solution.n_iter)
    return solution


def _by_pivots(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    start = start or guess_start(problem, budget, simplex)
    return generate(problem, budget, start, pivot_until_optimal)


def _by_auction(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is None and not isinstance(problem.cost, DenseCost):
        start = guess_start(problem, budget, auto)
    solution = generate(problem, budget, bid(problem, budget, start), pivot_until_optimal)
    return replace(solution, method="auction")


def simplex(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is None and (solution := _try_small(problem, budget, "simplex")):
        return solution
    return _by_pivots(problem, budget, start)


def iio(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    start = start or guess_start(problem, budget, iio)
    return replace(generate(problem, budget, start, iterate_until_optimal), method="iio")


def auction(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if not problem.is_assignment:
        raise InvalidInputError(
            "method='auction' solves assignments only: a and b must have equally many positive "
            "weights, all equal. Use method='auto'"
        )
    if start is None and (solution := _try_small(problem, budget, "auction")):
        return solution
    return _by_auction(problem, budget, start)


def _suits_auction(problem: Problem, start: Start | None) -> bool:
    cost, is_warm = problem.cost, start is not None and len(start.rows) > 0
    if is_warm or not isinstance(cost, DenseCost) or not problem.is_assignment:
        return False
    if sum(cost.shape) <= MOST_AUCTION_NODES:
        # Without a start the small kernel has declined it, so its costs are too uneven for bids.
        return start is not None and cost.shape[0] >= AUCTION_FROM["auto"]
    # Between points in few dimensions, bidding wars grow with n and coarse potentials get better.
    return not cost.has_low_rank


def auto(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if problem.cost.is_monge:
        return solve_in_order(problem)
    if start is None and (solution := _try_small(problem, budget, "auto")):
        return solution
    return (_by_auction if _suits_auction(problem, start) else _by_pivots)(problem, budget, start)
