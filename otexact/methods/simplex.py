"""The network simplex: in the small kernel if that takes the problem, else by column generation."""

from otexact.costs.grid.cost import SeparableCost
from otexact.engine.budget import Budget
from otexact.engine.generation.loop import generate, guess_start
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.reductions.duplicates import solve_merged
from otexact.engine.simplex.pivoting import pivot_until_optimal
from otexact.engine.smoothing.grid.start import smoothed_start
from otexact.methods.small.method import try_small


def simplex(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    return solve_merged(problem, budget, start, _simplex)


def _simplex(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is None and (solution := try_small(problem, budget, "simplex")):
        return solution
    return by_column_generation(problem, budget, start)


def by_column_generation(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    if start is None and isinstance(problem.cost, SeparableCost):
        start = smoothed_start(problem, problem.cost, budget)
    start = start or guess_start(problem, budget, _simplex)._replace(is_rough=True)
    return generate(problem, budget, start, pivot_until_optimal)
