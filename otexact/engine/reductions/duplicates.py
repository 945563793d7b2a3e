"""Solve with equal sources, and equal sinks, merged into one, and share the plan out again."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from otexact.basis.masses import balance, totals_by
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.roles import kernel
from otexact.engine.problem import Plan, Problem, Solution, Start
from otexact.engine.reductions.support import solve_on_support
from otexact.engine.staircase import Steps, climb
from otexact.errors import InfeasibleError


class _Grouped(NamedTuple):
    """Nodes or arcs in the order of their leaders."""

    leader: Integers
    mass: Floats


def solve_merged(
    problem: Problem, solver: Callable[[Problem, Start | None], Solution], start: Start | None
) -> Solution:
    """The plan is a vertex if the solver's is, and that of an assignment is a permutation."""
    if (leaders := problem.cost.leaders()) is None:
        return solver(problem, start)
    (rows, columns), sources = leaders, len(problem.a)
    mass = np.concatenate((problem.a, problem.b))
    is_whole = np.ptp(problem.a) == np.ptp(problem.b) == 0
    unit = balance(mass, sources) if is_whole else 1.0
    a, b = mass[:sources], mass[sources:]
    merged = problem._replace(a=totals_by(rows, a), b=totals_by(columns, b), was_declined=False)
    if start is not None:
        start = Start(start.v, rows[start.rows], columns[start.columns])
    try:
        solution = solve_on_support(merged, solver, start)
    except InfeasibleError as error:
        stuck = np.flatnonzero(np.isin(rows, error.sources))
        reached = np.flatnonzero(np.isin(columns, error.sinks))
        raise InfeasibleError(stuck, reached, error.shortfall * unit) from None
    plan = _split_sources(solution.plan, rows, a, is_whole)
    plan = _turned(_split_sources(_turned(plan), columns, b, is_whole))
    solution.plan = plan._replace(mass=plan.mass * unit)
    solution.value = float(solution.plan.mass @ problem.cost.values(plan.rows, plan.columns))
    solution.u, solution.v = solution.u[rows], solution.v[columns]
    if solution.lower_bound is not None:
        solution.lower_bound *= unit
    return solution


def _turned(plan: Plan) -> Plan:
    return Plan(plan.columns, plan.rows, plan.mass)


def _split_sources(plan: Plan, leaders: Integers, mass: Floats, is_whole: bool) -> Plan:
    """Share each leader's arcs among its sources along a staircase, which closes no cycle."""
    nodes = np.argsort(leaders, kind="stable")
    plan = plan.take(np.argsort(plan.rows, kind="stable"))
    room = len(nodes) + len(plan.mass)
    pieces = Plan(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    count = _share_out(
        _Grouped(leaders[nodes], mass[nodes]), _Grouped(plan.rows, plan.mass), pieces
    )
    node, arc, amount = pieces.take(slice(count))
    split = Plan(nodes[node], plan.columns[arc], np.rint(amount) if is_whole else amount)
    return split.take(split.mass > 0)


@kernel
def _share_out(nodes: _Grouped, arcs: _Grouped, pieces: Plan) -> int:
    """Write the pieces, from a place in `nodes` to one in `arcs`, and count them."""
    scratch = np.empty(len(pieces.mass))
    first_node = first_arc = count = 0
    while first_arc < len(arcs.mass):
        leader = arcs.leader[first_arc]
        while nodes.leader[first_node] < leader:
            first_node += 1
        members = size = 0
        while first_node + size < len(nodes.mass) and nodes.leader[first_node + size] == leader:
            scratch[size] = nodes.mass[first_node + size]
            members = size = size + 1
        arc = first_arc
        while arc < len(arcs.mass) and arcs.leader[arc] == leader:
            scratch[size] = arcs.mass[arc]
            size, arc = size + 1, arc + 1
        steps = Steps(pieces.rows[count : count + size - 1], pieces.mass[count : count + size - 1])
        climb(scratch[:size], members, steps)
        for at in range(size - 1):
            pieces.columns[count + at] = first_arc + at - steps.rows[at]
            steps.rows[at] += first_node
        count, first_arc = count + size - 1, arc
    return count
