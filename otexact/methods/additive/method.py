"""A plan within `delta` per unit of mass of the optimum.

Lahn, Mulchandani and Raghvendra, "A Graph Theoretic Additive Approximation of Optimal
Transport": scale masses and costs to integers, run one scale of Gabow and Tarjan's algorithm,
and map the flow back. Their epsilon is the share of `delta` that rounding the masses may cost.
"""

import math
import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, Floats
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint
from otexact.costs.base import Cost
from otexact.costs.dense.cost import RowCost, extremes_of
from otexact.engine.budget import Budget
from otexact.engine.completion import in_index_order, unfinished, unplaced_by
from otexact.engine.generation.loop import generate
from otexact.engine.plan import Plan, joined
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.simplex.pivoting import pivot_until_optimal
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.methods.additive import phases

# The paper tests 0.5. Finer masses cost nothing, and coarser costs halve the number of phases.
_EPSILON = 1 / 16
_LEVELS_PER_DELTA = 2 / (1 - _EPSILON)
_ENTRIES_PER_BLOCK = 2**20
# A plan that lacks less than this share of the mass is complete.
_ROUNDING = 1e-12
# float64 must hold the integer masses exactly.
_MAX_INTEGER = 2**52
# How many cost levels each of `phases.COST_TYPES` holds, with one value left to forbid an arc.
_MAX_LEVELS = (2**8 - 2, 2**16 - 2, _MAX_INTEGER)


def _blocks(cost: Cost) -> Iterator[tuple[slice, Floats]]:
    m, height = cost.shape[0], 1 + _ENTRIES_PER_BLOCK // cost.shape[1]
    for start in range(0, m, height):
        checkpoint()
        yield slice(start, start + height), cost.rows(start, min(start + height, m))


@kernel
def _quantise(
    costs: ConstRealMatrix, least: float, step: float, forbidden: int, levels: phases.Levels
) -> None:
    narrow = type(levels[0, 0])
    for row in range(len(costs)):
        for column in range(costs.shape[1]):
            levels[row, column] = narrow(min((costs[row, column] - least) * (1 / step), forbidden))


def _scaled_network(
    problem: Problem, least: float, span: float, delta: float
) -> tuple[phases.IntegerProblem, float]:
    """The integer problem, and how many of its units of mass make one of the problem's."""
    (m, n), levels = problem.cost.shape, span / delta * _LEVELS_PER_DELTA
    all_units = 2 * (m + n) * max(span / delta, 1.0) / _EPSILON
    if not all_units < _MAX_INTEGER:
        raise InvalidInputError(
            f"delta is too small beside the range of the costs, {span:g}: the scaled integers "
            f"would overflow. Make it {all_units / _MAX_INTEGER:.3g} times larger, or use an "
            "exact method"
        )
    widths = zip(_MAX_LEVELS, phases.COST_TYPES, phases.DUAL_TYPES, strict=True)
    most, cost_type, dual_type = next(width for width in widths if levels <= width[0])
    require_memory("the scaled cost", (m, n), np.dtype(cost_type).itemsize, "Use method='auto'")
    costs, forbidden = np.empty((m, n), cost_type), most + 1
    for rows, block in _blocks(problem.cost):
        _quantise(block, least, delta / _LEVELS_PER_DELTA, forbidden, costs[rows])
    units = all_units / problem.a.sum()
    supply = np.floor(problem.a * units).astype(np.int64)
    demand = np.ceil(problem.b * units).astype(np.int64)
    duals = np.zeros(m, dual_type), np.zeros(n, dual_type)
    # A distance, a cost and two duals must add up within the type.
    far = np.iinfo(dual_type).max // 4
    counts = np.zeros(phases.COUNTS, np.int64)
    return phases.IntegerProblem(costs, forbidden, far, supply, demand, *duals, counts), units


def _run(network: phases.IntegerProblem, budget: Budget) -> tuple[phases.Flows, bool]:
    empty = np.empty(0, np.int64)
    flows = phases.Flows(np.full(len(network.v), phases.NONE), empty, empty, empty, empty)
    status = phases.OUT_OF_SLOTS
    while status != phases.DONE and (allowed := budget.left()):
        if status == phases.OUT_OF_SLOTS:
            more = 2 * sum(network.costs.shape) + len(flows.row)
            flows = phases.with_more_slots(network, flows, more)
        before = network.counts[phases.PHASES]
        status = phases.run_phases(network, flows, allowed)
        budget.spend(int(network.counts[phases.PHASES] - before))
    return flows, status == phases.DONE or not network.supply.any()


def _mapped_back(problem: Problem, flows: phases.Flows, units: float) -> Plan:
    """Scale the flow down, take back what overfills a column, and place the rest anyhow."""
    used = flows.amount > 0
    rows, columns, mass = flows.row[used], flows.column[used], flows.amount[used] / units
    received = np.bincount(columns, mass, len(problem.b))
    mass *= np.minimum(problem.b[columns] / received[columns], 1.0)
    plan = Plan(rows, columns, mass)
    rest = in_index_order(*unplaced_by(plan, problem.a, problem.b))
    rest = rest.take(problem.cost.values(rest.rows, rest.columns) < np.inf)
    return joined(plan, rest).merged(len(problem.b))


def _checked(delta: Any) -> float:
    is_number = isinstance(delta, numbers.Real) and not isinstance(delta, bool)
    if not (is_number and 0 < float(delta) < math.inf):
        raise InvalidInputError(
            f"method='additive' needs delta, a positive and finite number, not {delta!r}"
        )
    return float(delta)


def _range_of(cost: Cost) -> tuple[float, float]:
    """The least cost, and how far the finite ones reach above it."""
    if isinstance(cost, RowCost):
        least, most, _ = cost.extremes
    else:
        least, most, _ = extremes_of(block for _, block in _blocks(cost))
    return (least, most - least) if least <= most else (0.0, 0.0)


def additive(problem: Problem, budget: Budget, start: Start | None, delta: Any = None) -> Solution:
    delta = _checked(delta) * problem.real_share
    cost, total = problem.cost, problem.a.sum()
    problem = problem._replace(b=problem.b * (total / problem.b.sum()))
    require_memory("the scaled cost", cost.shape, 1, "Use method='auto'")
    least, span = _range_of(cost)
    network, units = _scaled_network(problem, least, span, delta)
    flows, is_finished = _run(network, budget)
    log = {
        "phases": int(network.counts[phases.PHASES]),
        "path_length": int(network.counts[phases.PATH_LENGTH]),
    }
    plan, level = _mapped_back(problem, flows, units), delta / _LEVELS_PER_DELTA
    u, v = least + (network.u - 1.0) * level, network.v * level
    value = float(plan.mass @ cost.values(plan.rows, plan.columns))
    bound = float(problem.a @ u + problem.b @ v)
    if not is_finished:
        solution = unfinished(problem, plan, v)
    elif value - bound <= delta * total and plan.mass.sum() >= total * (1 - _ROUNDING):
        solution = Solution(plan, value, u, v, lower_bound=bound)
    else:
        # The guarantee needs every arc. Where forbidden ones break it, pivots restore it.
        solution = generate(problem, budget, Start(v, plan.rows, plan.columns), pivot_until_optimal)
        log["finished_exactly"] = True
    return replace(solution, method="additive", log=log)
