"""The exact methods that are built on column generation, and the choice among them."""

from dataclasses import replace

from otexact.costs.dense.cost import DenseCost
from otexact.engine.budget import Budget
from otexact.engine.generation import generate, guess_start
from otexact.engine.pivoting import pivot_until_optimal
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.staircase import solve_in_order
from otexact.errors import InvalidInputError
from otexact.methods.auction.method import bid
from otexact.methods.iio import iterate_until_optimal
from otexact.methods.small import stack as small

# Between points in few dimensions, bidding wars grow with n and coarse potentials get better.
_LARGEST_LOW_RANK_AUCTION = 1500


def _try_small(problem: Problem, budget: Budget, auction_from: int) -> Solution | None:
    if sum(problem.cost.shape) > small.MOST_NODES or problem.cost.is_sparse or not budget.left():
        return None
    if solution := small.solve_small(problem, auction_from, budget.left()):
        budget.spend(solution.n_iter)
    return solution


def simplex(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is None and (solution := _try_small(problem, budget, small.NEVER)):
        return solution
    start = start or guess_start(problem, budget, simplex)
    return generate(problem, budget, start, pivot_until_optimal)


def iio(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    start = start or guess_start(problem, budget, iio)
    return replace(generate(problem, budget, start, iterate_until_optimal), method="iio")


def auction(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if not problem.is_assignment:
        raise InvalidInputError(
            "method='auction' solves assignments only: a and b must have equally many positive "
            "weights, all equal. Use method='auto'"
        )
    if start is None and (solution := _try_small(problem, budget, small.ALWAYS)):
        return solution
    if start is None and not isinstance(problem.cost, DenseCost):
        start = guess_start(problem, budget, auto)
    solution = generate(problem, budget, bid(problem, budget, start), pivot_until_optimal)
    return replace(solution, method="auction")


def auto(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    cost = problem.cost
    if cost.is_monge:
        return solve_in_order(problem)
    is_warm = start is not None and len(start.rows) > 0
    is_biddable = not is_warm and cost.shape[0] >= small.WHERE_FASTER and problem.is_assignment
    if is_biddable and sum(cost.shape) <= small.MOST_NODES and not cost.is_sparse:
        return auction(problem, budget, start)
    if is_biddable and isinstance(cost, DenseCost):
        if cost.shape[0] <= _LARGEST_LOW_RANK_AUCTION or not cost.has_low_rank:
            return auction(problem, budget, start)
    return simplex(problem, budget, start)
