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

_PRICED_PER_ROW = 10
_MOST_REHANGINGS = 3
# A round that leaves more than this share of the unplaced mass has stalled.
_STALLED_SHARE = 0.99
_LARGEST_GROWTH = 1e32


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
    rehangings = 0
    while optimise(master.tree, master.arcs, budget):
        violated = problem.cost.price(master.tree.potentials, _PRICED_PER_ROW)
        is_optimal = not len(violated.cost)
        if not is_optimal:
            master.admit(violated)
        is_placed = placement.advance(is_optimal)
        if is_optimal and is_placed:
            solution, is_precise = _solution_of(master)
            if is_precise or rehangings == _MOST_REHANGINGS:
                return solution
            # Hung from the root at zero, the plan's parts move only as far as arcs force them.
            master.rebuild(master.basis()[0], np.zeros(len(master.mass)))
            rehangings += 1
    plan, _ = master.plan()
    return stopped_early(problem, plan, -master.potentials()[master.sources :])


def _solution_of(master: Master) -> tuple[Solution, bool]:
    """Also says whether the potentials are small enough to prove the plan's cost precisely."""
    (plan, costs), potentials = master.plan(), master.potentials()
    plan_size = plan.mass @ np.abs(costs) / master.unit
    # Beside a huge penalty the costs are summed in the low parts, and round as those do.
    sizes = np.abs(potentials) + np.abs(master.tree.potentials.low[:-1])
    is_precise = master.mass @ sizes <= LARGEST_POTENTIAL_RATIO * plan_size
    u, v = potentials[: master.sources], -potentials[master.sources :]
    return Solution(plan, float(plan.mass @ costs), u, v), bool(is_precise)


class _Placement:
    """Raises the penalty until all mass is placed, or is proved to have no place."""

    def __init__(self, problem: Problem, master: Master) -> None:
        self._problem, self._master = problem, master
        self._restart()

    def _restart(self) -> None:
        self._growth = self._problem.cost.penalty_growth
        self._last_total = np.inf

    def advance(self, is_optimal: bool) -> bool:
        """Say whether all mass is placed. If it is not, make the next round place more."""
        master, unplaced = self._master, self._master.unplaced()
        if not unplaced.any():
            return True
        is_stuck = is_optimal and unplaced.sum() > _STALLED_SHARE * self._last_total
        self._last_total = unplaced.sum()
        if is_stuck:
            residual = Residual(self._problem, master.plan()[0], unplaced, master.absorbers)
            if not residual.can_place_more():
                return self._absorb(residual)
            # Squaring crosses hundreds of orders of magnitude in a few rounds.
            self._growth = min(self._growth**2, _LARGEST_GROWTH)
        else:
            self._growth = master.cost.penalty_growth
        master.raise_penalty(self._growth)
        return False

    def _absorb(self, residual: Residual) -> bool:
        """Only rounding is left. Give it to the heaviest nodes, lest a light one go unserved."""
        master = self._master
        if len(master.absorbers):
            return True
        residual.require_feasible()
        arcs, potentials = master.basis()[0], master.potentials()
        master.absorbers = residual.heaviest_of_each_part()
        master.rebuild(arcs, potentials)
        self._restart()
        return False
