"""The general path: solve one item of a batch, by any method and with any option."""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.threads import OutOfTime, deadline
from otexact.costs.base import Cost
from otexact.costs.negated import negated
from otexact.engine import duals
from otexact.engine.budget import Bar, Budget
from otexact.engine.completion import complete_and_price, unfinished
from otexact.engine.flat_batch import Outputs, centre, dual_slots
from otexact.engine.penalty import Penalty
from otexact.engine.plan import Plan
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.reductions.partial import partial_bound
from otexact.engine.unbalanced import rough_ceilings, solve_unbalanced
from otexact.errors import CostOverflowError, InvalidInputError
from otexact.geometry.base import BuildOptions, CostScale
from otexact.linear.batch import Batch
from otexact.linear.options import Options
from otexact.linear.starts import start_for
from otexact.linear.workers import executor_factory
from otexact.methods.choice import Access, suits_capping
from otexact.methods.registry import METHODS, run_method
from otexact.routes import recording

# Screening solves the problem more than once, and on lower bounds of the costs. So it takes no
# limit, no start, and no option that reads costs outside the plan.
_SCREENING_OPTIONS = frozenset({"progress", "n_threads", "check_marginals", "mass", "maximize"})
# Reflection shifts the potentials, and changes the cost of mass that stays. So it takes no start,
# and needs a full plan.
_REFLECTION_OPTIONS = (_SCREENING_OPTIONS - {"mass"}) | {"max_iter", "time_limit"}


class Extras(NamedTuple):
    """The results of an item on the general path that the batch's output arrays have no room for.

    Values are in the solver's scale, and negated when maximising.
    """

    plan: Plan
    method: str
    finished: bool
    lower_bound: float
    log: dict[str, Any]
    route: list[str]
    scale: CostScale


def build_options_for(options: Options) -> BuildOptions:
    access = Access(
        reads_whole_rows=METHODS[options.method].reads_whole_rows,
        is_auto=options.method == "auto",
        may_screen=options.are_within(_SCREENING_OPTIONS),
        maximizes=options.maximize,
        may_reflect=options.maximize and options.are_within(_REFLECTION_OPTIONS),
    )
    return BuildOptions(options.n_threads, executor_factory, access)


def solve_item(
    batch: Batch, item: int, out: Outputs, was_declined: bool, bar: Bar | None
) -> Extras:
    """Check and solve an item. Writes its outcome, and the duals that are wanted, to `out`."""
    options, masses = batch.options, batch.masses(item)
    budget = Budget(options.max_iter, options.time_limit, bar, options.n_threads)
    # If the kernel declined the weights for their totals, it may well take the balanced ones.
    was_declined &= masses.tolerance == batch.flat.tolerance and options.check_marginals

    def problem_for(cost: Cost) -> Problem:
        signed = negated(cost, options.n_threads) if options.maximize else cost
        return Problem(masses.a, masses.b, signed, masses.tolerance, was_declined=was_declined)

    def solver(cost: Cost, scale: CostScale) -> Solution:
        start = start_for(batch, item, scale.factor)
        with np.errstate(over="ignore"):
            return _solve(problem_for(cost), masses.moved, options, scale, budget, start)

    with deadline(budget.hard_deadline), recording() as route:
        try:
            solution, cost, scale = batch.geometry.solve(item, build_options_for(options), solver)
            if not math.isfinite(solution.value):
                raise CostOverflowError(
                    "the plan's cost overflows; scale the costs or the weights down"
                )
        except CostOverflowError as error:
            raise InvalidInputError(f"{batch.geometry.name}: {error}") from None
        problem = problem_for(cost)._replace(penalty=_scaled_penalty(options, scale))
        writer = _DualWriter(batch, item, problem, masses.moved, out)
        bound = writer.write_in_time(solution)
    outcome = out.outcomes[item]
    outcome["value"], outcome["iterations"] = solution.value, solution.n_iter
    outcome["linear_value"] = solution.linear_value or 0.0
    # The offset is paid for each unit that moves.
    offset = -scale.offset if options.maximize else scale.offset
    if masses.moved is not None:
        outcome["moved"], outcome["by_mass"] = masses.moved, duals.mass_gradient(solution) + offset
    if len(out.gradients) and options.mass == "min":
        by_a, by_b = dual_slots(batch.flat, item, out.gradients)
        by_lighter = by_a if masses.a.sum() <= masses.b.sum() else by_b
        by_lighter += offset
    return Extras(
        plan=solution.plan,
        method=solution.method,
        finished=solution.finished,
        lower_bound=bound,
        log=solution.log,
        route=route,
        scale=scale,
    )


