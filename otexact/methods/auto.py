"""Choose the quickest exact method for a problem. `thresholds` holds the sizes that decide."""

import math

import numpy as np

from otexact.costs.dense.collisions import NEARLY_SOLVED_COLLISIONS, rows_seldom_collide
from otexact.costs.dense.cost import DenseCost
from otexact.engine.budget import Budget
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.reductions.duplicates import solve_merged
from otexact.methods import thresholds
from otexact.methods.auction.method import by_large_auction
from otexact.methods.flow.method import solve_by_flow
from otexact.methods.lopsided.solve import try_lopsided
from otexact.methods.monge import ordered_start
from otexact.methods.simplex import by_column_generation, simplex
from otexact.methods.small.method import try_small
from otexact.methods.sorting import solve_in_order


def auto(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if problem.cost.is_monge:
        return solve_in_order(problem)
    if (network := problem.cost.network()) is not None:
        return solve_by_flow(problem, network, budget)
    # A small problem is solved sooner than its duplicates are found.
    if start is None and sum(problem.cost.shape) <= thresholds.SMALL_MAX_NODES:
        if solution := try_small(problem, budget, "auto"):
            return solution
        problem = problem._replace(was_declined=True)
    return solve_merged(problem, budget, start, simplex_or_auction)


def simplex_or_auction(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    is_large = sum(problem.cost.shape) > thresholds.SMALL_MAX_NODES
    if start is None and is_large and (in_order := ordered_start(problem)):
        return by_column_generation(problem, budget, in_order)
    if solution := try_lopsided(problem, budget, start, simplex):
        return solution
    if start is not None:
        method = by_large_auction if _suits_warm_auction(problem, start) else by_column_generation
        return method(problem, budget, start)
    if not _has_many_scales(problem) and (solution := try_small(problem, budget, "auto")):
        return solution
    if isinstance(problem.cost, DenseCost) and problem.is_assignment:
        return _solve_assignment(problem, problem.cost, budget)
    return by_column_generation(problem, budget, None)


def _solve_assignment(problem: Problem, cost: DenseCost, budget: Budget) -> Solution:
    """Solve an assignment that is too large for the small kernel, or that it has declined."""
    size = len(problem.a)
    rows = min(thresholds.COLLISION_ROWS_PER_ROOT * math.isqrt(size), size)
    if rows_seldom_collide(cost.matrix, rows, NEARLY_SOLVED_COLLISIONS):
        return by_column_generation(problem, budget, Start(np.zeros(size)))
    # Between points in few dimensions, auctions slow down with n and coarse guesses improve.
    if 2 * size <= thresholds.SMALL_MAX_AUCTION_NODES or cost.has_low_rank:
        return by_column_generation(problem, budget, None)
    if rows_seldom_collide(cost.matrix, rows, thresholds.AUCTION_MIN_COLLISIONS):
        return by_column_generation(problem, budget, None)
    return by_large_auction(problem, budget, None)


def _suits_warm_auction(problem: Problem, start: Start) -> bool:
    """Whether an auction is the quickest way on from potentials that come with no plan."""
    cost, size = problem.cost, len(problem.a)
    if len(start.rows) or not isinstance(cost, DenseCost) or not problem.is_assignment:
        return False
    if 2 * size <= thresholds.SMALL_MAX_AUCTION_NODES:
        return size >= thresholds.AUCTION_MIN_SIZE
    return not cost.has_low_rank


def _has_many_scales(problem: Problem) -> bool:
    cost, nodes = problem.cost, sum(problem.cost.shape)
    is_in_range = thresholds.MULTISCALE_MAX_NODES < nodes <= thresholds.SMALL_MAX_AUCTION_NODES
    if not (is_in_range and isinstance(cost, DenseCost)):
        return False
    quartile = np.sort(cost.probe, axis=None)[3 * cost.probe.size // 4]
    return cost.known_magnitude > thresholds.MULTISCALE_MIN_RATIO * abs(float(quartile)) > 0
