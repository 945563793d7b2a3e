"""Column generation: optimise over a short arc list, price the whole cost, and repeat.

Every exact method ends here. The loop returns only when the cost finds no violated arc and
all mass is placed, which is the proof of optimality.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.potentials import LARGEST_POTENTIAL_RATIO, slacks_of
from otexact.basis.tree import Tree
from otexact.compiled.arrays import Floats
from otexact.compiled.threads import OutOfTime, checkpoint
from otexact.engine.budget import Budget, Gap
from otexact.engine.completion import stopped_early
from otexact.engine.generation.master import Master
from otexact.engine.generation.schedule import Placement
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.reductions.support import solve_on_support
from otexact.errors import InfeasibleError, InvalidInputError

#: Optimises a tree over an arc list, and says whether it got there within the budget.
Optimiser = Callable[[Tree, Arcs, Budget], bool]
Solver = Callable[[Problem, Budget, Start | None], Solution]

_PRICED_PER_ROW = 10
# A cycle's costs round by up to this share of a typical one, which may be so many times a row's.
_TIE, _DEARER_THAN_OWN = 2.0**-45, 16


def guess_start(problem: Problem, budget: Budget, solver: Solver) -> Start:
    """Guess the potentials by solving a coarser problem, where the cost offers one."""
    checkpoint()
    if coarse := problem.cost.coarsen(problem.a, problem.b):
        smaller = Problem(coarse.a, coarse.b, coarse.cost, problem.tolerance)
        try:
            with budget.coarser_level():
                solution = solve_on_support(smaller, lambda part, _: solver(part, budget, None))
        except (InfeasibleError, InvalidInputError):
            pass  # Pooling can lose the arcs that the full problem relies on.
        else:
            return Start(coarse.lift(solution.u, solution.v))
    return Start(np.zeros(len(problem.b)))


def generate(problem: Problem, budget: Budget, start: Start, optimise: Optimiser) -> Solution:
    master = Master(problem, start)
    with suppress(OutOfTime):
        if solution := _optimum(master, Placement(problem, master), budget, optimise):
            return solution
    return stopped_early(problem, master.plan()[0], -master.potentials()[master.sources :])


def _optimum(
    master: Master, placement: Placement, budget: Budget, optimise: Optimiser
) -> Solution | None:
    """None if the budget runs out."""
    size_before = np.inf
    while optimise(master.tree, master.listing.arcs, budget):
        if placement.raise_unpriced():
            continue
        violated = master.cost.price(master.tree.potentials, _PRICED_PER_ROW)
        unplaced = master.unplaced()
        is_optimal = not len(violated.cost) or (not unplaced.any() and _are_ties(master, violated))
        budget.end_round(partial(_gap_of, master, violated, unplaced))
        if not is_optimal:
            master.admit(violated, unplaced)
        violated_share = np.count_nonzero(np.bincount(violated.source)) / master.sources
        if placement.advance(unplaced, violated_share) and is_optimal:
            solution, size, allowed_size = _solution_of(master)
            # Potentials that a new hanging has not halved must be that large.
            if size <= allowed_size or not size < size_before / 2:
                return solution
            master.hang_from_zero()
            size_before = size
    return None


def _gap_of(master: Master, violated: Arcs, unplaced: Floats) -> Gap:
    """The bound falls short of the plan's cost by each row's worst violation, times its mass."""
    (plan, costs), worst = master.plan(), np.zeros(master.sources)
    np.maximum.at(worst, violated.source, -slacks_of(master.tree.potentials, violated))
    supply = master.mass[: master.sources] * master.unit
    shortfall = float(supply @ worst)
    size = max(float(plan.mass @ np.abs(costs)), shortfall)
    return Gap(shortfall and shortfall / size, unplaced[: master.sources].sum() / supply.sum())


def _are_ties(master: Master, violated: Arcs) -> bool:
    """Whether each violation is only the rounding of the costs on its cycle.

    That is negligible beside the plan's mean cost, and beside what the arc's own row pays.
    """
    violations = -slacks_of(master.tree.potentials, violated)
    if violations.max() > _TIE * np.abs(master.tree.cost).max():
        return False
    (plan, costs), supply = master.plan(), master.mass[: master.sources] * master.unit
    paid = np.bincount(plan.rows, plan.mass * np.abs(costs), master.sources)
    scales = np.minimum(paid.sum() / supply.sum(), _DEARER_THAN_OWN * paid / supply)
    return bool((violations <= _TIE * scales[violated.source]).all())


def _solution_of(master: Master) -> tuple[Solution, float, float]:
    """Also the size of the potentials, and the most that still proves the plan's cost precisely."""
    (plan, costs), potentials = master.plan(), master.potentials()
    u, v = potentials[: master.sources], -potentials[master.sources :]
    # Beside a huge penalty the costs are summed in the low parts, and round as those do.
    size = master.mass @ (np.abs(potentials) + np.abs(master.tree.potentials.low[:-1]))
    allowed_size = LARGEST_POTENTIAL_RATIO * float(plan.mass @ np.abs(costs)) / master.unit
    return (
        Solution(plan, float(plan.mass @ costs), u, v),
        min(size, sys.float_info.max),
        allowed_size,
    )
