"""Solve one item of a batch on its own, by any method and with any option."""

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.threads import OutOfTime, deadline
from otexact.costs.base import Cost
from otexact.costs.negated import negated
from otexact.engine import duals
from otexact.engine.budget import Bar, Budget
from otexact.engine.flat_batch import Outputs, centre, dual_slots
from otexact.engine.problem import Plan, Problem, Solution, Start
from otexact.engine.reductions.partial import partial_bound
from otexact.engine.reductions.total_variation import TvPrices, solve_total_variation
from otexact.errors import InvalidInputError
from otexact.methods.registry import run_method
from otexact.problems import checks
from otexact.problems.batch import Batch
from otexact.problems.costs import Unit
from otexact.problems.results import Result


class Alone(NamedTuple):
    """What an item's outcome has no room for. Like that, it is in the solver's unit and sign."""

    plan: Plan
    method: str
    finished: bool
    lower_bound: float
    log: dict[str, Any]
    moved: float | None
    unit: Unit
    linear_value: float | None


def solve_alone(
    batch: Batch, item: int, out: Outputs, was_declined: bool, bar: Bar | None
) -> Alone:
    """Check and solve an item, and write its outcome and the duals that are wanted to `out`."""
    settings, masses = batch.settings, batch.masses(item)
    budget = Budget(settings.max_iter, settings.time_limit, bar, settings.n_threads)
    # Weights that had to be balanced are a new problem to the kernel.
    was_declined &= masses.tolerance == batch.stack.tolerance and settings.check_marginals

    def pose(cost: Cost) -> Problem:
        signed = negated(cost) if settings.maximize else cost
        return Problem(masses.a, masses.b, signed, masses.tolerance, was_declined=was_declined)

    def solver(cost: Cost, unit: Unit) -> Solution:
        start, options = _start(batch, item, unit), dict(settings.options)
        if isinstance(options.get("delta"), float | int) and unit.factor != 1:
            options["delta"] /= unit.factor
        with np.errstate(over="ignore"):
            run = partial(run_method, settings.method, options, budget, masses.moved)
            if settings.penalties is None:
                return run(pose(cost), start)
            return solve_total_variation(pose(cost), _in_unit(settings.penalties, unit), run, start)

    with deadline(budget.hard_deadline):
        solution, cost, unit = batch.costs.solve_alone(item, settings, solver)
        if not math.isfinite(solution.value):
            raise InvalidInputError(
                "M: the plan's cost overflows; scale the costs or the weights down"
            )
        bound = _write_duals_in_time(batch, item, pose(cost), solution, masses.moved, out)
    out.outcomes["value"][item], out.outcomes["iterations"][item] = solution.value, solution.n_iter
    if len(out.gradients) and settings.mass == "min":
        by_a, by_b = dual_slots(batch.stack, item, out.gradients)
        by_lighter = by_a if masses.a.sum() <= masses.b.sum() else by_b
        by_lighter += -unit.offset if settings.maximize else unit.offset
    return Alone(
        solution.plan,
        solution.method,
        solution.finished,
        bound,
        solution.log,
        masses.moved,
        unit,
        solution.linear_value,
    )


def _in_unit(penalties: TvPrices, unit: Unit) -> TvPrices:
    if unit.offset or not 0 < unit.factor < math.inf:
        raise InvalidInputError(
            "unbalanced needs costs that float64 can hold; convert or rescale them first"
        )
    return penalties[0] / unit.factor, penalties[1] / unit.factor


def _write_duals_in_time(
    batch: Batch, item: int, problem: Problem, solution: Solution, moved: float | None, out: Outputs
) -> float:
    """Returns the lower bound. Where no pass over the costs fits, the duals are rough ones."""
    if solution.lower_bound != -math.inf:
        with suppress(OutOfTime):
            return _write_duals(batch, item, problem, solution, moved, out)
    a, b = problem.a, problem.b
    if solution.ceilings is None:
        b = b * (a.sum() / b.sum())
        solution.u, solution.v = problem.cost.rough_potentials(a, b)
    else:
        half = problem.cost.cost_range()[0] / 2
        solution.u, solution.v = (np.minimum(ceiling, half) for ceiling in solution.ceilings)
    solution.finished = False
    if solution.u.min() == -math.inf:
        u, v = dual_slots(batch.stack, item, out.potentials)
        u[:], v[:] = -math.inf, 0.0
        return -math.inf
    if moved is None:
        solution.lower_bound = float(a @ solution.u + b @ solution.v)
    else:
        solution.lower_bound = partial_bound(a, problem.b, solution.u, solution.v, moved)
    return _write_duals(batch, item, problem, solution, moved, out)


def _write_duals(
    batch: Batch, item: int, problem: Problem, solution: Solution, moved: float | None, out: Outputs
) -> float:
    """Write those that are wanted, and return the lower bound."""
    bound = solution.value if solution.lower_bound is None else solution.lower_bound
    if len(out.potentials):
        u, v = dual_slots(batch.stack, item, out.potentials)
        u[:], v[:] = duals.all_potentials(problem, solution, moved is not None)
        if solution.lower_bound is not None and moved is not None:
            bound = partial_bound(problem.a, problem.b, u, v, moved)
        if solution.ceilings is None:
            centre(u, v, problem.a, problem.b)
    if len(out.gradients):
        by_a, by_b = dual_slots(batch.stack, item, out.gradients)
        by_a[:], by_b[:] = duals.weight_gradients(problem, solution, batch.settings.mass)
    return bound


def _start(batch: Batch, item: int, unit: Unit) -> Start | None:
    start = _given_start(batch, item)
    if start is None:
        return None
    with np.errstate(all="ignore"):
        v = start.v / (-unit.factor if batch.settings.maximize else unit.factor)
    return start._replace(v=np.nan_to_num(v, posinf=0.0, neginf=0.0))


def _given_start(batch: Batch, item: int) -> Start | None:
    previous, shape = batch.warm_start(item), batch.shape(item)
    if previous is not None:
        if not isinstance(previous, Result) or previous.shape != shape:
            found = getattr(previous, "shape", type(previous).__name__)
            raise InvalidInputError(f"warm_start must be a Result of shape {shape}, not {found}")
        return Start(previous._duals[1], *previous._arcs[:2])
    if batch.settings.potentials_init is not None:
        return Start(_sink_potentials(batch.settings.potentials_init, shape))
    hint = batch.hints.get(item)
    fits = hint is not None and len(hint.v) == shape[1] and hint.rows.max() < shape[0]
    return hint if fits else None


def _sink_potentials(given: Any, shape: tuple[int, int]) -> Floats:
    pair = [checks.finite("potentials_init", x) for x in given] if np.iterable(given) else []
    if [x.shape for x in pair] != [shape[:1], shape[1:]]:
        raise InvalidInputError(f"potentials_init must be a pair (u, v) of lengths {shape}")
    return pair[1]
