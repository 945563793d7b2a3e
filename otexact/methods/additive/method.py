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
from numpy.typing import NDArray

from otexact.compiled.jit import Floats, frozen, kernel
from otexact.costs.base import Cost
from otexact.costs.dense.cost import RowCost, extremes_of
from otexact.engine.budget import Budget
from otexact.engine.completion import complete_plan, stopped_early
from otexact.engine.generation import generate
from otexact.engine.pivoting import pivot_until_optimal
from otexact.engine.problem import Plan, Problem, Solution, Start
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.methods.additive import phases

# The paper tests 0.5. Fine masses are free, and coarse costs halve the phases.
_EPSILON = 1 / 16
_LEVELS_PER_DELTA = 2 / (1 - _EPSILON)
# Integer masses must survive the trip through float64.
_LARGEST_INTEGER = 2**52
# The narrowest types of cost and of dual that hold so many levels.
_WIDTHS = (
    (2**8 - 2, np.uint8, np.int16),
    (2**16 - 2, np.uint16, np.int32),
    (_LARGEST_INTEGER, np.int64, np.int64),
)


def _blocks(cost: Cost) -> Iterator[tuple[slice, Floats]]:
    m, height = cost.shape[0], 1 + 2**20 // cost.shape[1]
    for start in range(0, m, height):
        yield slice(start, start + height), frozen(cost.rows(start, min(start + height, m)))


@kernel
def _quantise(
    costs: Floats, least: float, step: float, forbidden: int, levels: NDArray[Any]
) -> None:
    narrow = type(levels[0, 0])
    for row in range(len(costs)):
        for column in range(costs.shape[1]):
            levels[row, column] = narrow(min((costs[row, column] - least) * (1 / step), forbidden))


def _scaled_network(
    problem: Problem, least: float, span: float, delta: float
) -> tuple[phases.Network, float]:
    """The integer problem, and how many of its units of mass make one of the problem's."""
    (m, n), levels = problem.cost.shape, span / delta * _LEVELS_PER_DELTA
    all_units = 2 * (m + n) * max(span / delta, 1.0) / _EPSILON
    if not all_units < _LARGEST_INTEGER:
        raise InvalidInputError(
            f"delta is too small beside the range of the costs, {span:g}: the scaled integers "
            f"would overflow. Make it {all_units / _LARGEST_INTEGER:.3g} times larger, or use an "
            "exact method"
        )
    most, cost_type, dual_type = next(width for width in _WIDTHS if levels <= width[0])
    require_memory("the scaled cost", (m, n), np.dtype(cost_type).itemsize, "Use method='auto'")
    costs, forbidden = np.empty((m, n), cost_type), most + 1
    for rows, block in _blocks(problem.cost):
        _quantise(block, least, delta / _LEVELS_PER_DELTA, forbidden, costs[rows])
    units = all_units / problem.a.sum()
    supply, demand = (
        np.floor(problem.a * units).astype(np.int64),
        np.ceil(problem.b * units).astype(np.int64),
    )
    duals = np.zeros(m, dual_type), np.zeros(n, dual_type)
    far = np.iinfo(dual_type).max // 4
    return phases.Network(
        costs, forbidden, far, supply, demand, *duals, np.zeros(4, np.int64)
    ), units


def _run(network: phases.Network, budget: Budget) -> tuple[phases.Flows, bool]:
    empty = np.empty(0, np.int64)
    flows, status = (
        phases.Flows(np.full(len(network.v), -1), empty, empty, empty, empty),
        phases.OUT_OF_SLOTS,
    )
    while status != phases.DONE and (allowed := budget.left()):
        if status == phases.OUT_OF_SLOTS:
            flows = phases.with_more_slots(
                network, flows, 2 * sum(network.costs.shape) + len(flows.row)
            )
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
    return complete_plan(problem, Plan(rows, columns, mass))


def additive(problem: Problem, budget: Budget, start: Start | None, delta: Any = None) -> Solution:
    if (
        isinstance(delta, bool)
        or not isinstance(delta, numbers.Real)
        or not 0 < float(delta) < math.inf
    ):
        raise InvalidInputError(
            f"method='additive' needs delta, a positive and finite number, not {delta!r}"
        )
    cost, total, delta = problem.cost, problem.a.sum(), float(delta) * problem.real_share
    problem = problem._replace(b=problem.b * (total / problem.b.sum()))
    require_memory("the scaled cost", cost.shape, 1, "Use method='auto'")
    least, most, _ = (
        cost.extremes if isinstance(cost, RowCost) else extremes_of(x for _, x in _blocks(cost))
    )
    least, span = (least, most - least) if least <= most else (0.0, 0.0)
    network, units = _scaled_network(problem, least, span, delta)
    flows, is_finished = _run(network, budget)
    log = {
        "phases": int(network.counts[phases.PHASES]),
        "path_length": int(network.counts[phases.PATH_LENGTH]),
    }
    plan, u, v = (
        _mapped_back(problem, flows, units),
        least + (network.u - 1.0) * (delta / _LEVELS_PER_DELTA),
        network.v * (delta / _LEVELS_PER_DELTA),
    )
    value, bound = (
        float(plan.mass @ cost.values(plan.rows, plan.columns)),
        float(problem.a @ u + problem.b @ v),
    )
    if not is_finished:
        solution = stopped_early(problem, plan, v)
    elif value - bound <= delta * total and plan.mass.sum() >= total * (1 - 1e-12):
        solution = Solution(plan, value, u, v, lower_bound=bound)
    else:
        # The guarantee needs every arc. Where forbidden ones break it, pivots restore it.
        solution = generate(problem, budget, Start(v, plan.rows, plan.columns), pivot_until_optimal)
        log["finished_exactly"] = True
    return replace(solution, method="additive", log=log)
