"""What happens to a solve that is stopped early.

A method returns whatever it has, through `unfinished`. Once every reduction is undone,
`complete_and_price` makes that plan feasible and computes its value. No other code does either.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.threads import OutOfTime
from otexact.costs.base import Cost
from otexact.engine.detours import Detours
from otexact.engine.duals import penalised_bound, proved_bound
from otexact.engine.greedy_plan import greedy_plan
from otexact.engine.penalty import Penalty
from otexact.engine.plan import NO_ARCS, Plan, joined
from otexact.engine.problem import Problem, Solution
from otexact.engine.staircase import monotone_plan

# Unplaced mass below this share of a node's weight is rounding.
_ROUNDING = 1e-14
# So is mass that exceeds a weight by less than this share.
_MAX_OVERFILL = 1e-12
# Two plans whose totals differ by less than this share move the same mass.
_SAME_TOTAL = 1e-9

#: Makes a plan for the supply and the demand that are left over.
_Placer = Callable[[Floats, Floats], Plan]


def made_feasible(cost: Cost, v: Floats) -> tuple[Floats, Floats]:
    """Potentials that are feasible on every arc, from the guess `v`, by two c-transforms."""
    u = cost.row_minima(v)
    u[u == np.inf] = 0.0
    v = cost.column_minima(u)
    v[v == np.inf] = 0.0
    return u, v


def unfinished(problem: Problem, plan: Plan = NO_ARCS, v: Floats | None = None) -> Solution:
    """A solution whose plan may leave mass unplaced, and which has no value yet.

    Without the guess `v`, or the time to make it feasible, the lower bound is -inf and the
    potentials mean nothing.
    """
    a, b = problem.a, problem.b
    if v is not None:
        with suppress(OutOfTime):
            if problem.penalty is not None:
                u, v = made_feasible(problem.cost, v)
                bound = penalised_bound(problem.penalty, a, b, u, v)
                return Solution(plan, np.nan, u, v, finished=False, lower_bound=bound)
            # The guess may carry a huge offset. Without it, the potentials are as small as costs.
            u, v = made_feasible(problem.cost, v - v.max())
            bound = proved_bound(a, b * (a.sum() / b.sum()), u, v)
            return Solution(plan, np.nan, u, v, finished=False, lower_bound=bound)
    u, v = np.zeros(len(a)), np.zeros(len(b))
    return Solution(plan, np.nan, u, v, finished=False, lower_bound=-np.inf)


def unplaced_by(plan: Plan, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The supply and the demand that `plan` leaves over."""
    supply = a - np.bincount(plan.rows, plan.mass, len(a))
    demand = b - np.bincount(plan.columns, plan.mass, len(b))
    supply[supply < _ROUNDING * a] = 0.0
    demand[demand < _ROUNDING * b] = 0.0
    return supply, demand


def in_index_order(supply: Floats, demand: Floats) -> Plan:
    """A plan that moves the smaller of the two totals, whatever the costs."""
    if not (supply.any() and demand.any()):
        return NO_ARCS
    return monotone_plan(supply * min(demand.sum() / supply.sum(), 1.0), demand)


class _Priced(NamedTuple):
    plan: Plan
    linear_value: float
    value: float


class _Completion(NamedTuple):
    problem: Problem
    #: The mass that a partial transport must move.
    mass: float | None
    penalty: Penalty | None

    @property
    def prices(self) -> tuple[float, float]:
        return (self.penalty or Penalty()).prices

    def priced(self, plan: Plan, linear_value: float) -> _Priced:
        a, b = self.problem[:2]
        paid = 0.0 if self.penalty is None else self.penalty.paid(plan, a, b)
        return _Priced(plan, linear_value, linear_value + paid)

    def within_weights(self, plan: Plan) -> Plan:
        """A node that absorbs rounding can hold more than its weight until the solve ends."""
        for side, weights in enumerate(self._weights()):
            if self.prices[side] == np.inf:
                ends = plan[:2][side]
                sums, limits = np.bincount(ends, plan.mass)[ends], weights[ends]
                shares = np.where(sums > limits * (1 + _MAX_OVERFILL), limits / sums, 1.0)
                plan = plan._replace(mass=plan.mass * shares)
        return plan

    def _weights(self) -> tuple[Floats, Floats]:
        a, b = self.problem[:2]
        is_full = self.mass is None and self.penalty is None
        return a, b * (a.sum() / b.sum()) if is_full else b

    def _unplaced(self, plan: Plan) -> tuple[Floats, Floats]:
        a, b = self._weights()
        supply, demand = unplaced_by(plan, a, b)
        if self.penalty is None:
            return supply, demand
        if not self.penalty.is_linear:  # A soft marginal is left as it is, if the other allows.
            supply, demand = (
                supply * (self.prices[0] == np.inf),
                demand * (self.prices[1] == np.inf),
            )
        # A side whose price is infinite must be served in full, even if that overfills the other.
        excess = supply.sum() - demand.sum()
        if self.prices[0] == np.inf and excess > 0:
            demand += b * (excess / b.sum())
        if self.prices[1] == np.inf and excess < 0:
            supply -= a * (excess / a.sum())
        return supply, demand

    def completed(self, plan: Plan, place: _Placer, cost: Cost | Detours) -> _Priced:
        """Add the arcs that `place` finds, and keep those that are worth their `cost`."""
        rest = place(*self._unplaced(plan))
        if len(rest.mass):
            plan = joined(plan, rest).merged(len(self.problem.b)) if len(plan.mass) else rest
        costs = cost.values(plan.rows, plan.columns)
        is_linear = self.penalty is None or self.penalty.is_linear
        useful = np.flatnonzero(costs < (sum(self.prices) if is_linear else np.inf))
        if self.mass is not None:
            useful = useful[np.argsort(costs[useful], kind="stable")]
        plan = plan.take(useful) if self.mass is None else plan.take(useful).up_to(self.mass)
        return self.priced(plan, float(plan.mass @ costs[useful[: len(plan.mass)]]))

    def is_better(self, new: _Priced, old: _Priced) -> bool:
        """Forbidden arcs can leave a plan incomplete. The one that moves more is then better."""
        moved, moved_before = new.plan.mass.sum(), old.plan.mass.sum()
        is_free = max(self.prices) < np.inf
        if is_free or abs(moved - moved_before) <= _SAME_TOTAL * moved:
            return new.value < old.value
        return moved > moved_before

    def best_from(self, plan: Plan) -> _Priced:
        """The best of a few ways to complete `plan`, as far as there is time to try them."""
        cost = self.problem.cost
        best = self.completed(plan, in_index_order, cost)
        if cost.profile.is_sparse or cost.profile.needs_path_search:
            return best
        with suppress(OutOfTime):
            for start in (plan, NO_ARCS) if len(plan.mass) else (NO_ARCS,):
                new = self.completed(start, partial(greedy_plan, cost), cost)
                best = new if self.is_better(new, best) else best
        return best


def complete_and_price(
    problem: Problem, solution: Solution, mass: float | None, penalty: Penalty | None
) -> None:
    """Give an unfinished `solution` a plan that is feasible, unless forbidden arcs are in the way,
    and that plan's own value."""
    completion = _Completion(problem, mass, penalty)
    plan = completion.within_weights(solution.plan.take(solution.plan.mass > 0))
    if solution.route_lengths is not None and problem.cost.profile.has_network:
        detours = Detours(problem.cost.network(), solution.route_lengths)
        best = completion.completed(plan, detours.plan, detours)
    else:
        best = completion.best_from(plan)
    solution.plan, solution.value = best.plan, best.value
    solution.linear_value = None if penalty is None else best.linear_value