def _solve(
    problem: Problem,
    moved: float | None,
    options: Options,
    scale: CostScale,
    budget: Budget,
    start: Start | None,
) -> Solution:
    """Run the method. This is the one way out for a solve that is stopped early."""
    method_options = dict(options.method_options)
    if isinstance(method_options.get("delta"), float | int) and scale.factor != 1:
        method_options["delta"] /= scale.factor
    run = partial(run_method, options.method, method_options, budget, moved)
    penalty = _scaled_penalty(options, scale)
    try:
        if penalty is None:
            solution = run(problem, start)
        else:
            caps = options.method == "auction" or suits_capping(problem.cost)
            solution = solve_unbalanced(problem, penalty, run, start, caps)
    except OutOfTime:
        solution = unfinished(problem)
        solution.ceilings = penalty and rough_ceilings(problem.cost, penalty)
    if not solution.finished:
        complete_and_price(problem, solution, moved, penalty)
    solution.n_iter = budget.spent
    return solution


def _scaled_penalty(options: Options, scale: CostScale) -> Penalty | None:
    if options.penalty is None:
        return None
    if scale.offset or not 0 < scale.factor < math.inf:
        raise InvalidInputError(
            "unbalanced needs costs that float64 can hold; convert or rescale them first"
        )
    kind, price_a, price_b = options.penalty
    return Penalty(kind, price_a / scale.factor, price_b / scale.factor)


class _DualWriter(NamedTuple):
    """Writes an item's potentials and gradients to `out`, if they are wanted there."""

    batch: Batch
    item: int
    problem: Problem
    moved: float | None
    out: Outputs

    def write_in_time(self, solution: Solution) -> float:
        """Returns the lower bound. With no time for a pass over the costs, it is a rough one."""
        if solution.lower_bound != -math.inf:
            with suppress(OutOfTime):
                return self._write(solution)
        a, b, cost = self.problem.a, self.problem.b, self.problem.cost
        if solution.ceilings is None:
            b = b * (a.sum() / b.sum())
            solution.u, solution.v = cost.rough_potentials(a, b)
        else:
            half = cost.cost_range()[0] / 2
            solution.u, solution.v = (np.minimum(ceiling, half) for ceiling in solution.ceilings)
        solution.finished = False
        if solution.u.min() == -math.inf:
            u, v = dual_slots(self.batch.flat, self.item, self.out.potentials)
            u[:], v[:] = -math.inf, 0.0
            return -math.inf
        if (penalty := self.problem.penalty) is not None:
            solution.lower_bound = duals.penalised_bound(penalty, a, b, solution.u, solution.v)
        elif self.moved is None:
            solution.lower_bound = float(a @ solution.u + b @ solution.v)
        else:
            solution.lower_bound = partial_bound(
                a, self.problem.b, solution.u, solution.v, self.moved
            )
        return self._write(solution)

    def _write(self, solution: Solution) -> float:
        batch, item, problem, moved, out = self
        bound = solution.value if solution.lower_bound is None else solution.lower_bound
        if len(out.potentials):
            u, v = dual_slots(batch.flat, item, out.potentials)
            u[:], v[:] = duals.all_potentials(problem, solution, moved is not None)
            if solution.lower_bound is not None and moved is not None:
                bound = partial_bound(problem.a, problem.b, u, v, moved)
            if solution.ceilings is None:
                centre(u, v, problem.a, problem.b)
        if len(out.gradients):
            by_a, by_b = dual_slots(batch.flat, item, out.gradients)
            by_a[:], by_b[:] = duals.weight_gradients(problem, solution, batch.options.mass)
        return bound
