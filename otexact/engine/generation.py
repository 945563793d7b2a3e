"""Column generation: optimise over a short arc list, price the whole cost, and repeat.

Every exact method ends here. The loop returns only when the cost finds no violated arc and
all mass is placed, which is the proof of optimality.
"""

from collections.abc import Callable

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.potentials import LARGEST_POTENTIAL_RATIO
from otexact.basis.tree import Tree
from otexact.engine.budget import Budget
from otexact.engine.completion import stopped_early
from otexact.engine.feasibility import Residual
from otexact.engine.master import Master
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.support import solve_on_support
from otexact.errors import InfeasibleError, InvalidInputError

#: Optimises a tree over an arc list, and says whether it got there within the budget.
Optimiser = Callable[[Tree, Arcs, Budget], bool]
Solver = Callable[[Problem, Budget, Start | None], Solution]

PRICED_PER_ROW = 10
_MOST_DEFLATIONS = 3


def guess_start(problem: Problem, budget: Budget, solver: Solver) -> Start:
    """Guess the potentials by solving a coarser problem, where the cost offers one."""
    if coarse := problem.cost.coarsen(problem.a, problem.b):
        smaller = Problem(coarse.a, coarse.b, coarse.cost, problem.tolerance)
        try:
            solution = solve_on_support(smaller, lambda part, _: solver(part, budget, None))
        except (InfeasibleError, InvalidInputError):
            pass  # Pooling can lose the arcs that the full problem relies on.
        else:
            return Start(coarse.lift(solution.u, solution.v))
    return Start(np.zeros(len(problem.b)))


def generate(problem: Problem, budget: Budget, start: Start, optimise: Optimiser) -> Solution:
    master = Master(problem, start)
    placement = _Placement(problem, master)
    deflations = 0
    while optimise(master.tree, master.arcs, budget):
        violated = problem.cost.price(master.tree.potentials, PRICED_PER_ROW)
        is_optimal = not len(violated.cost)
        if not is_optimal:
            master.admit(violated)
        if not placement.is_done(is_optimal) or not is_optimal:
            continue
        (plan, costs), potentials = master.plan(), master.potentials()
        scale = LARGEST_POTENTIAL_RATIO * (plan.mass @ np.abs(costs)) / master.unit
        if master.mass @ np.abs(potentials) <= scale or deflations == _MOST_DEFLATIONS:
            u, v = potentials[: master.sources], -potentials[master.sources :]
            return Solution(plan, float(plan.mass @ costs), u, v)
        # Hung from the root at zero, the plan's parts move only as far as violated arcs force them.
        master.rebuild(master.basis()[0], np.zeros(len(potentials)))
        deflations += 1
    return stopped_early(problem, master.plan()[0], -master.potentials()[master.sources :])


class _Placement:
    """Widens the box until the stranded mass is placed, or is proved to have no place."""

    def __init__(self, problem: Problem, master: Master) -> None:
        self._problem, self._master = problem, master
        self._growth, self._last = problem.cost.box_growth, np.inf

    def is_done(self, is_optimal: bool) -> bool:
        master, stranded = self._master, self._master.stranded()
        if not stranded.any():
            return True
        is_stalled, self._last = stranded.sum() > 0.99 * self._last, stranded.sum()
        if is_optimal and is_stalled:
            residual = Residual(self._problem, master.plan()[0], stranded, master.anchors)
            if not residual.can_place_more():
                return self._absorb(residual)
        # Squaring crosses hundreds of orders of magnitude in a few rounds.
        is_stuck = is_stalled and is_optimal
        self._growth = min(self._growth**2, 1e32) if is_stuck else master.cost.box_growth
        master.widen(self._growth)
        return False

    def _absorb(self, residual: Residual) -> bool:
        """Only rounding is left. Give it to the heaviest nodes, lest a light one go unserved."""
        master = self._master
        if len(master.anchors):
            return True
        residual.require_feasible()
        arcs, potentials = master.basis()[0], master.potentials()
        master.anchors = residual.heaviest_of_each_part()
        master.rebuild(arcs, potentials)
        self._growth, self._last = master.cost.box_growth, np.inf
        return False
